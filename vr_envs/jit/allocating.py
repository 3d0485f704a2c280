"""What compiled code needs if it may allocate, as a user's translated env does: objects held by address."""

import functools
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.errors import NumbaError as NumbaError
from numba.experimental import structref
from numba.extending import intrinsic
from numba.extending import overload as _overload
from numba.extending import register_jitable as _register_jitable
from numba.np.numpy_support import as_dtype as as_dtype

from vr_envs.jit import numba_is_tested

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


@intrinsic
def on_one_thread(typing_context: Any) -> Any:
    """`on_one_thread()`: the calling function, and all that it calls, count references without atomics.

    Atomic counts take most of a small env's time. No other thread may use its objects while it runs.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        library = context.active_code_library
        if numba_is_tested() and not config.DEBUG_NRT:
            optimise = library._optimize_final_module

            def optimise_and_replace() -> None:
                optimise()  # It drops many counts, which it knows by their functions' names.
                _replace_counts(library)
                optimise()

            library._optimize_final_module = optimise_and_replace
        return context.get_dummy_value()

    return types.none(), generate


def _replace_counts(library: Any) -> None:
    module, plain = library._final_module, library.create_ir_module("plain_counts")
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    free = ir.Function(plain, kind, "NRT_MemInfo_call_dtor")
    for function in list(module.functions):
        if change := {"NRT_incref": 1, "NRT_decref": -1}.get(function.name):
            function.name = f"plain_{function.name}"
            builder = ir.IRBuilder(ir.Function(plain, kind, function.name).append_basic_block())
            (memory,) = builder.function.args
            with builder.if_then(cgutils.is_not_null(builder, memory)):
                place = builder.bitcast(memory, cgutils.intp_t.as_pointer())
                builder.store(count := builder.add(builder.load(place), cgutils.intp_t(change)), place)
                if change < 0:
                    with cgutils.if_unlikely(builder, cgutils.is_scalar_zero(builder, count)):
                        builder.call(free, [memory])
            builder.ret_void()
    module.link_in(binding.parse_assembly(str(plain)))
    for function in module.functions:  # Other code must not be linked to these copies.
        if function.linkage == binding.Linkage.linkonce_odr or function.name.startswith("plain_NRT"):
            function.linkage = "internal"
