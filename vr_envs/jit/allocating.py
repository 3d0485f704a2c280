"""What compiled code needs if it may allocate, as a user's translated env does: objects held by address."""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError as NumbaError
from numba.experimental import structref
from numba.extending import intrinsic
from numba.extending import overload as _overload
from numba.extending import register_jitable as _register_jitable
from numba.np.numpy_support import as_dtype as as_dtype

new, register = structref.new, structref.register
# Once a function is inlined, numba can drop most of its reference counting.
register_jitable: Any = _register_jitable(forceinline=True)
overload: Any = functools.partial(_overload, jit_options={"forceinline": True})


@intrinsic
def borrowed(typing_context: Any, array: Any) -> Any:
    """`borrowed(array)`: the same with no reference count, which is atomic and so slow. Keep it alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo, view.parent = view.meminfo.type(None), view.parent.type(None)
        return view._getvalue()

    return array(array), generate


@intrinsic
def hold(typing_context: Any, struct: Any) -> Any:
    """`hold(struct)`: an object that keeps it alive in Python, and its address."""
    result = types.Tuple([types.MemInfoPointer(types.voidptr), types.int64])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, struct, arguments[0])
        memory = cgutils.create_struct_proxy(struct)(context, builder, arguments[0]).meminfo
        return context.make_tuple(builder, result, [memory, builder.ptrtoint(memory, cgutils.intp_t)])

    return result(struct), generate


@intrinsic
def held_at(typing_context: Any, kind: Any, address: Any) -> Any:
    """`held_at(kind, address)`: the struct of that type whose address `hold` gave."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        struct = cgutils.create_struct_proxy(kind.instance_type)(context, builder)
        struct.meminfo = builder.inttoptr(arguments[1], cgutils.voidptr_t)
        context.nrt.incref(builder, kind.instance_type, struct._getvalue())
        return struct._getvalue()

    return kind.instance_type(kind, types.int64), generate
