"""Python's arithmetic, where numba's gives another answer for some values.

Each function's own body says what it means. Compiled, it gives that answer, or raises so that the step is
taken in Python. Compiled code cannot tell Python's numbers from numpy's. Where those would differ, it gives
Python's answer and asks for the step to be checked, which shows the kind that this line has.
"""

# mypy: disable-error-code="no-untyped-def"

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from vr_envs.jit.allocating import checked, overload, register_jitable, unwrapped

# A translation's `marks` say whether it has been given up, whether this request is due for a check, and which
# statement ran last, and how deep a function has called itself.
# Then each branch and statement has a count of the checks that it still needs.
GIVEN_UP, DUE, LAST_LINE, DEPTH, FIRST_MARK = range(5)
CHECKS, PENDING = 4, 64
SCALAR = types.Number | types.Boolean
_WHOLE = types.Integer | types.Boolean
_LARGEST = 2.0**63
_DEEPEST = 500  # Python takes over well before its own limit.


@register_jitable
def reach(marks, mark):
    """Ask for this step to be checked, unless enough have been that came here."""
    if marks[mark]:
        marks[mark] |= PENDING
        marks[DUE] = 1


@register_jitable
def doubt(marks):
    reach(marks, marks[LAST_LINE])


@register_jitable
def deeper(marks, state):
    marks[DEPTH] += 1
    if marks[DEPTH] > _DEEPEST:
        raise RecursionError("a function has called itself too deeply")
    return state


@register_jitable
def shallower(marks, result):
    marks[DEPTH] -= 1
    return result


def by_type(meaning: Any, choose: Callable[..., Any]) -> Any:
    """`choose` gets the arguments' types, and returns the function to compile in place of `meaning`."""

    def choose_plainly(*kinds, **named):
        if named or not any(isinstance(kind, types.Optional) for kind in kinds):
            return choose(*kinds, **named)
        names = [f"given{at}" for at in range(len(kinds))]
        call = f"lambda {', '.join(names)}: meaning({', '.join(f'unwrapped({name})' for name in names)})"
        return eval(call, {"meaning": meaning, "unwrapped": unwrapped})

    overload(meaning, strict=False)(choose_plainly)
    return meaning


def compiled_by(choose: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda meaning: by_type(meaning, choose)


def _choose_as_int(value):
    def of_float(value):
        if not abs(value) < _LARGEST:
            raise OverflowError("a number is not finite, or needs more than 64 bits")
        return np.int64(value)

    def of_unsigned(value):
        if np.int64(value) < 0:
            raise OverflowError("a whole number needs more than 64 bits")
        return np.int64(value)

    if isinstance(value, types.Array):
        return lambda value: as_int(value.item())
    if isinstance(value, types.Float):
        return of_float
    return of_unsigned if value == types.uint64 else lambda value: np.int64(value)


@compiled_by(_choose_as_int)
def as_int(value):
    return int(value)


@register_jitable
def _shifted_left(one, other):
    if not 0 <= other < 63 or (one << other) >> other != one:
        raise OverflowError("a whole number needs more than 64 bits")
    return one << other


@register_jitable
def _shifted_right(one, other):
    if other < 0:
        raise ValueError("a shift is negative")
    return one >> min(other, 63)


@register_jitable
def _raised(base, exponent):
    if exponent < 0:
        raise ValueError("a whole number's power is negative: write the base as a float")
    result = 1
    while exponent:
        result, exponent = _times(result, base) if exponent & 1 else result, exponent >> 1
        base = _times(base, base) if exponent else base
    return result


@register_jitable
def _as_math_would(result, one, other):
    """Python's `math` raises where it would make NaN of numbers, or infinity of finite ones."""
    if not math.isfinite(result):
        finite = math.isfinite(one) and math.isfinite(other)
        if finite or (result != result and one == one and other == other):
            raise ValueError("a result is not finite")
    return result


@register_jitable
def math_of_one(function, number):
    return _as_math_would(function(number), number, number)


@register_jitable
def math_of_two(function, one, other):
    return _as_math_would(function(one, other), one, other)


def _choose_weak(number, beside):
    if getattr(beside, "dtype", beside) == types.float32:
        return lambda number, beside: (np.float32(number), beside)
    return lambda number, beside: (number, beside)


@compiled_by(_choose_weak)
def weak(number, beside):
    """Both, for a comparison. numpy rounds a Python float to the precision of what stands `beside` it."""
    return number, beside


@register_jitable
def _extent(array):
    """Its first byte's address, and that after its last."""
    low = high = np.int64(array.ctypes.data)
    for axis in range(array.ndim):
        reach = (array.shape[axis] - 1) * array.strides[axis]
        low, high = low + min(reach, 0), high + max(reach, 0)
    return low, high + array.itemsize


def _choose_overlaps(one, other):
    def arrays(one, other):
        own, theirs = _extent(one), _extent(other)
        return own[0] < theirs[1] and theirs[0] < own[1]

    both = all(isinstance(kind, types.Array) and kind.ndim for kind in (one, other))
    return arrays if both else lambda one, other: False


@compiled_by(_choose_overlaps)
def overlaps(one, other):
    return isinstance(one, np.ndarray) and np.may_share_memory(one, other)


def _choose_copied(value, wanted):
    if isinstance(value, types.Array) and value.ndim == 1:
        return lambda value, wanted: value.copy() if wanted else value
    return lambda value, wanted: value


@compiled_by(_choose_copied)
def copied_row(value, wanted):
    """A list of lists is kept as an array, whose rows and slices are views where Python's would be apart."""
    return value.copy() if wanted and isinstance(value, np.ndarray) and value.ndim == 1 else value


def _narrow_range(*kinds):
    """The values that numpy's result can hold, if that would wrap around before numba's does."""
    items = [getattr(kind, "dtype", kind) for kind in kinds]
    narrow = [item.name for item in items if isinstance(item, types.Integer) and item.bitwidth < 64]
    if not narrow or any(isinstance(kind, types.Array) and kind.dtype.name not in narrow for kind in kinds):
        return None
    if not all(isinstance(item, _WHOLE) for item in items):
        return None
    limits = np.iinfo(np.result_type(*narrow))
    return int(limits.min), int(limits.max)


@register_jitable
def _all_within(marks, numbers, low, high):
    for number in numbers.flat:
        if not low <= number <= high:
            doubt(marks)
    return numbers


def _binary(operation: Any, in_place: Any, on_whole_numbers: Any) -> tuple[Any, Any]:
    def choose(marks, one, other):
        low, high = limits = _narrow_range(one, other) or (0, 0)
        truths = operation is operator.add and one == other == types.boolean

        def whole(marks, one, other):
            result = on_whole_numbers(as_int(one), as_int(other))
            if (truths and result == 2) or (high and not low <= result <= high):
                doubt(marks)
            return result

        if isinstance(one, _WHOLE) and isinstance(other, _WHOLE) and not one == other == types.uint64:
            return whole
        if operation is operator.pow and isinstance(one, SCALAR) and isinstance(other, SCALAR):
            return lambda marks, one, other: _as_math_would(one**other, one, other)
        if any(limits) and types.int64 in (one, other):
            return lambda marks, one, other: _all_within(marks, operation(one, other), low, high)
        return lambda marks, one, other: operation(one, other)

    def choose_in_place(marks, one, other):
        if isinstance(one, SCALAR):
            return lambda marks, one, other: plain(marks, one, other)

        def of_arrays(marks, one, other):
            if overlaps(one, other):  # numpy reads all of it before it writes.
                return in_place(one, other.copy())
            return in_place(one, other)

        return of_arrays if isinstance(other, types.Array) else lambda marks, one, other: in_place(one, other)

    plain = by_type(lambda marks, one, other: operation(one, other), choose)
    return plain, by_type(lambda marks, one, other: in_place(one, other), choose_in_place)


_times = checked("smul")
add, iadd = _binary(operator.add, operator.iadd, checked("sadd"))
sub, isub = _binary(operator.sub, operator.isub, checked("ssub"))
mult, imult = _binary(operator.mul, operator.imul, _times)
pow, ipow = _binary(operator.pow, operator.ipow, _raised)
lshift, ilshift = _binary(operator.lshift, operator.ilshift, _shifted_left)
rshift, irshift = _binary(operator.rshift, operator.irshift, _shifted_right)


def _choose_total(marks, items, start):
    if not isinstance(getattr(items, "dtype", None), _WHOLE) or getattr(items, "ndim", 1) > 1:
        return lambda marks, items, start: sum(items, start)
    low, high = _narrow_range(items, start) or (0, 0)

    def whole(marks, items, start):
        result = start
        for item in items:
            result = add(marks, result, as_int(item))
        if high and not low <= result <= high:
            doubt(marks)
        return result

    return whole


@compiled_by(_choose_total)
def total(marks, items, start):
    return sum(items, start)


def _rounding(function: Any, on_floats: Any) -> Any:
    def choose(number):
        if isinstance(number, _WHOLE):
            return lambda number: as_int(number)
        return lambda number: as_int(on_floats(number))

    return by_type(lambda number: function(number), choose)


floor, ceil = _rounding(math.floor, np.floor), _rounding(math.ceil, np.ceil)
nearest = _rounding(round, np.rint)


def _choose_rounded(number, digits):
    def real(number, digits):
        if abs(number * 10.0**digits) % 1 == 0.5 and number * 2.0**20 % 1:
            raise ValueError("a number lies so near a half that only Python can round it")
        return round(number, digits)

    return real if isinstance(number, types.Float) else lambda number, digits: as_int(round(number, digits))


@compiled_by(_choose_rounded)
def rounded(number, digits):
    return round(number, digits)


def _choose_argsort(marks, numbers):
    def order_of(marks, numbers):
        order = np.argsort(numbers, kind="mergesort")
        for at in range(1, len(order)):
            if numbers[order[at - 1]] == numbers[order[at]]:  # numpy's order of ties depends on the machine.
                doubt(marks)
        return order

    if isinstance(numbers, types.Array):
        return order_of
    return lambda marks, numbers: argsort(marks, np.asarray(numbers))


@compiled_by(_choose_argsort)
def argsort(marks, numbers):
    return np.argsort(numbers)
