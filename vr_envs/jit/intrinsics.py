"""The low-level operations that let one compiled search drive every game, quickly."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from vr_envs.jit import require_jit


@intrinsic
def record_at(typing_context: Any, words: Any, offset: Any, dtype: Any) -> Any:
    """`record_at(words, offset, dtype)`: the record that starts at `words[offset]`, by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(words)(context, builder, arguments[0]).data
        return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(dtype.dtype))

    return dtype.dtype(words, types.int64, dtype), generate


def _vector(context: Any, builder: Any, kind: Any, data: Any, length: Any) -> Any:
    """A contiguous array that no one counts references to."""
    view = context.make_array(kind)(context, builder)
    size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    start = builder.bitcast(data, view.data.type)
    context.populate_array(view, data=start, shape=[length], strides=[size], itemsize=size, meminfo=None)
    return view._getvalue()


def _bare(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """With each contiguous vector in it as `_vector` makes them: five of its seven words are then implied."""
    if isinstance(kind, types.Array) and kind.ndim == 1 and kind.is_contig:
        array = context.make_array(kind)(context, builder, value)
        return _vector(context, builder, kind, array.data, builder.extract_value(array.shape, 0))
    for place, part in enumerate(kind.types if isinstance(kind, types.BaseTuple) else ()):
        own = _bare(context, builder, part, builder.extract_value(value, place))
        value = builder.insert_value(value, own, place)
    return value


@intrinsic
def bytes_at(typing_context: Any, words: Any, offset: Any, count: Any) -> Any:
    """`bytes_at(words, offset, count)`: `words[offset:].view(np.int8)[:count]`, which compiles slowly."""
    result = types.int8[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(context.make_array(words)(context, builder, arguments[0]).data, [arguments[1]])
        return _vector(context, builder, result, data, arguments[2])

    return result(words, types.int64, types.int64), generate


@intrinsic
def bits_of(typing_context: Any, numbers: Any) -> Any:
    """`bits_of(numbers)`: `numbers.view(np.uint32)` of contiguous float32, which compiles slowly."""
    result = types.uint32[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(numbers)(context, builder, arguments[0])
        return _vector(context, builder, result, array.data, array.nitems)

    return result(numbers) if numbers == types.float32[::1] else None, generate


@intrinsic
def shifted(typing_context: Any, bundle: Any, distance: Any) -> Any:
    """`shifted(bundle, distance)`: nested tuples of arrays, or None, with each array so many bytes on."""

    def shift(context: Any, builder: Any, kind: Any, value: Any, bytes_on: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.data = cgutils.pointer_add(builder, array.data, bytes_on)
            return array._getvalue()
        for place, part in enumerate(kind.types if isinstance(kind, types.BaseTuple) else ()):
            moved = shift(context, builder, part, builder.extract_value(value, place), bytes_on)
            value = builder.insert_value(value, moved, place)
        return value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return shift(context, builder, bundle, *arguments)

    return bundle(bundle, types.int64), generate


def _calling(arguments: Any, propagates: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer_type = convention.get_function_type(types.none, arguments.types).as_pointer()
        given = _bare(context, builder, arguments, values[1])
        unpacked = [builder.extract_value(given, index) for index in range(len(arguments))]
        with builder.if_then(cgutils.is_null(builder, values[0]), likely=False):
            convention.return_user_exc(
                builder, RuntimeError, ("this kernel was loaded without that entry point",)
            )
        function = builder.inttoptr(values[0], pointer_type)
        status, _ = convention.call_function(builder, function, types.none, arguments.types, unpacked)
        if propagates:
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate


@intrinsic
def call_at(typing_context: Any, address: Any, arguments: Any) -> Any:
    """`call_at(address, (a, b))`: call a function from `address_of`. Its exceptions propagate.

    The arguments must have exactly the types that it was compiled for. Unlike numba's first-class
    functions, an address costs nothing to pass from Python.
    """
    return _calling(arguments, True)


@intrinsic
def try_call_at(typing_context: Any, address: Any, arguments: Any) -> Any:
    """`call_at`, which ignores an exception. The function must show in some other way that it finished."""
    return _calling(arguments, False)


@intrinsic
def call_python(typing_context: Any, address: Any, argument: Any) -> Any:
    """`call_python(id(function), 3)`: call a Python function from an int to an int. Its exceptions propagate.

    The GIL must be held, and the function alive.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        given = python.long_from_longlong(values[1])
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), [given])
        python.decref(given)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        number = python.long_as_longlong(result)
        python.decref(result)
        with builder.if_then(cgutils.is_not_null(builder, python.err_occurred()), likely=False):
            context.call_conv.return_exc(builder)
        return number

    return types.int64(types.int64, types.int64), generate


@intrinsic
def call_with_floats(typing_context: Any, address: Any, arguments: Any) -> Any:
    """`call_with_floats(address, (x, y))`: call a C function of so many doubles, which gives a double."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(arguments))
        return builder.call(
            builder.inttoptr(values[0], kind.as_pointer()), cgutils.unpack_tuple(builder, values[1])
        )

    return types.float64(types.int64, types.UniTuple(types.float64, len(arguments))), generate


@intrinsic
def ones_if(typing_context: Any, condition: Any) -> Any:
    """`ones_if(condition)`: -1 (all bits set) or 0, for branch-free rules such as `total & ones_if(safe)`.

    The compiler cannot see through it, so it cannot turn the arithmetic back into a branch.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        bits = builder.sext(arguments[0], word)
        nothing = ir.InlineAsm(ir.FunctionType(word, [word]), "", "=r,0")
        # Declared to touch no memory, or no load could be moved out of a loop past it.
        return builder.call(nothing, [bits], attrs=("readnone", "nounwind"))

    return types.int64(types.boolean), generate


@intrinsic
def wide_product(typing_context: Any, left: Any, right: Any) -> Any:
    """`wide_product(a, b)`: the high and the low half of the 128-bit product of two uint64."""
    halves = types.UniTuple(types.uint64, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        high = builder.trunc(builder.lshr(product, wide(64)), word)
        return context.make_tuple(builder, halves, [high, builder.trunc(product, word)])

    return halves(types.uint64, types.uint64), generate


@intrinsic
def local_copy(typing_context: Any, record: Any) -> Any:
    """`local_copy(record)`: a copy on the stack, whose fields the compiler is free to keep in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = cgutils.alloca_once(builder, ir.ArrayType(ir.IntType(64), -(-record.size // 8)))
        cgutils.raw_memcpy(builder, words, arguments[0], cgutils.intp_t(record.size), 1)
        return builder.bitcast(words, arguments[0].type)

    return record(record), generate


def _on_the_stack(dtype: Any, zeroed: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            words = builder.alloca(ir.ArrayType(ir.IntType(64), -(-dtype.dtype.size // 8)))
        if zeroed:
            cgutils.memset(builder, words, cgutils.intp_t(dtype.dtype.size), 0)
        return builder.bitcast(words, context.get_value_type(dtype.dtype))

    return dtype.dtype(dtype), generate


@intrinsic
def scratch_record(typing_context: Any, dtype: Any) -> Any:
    """`scratch_record(dtype)`: a record of zeros on the stack, valid until the caller returns."""
    return _on_the_stack(dtype, True)


@intrinsic
def unset_record(typing_context: Any, dtype: Any) -> Any:
    """A large `scratch_record`, not zeroed. If a field is read unwritten, the compiler may drop any code."""
    return _on_the_stack(dtype, False)


@intrinsic
def copy_record(typing_context: Any, target: Any, source: Any) -> Any:
    """`copy_record(target, source)`, for two separate records of one dtype."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cgutils.raw_memcpy(builder, arguments[0], arguments[1], cgutils.intp_t(target.size), 1)
        return context.get_dummy_value()

    return types.none(target, target), generate


@intrinsic
def trailing_zeros(typing_context: Any, bits: Any) -> Any:
    """`trailing_zeros(bits)`: the place of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return bits(bits), generate


@intrinsic
def prefetch(typing_context: Any, values: Any, index: Any) -> Any:
    """`prefetch(values, index)`: begin to load an item of a contiguous array. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, word = context.make_array(values)(context, builder, arguments[0]), ir.IntType(32)
        place = cgutils.pointer_add(
            builder, array.data, builder.mul(arguments[1], array.itemsize), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind),
            [place, word(0), word(3), word(1)],
        )
        return context.get_dummy_value()

    return types.none(values, types.int64), generate


@intrinsic
def count_ones(typing_context: Any, bits: Any) -> Any:
    """`count_ones(bits)`, of an int64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


LANES = 32


@intrinsic
def places_below(typing_context: Any, values: Any, start: Any, limit: Any) -> Any:
    """`places_below(values, start, limit)`: a bit for each of `LANES` contiguous integers that is less.

    It is one vector comparison. `limit` must fit the array's dtype, and all those places must exist.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(context.make_array(values)(context, builder, arguments[0]).data, [arguments[1]])
        vector, lane = ir.VectorType(context.get_value_type(values.dtype), LANES), ir.IntType(32)
        bound = context.cast(builder, arguments[2], types.int64, values.dtype)
        first = builder.insert_element(vector(None), bound, lane(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(lane, LANES)(None))
        compare = builder.icmp_signed if values.dtype.signed else builder.icmp_unsigned
        less = compare("<", builder.load(builder.bitcast(data, vector.as_pointer()), align=1), spread)
        return builder.zext(builder.bitcast(less, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(values, types.int64, types.int64) if values.is_contig else None, generate


@intrinsic
def add_lanes(typing_context: Any, target: Any, source: Any) -> Any:
    """`add_lanes(target, source)`: add the first `LANES` integers, which must exist, as one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.VectorType(context.get_value_type(target.dtype), LANES).as_pointer()
        places = [
            builder.bitcast(context.make_array(target)(context, builder, array).data, pointer)
            for array in arguments
        ]
        builder.store(builder.add(*(builder.load(place, align=1) for place in places)), places[0], align=1)
        return context.get_dummy_value()

    return types.none(target, target) if target == source and target.is_contig else None, generate


@intrinsic
def squared(typing_context: Any, number: Any) -> Any:
    """`squared(x)`, of a float. `x ** 2` takes a tenth of a second to compile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(arguments[0], arguments[0])

    return types.float64(types.float64), generate


@intrinsic
def dot_product(typing_context: Any, left: Any, right: Any) -> Any:
    """`dot_product(a, b)`, of contiguous float32 arrays of one length. It sums in any order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one, other = (context.make_array(left)(context, builder, array) for array in arguments)
        total = cgutils.alloca_once_value(builder, ir.FloatType()(0))
        with cgutils.for_range(builder, one.nitems) as loop:
            product = builder.fmul(
                *(builder.load(builder.gep(array.data, [loop.index])) for array in (one, other))
            )
            builder.store(builder.fadd(builder.load(total), product, flags=("reassoc", "nsz")), total)
        return builder.load(total)

    return types.float32(left, right) if left == right == types.float32[::1] else None, generate


def block_summer(width: int) -> Any:
    @intrinsic
    def sum_block(typing_context: Any, weights: Any, values: Any, places: Any, count: Any, out: Any) -> Any:
        """`out[:width]` gets the first row of `weights`, plus each of `values` times its place's row."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            table, factors, rows, target = (
                context.make_array(signature.args[at])(context, builder, arguments[at]).data
                for at in (0, 1, 2, 4)
            )
            vector, lane = ir.VectorType(ir.FloatType(), width), ir.IntType(32)
            multiply_add = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{width}f32"
            )

            def row(place: Any) -> Any:
                start = builder.gep(table, [builder.mul(place, place.type(width))])
                return builder.load(builder.bitcast(start, vector.as_pointer()), align=4)

            total = cgutils.alloca_once_value(builder, row(cgutils.intp_t(0)))
            with cgutils.for_range(builder, arguments[3]) as loop:
                factor = builder.load(builder.gep(factors, [loop.index]))
                first = builder.insert_element(vector(None), factor, lane(0))
                spread = builder.shuffle_vector(first, first, ir.VectorType(lane, width)(None))
                terms = [spread, row(builder.load(builder.gep(rows, [loop.index]))), builder.load(total)]
                builder.store(builder.call(multiply_add, terms), total)
            builder.store(builder.load(total), builder.bitcast(target, vector.as_pointer()), align=4)
            return context.get_dummy_value()

        return types.none(weights, values, places, types.int64, out), generate

    return sum_block


def address_of(function: Any, argument_types: tuple[Any, ...]) -> int:
    """Compile or load `function`, which must return None, and give its machine address."""
    require_jit()
    function.compile(argument_types)
    result = function.overloads[argument_types]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


signed: Any = np.int64
"""Widens a record's small unsigned field, which would otherwise stay unsigned and wrap below zero."""

unsigned: Any = np.uint64
"""For an index, which is then not tested for being negative."""
