"""What compiled code needs if it may allocate, as a user's translated env does: objects held by address."""

import functools
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic
from numba.extending import overload as _overload
from numba.extending import overload_method as overload_method
from numba.extending import register_jitable as _register_jitable
from numba.np.numpy_support import as_dtype as as_dtype

from vr_envs.jit import numba_is_tested

# Every small array gets this many bytes, so that any can take another's place.
_BLOCK = 264
_REFERENCES, _DESTRUCTOR, _NEXT, _DATA, _SIZE, _ALLOCATOR = range(6)  # The words of numba's `MemInfo`.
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
def pointer_to(typing_context: Any, array: Any) -> Any:
    """`pointer_to(array)`: its items, to be indexed at no cost and with no check. Keep it alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def unwrapped(typing_context: Any, value: Any) -> Any:
    """`unwrapped(value)`: the same, as a type that cannot be None. It raises if it is."""
    kind = value.type if isinstance(value, types.Optional) else value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, kind, arguments[0])
        return arguments[0]

    return kind(kind), generate


@intrinsic
def as_type(typing_context: Any, kind: Any, value: Any) -> Any:
    """`as_type(kind, value)`: the same, as exactly that type, such as one that may be None."""
    own = kind.instance_type

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, own, arguments[1])
        return arguments[1]

    return own(kind, own), generate


def checked(operation: str) -> Any:
    """LLVM's "sadd", "ssub" or "smul" of two int64, which raises where the result would wrap around."""

    @intrinsic
    def operate(typing_context: Any, one: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            result = getattr(builder, f"{operation}_with_overflow")(*arguments)
            with cgutils.if_unlikely(builder, builder.extract_value(result, 1)):
                message = ("a whole number needs more than 64 bits",)
                context.call_conv.return_user_exc(builder, OverflowError, message)
            return builder.extract_value(result, 0)

        return types.int64(types.int64, types.int64), generate

    return operate


@intrinsic
def opaque(typing_context: Any, name: Any) -> Any:
    """`opaque("name")`: a value that can be passed on, and on which every operation fails to compile."""
    if not isinstance(name, types.StringLiteral):
        return None
    return types.Opaque(name.literal_value)(name), lambda context, *_: context.get_dummy_value()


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
    """`on_one_thread()`: the calling function, and all that it calls, count references without atomics,
    and use the memory of small arrays again.

    Atomic counts and the allocator take most of a small env's time. It must run with the GIL held.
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


def _pool(module: Any, plain: Any) -> Any:
    """Has `module` take small arrays from a list of freed ones. Returns the function that frees."""
    word, pointer = cgutils.intp_t, cgutils.voidptr_t
    first = ir.GlobalVariable(plain, word, "plain_NRT_pool")
    first.initializer, first.linkage = word(0), "internal"

    def field(builder: Any, memory: Any, place: int) -> Any:
        return builder.gep(builder.bitcast(memory, word.as_pointer()), [word(place)])

    kind = ir.FunctionType(pointer, [word, ir.IntType(32)])
    for function in module.functions:
        if function.name == "NRT_MemInfo_alloc_aligned":
            function.name = "plain_NRT_allocate"
            builder = ir.IRBuilder(ir.Function(plain, kind, function.name).append_basic_block())
            size, alignment = builder.function.args
            small, address = builder.icmp_unsigned("<=", size, word(_BLOCK)), builder.load(first)
            with builder.if_then(builder.and_(small, cgutils.is_not_null(builder, address)), likely=True):
                memory = builder.inttoptr(address, pointer)
                builder.store(builder.load(field(builder, memory, _NEXT)), first)
                builder.store(word(1), field(builder, memory, _REFERENCES))
                builder.ret(memory)
            allocate = ir.Function(plain, kind, "NRT_MemInfo_alloc_aligned")
            builder.ret(builder.call(allocate, [builder.select(small, word(_BLOCK), size), alignment]))
            break
    kind = ir.FunctionType(ir.VoidType(), [pointer])
    builder = ir.IRBuilder(ir.Function(plain, kind, "plain_NRT_free").append_basic_block())
    (memory,) = builder.function.args
    others = builder.or_(
        *(builder.load(field(builder, memory, place)) for place in (_DESTRUCTOR, _ALLOCATOR))
    )
    others = builder.or_(others, builder.xor(builder.load(field(builder, memory, _SIZE)), word(_BLOCK)))
    with builder.if_then(cgutils.is_null(builder, others), likely=True):
        builder.store(builder.load(first), field(builder, memory, _NEXT))
        builder.store(builder.ptrtoint(memory, word), first)
        builder.ret_void()
    builder.call(ir.Function(plain, kind, "NRT_MemInfo_call_dtor"), [memory])
    builder.ret_void()
    return builder.function


def _replace_counts(library: Any) -> None:
    module, plain = library._final_module, library.create_ir_module("plain_counts")
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    free = _pool(module, plain)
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
            function.linkage = "private"
