"""What translated code calls where numba's numpy differs from numpy, or where a type must be kept."""

# mypy: disable-error-code="no-untyped-def"

import builtins
from typing import Any

import numpy as np
from numba import literal_unroll, typeof, types

from vr_envs.jit.allocating import as_dtype, register_jitable
from vr_envs.translation.runtime.arithmetic import SCALAR, as_int, by_type


def _by_type(choose: Any) -> Any:
    """`choose` gets the arguments' types, and returns the function for them. It runs in Python too."""

    def standin(*arguments, **named):
        kinds = {name: _type_of(value) for name, value in named.items()}
        return choose(*map(_type_of, arguments), **kinds)(*arguments, **named)

    return by_type(standin, choose)


def _type_of(value: Any) -> Any:
    if type(value) is list:
        return types.List(max(map(_type_of, value or [0.0]), key=lambda kind: "float" in kind.name))
    return types.Tuple(list(map(_type_of, value))) if type(value) is tuple else typeof(value)


def _dtype_of(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return np.result_type(*map(_dtype_of, kind))
    return as_dtype(types.unliteral(kind)) if isinstance(kind, SCALAR) else _dtype_of(kind.dtype)


@_by_type
def size_of(value):
    if isinstance(value, SCALAR):
        return lambda value: 1
    if isinstance(value, types.Array):
        return lambda value: value.size

    def of_parts(value):
        total = 0
        for part in literal_unroll(value):
            total += size_of(part)
        return total

    def of_items(value):
        total = 0
        for item in value:
            total += size_of(item)
        return total

    return of_parts if isinstance(value, types.Tuple) else of_items


@_by_type
def flatten(out, at, value):
    """Write its numbers from `at` on, and return where they end."""

    def number(out, at, value):
        out[at] = value
        return at + 1

    def array(out, at, value):
        for item in value.flat:
            out[at], at = item, at + 1
        return at

    def parts(out, at, value):
        for part in literal_unroll(value):
            at = flatten(out, at, part)
        return at

    def items(out, at, value):
        for item in value:
            at = flatten(out, at, item)
        return at

    if isinstance(value, SCALAR | types.Array):
        return number if isinstance(value, SCALAR) else array
    return parts if isinstance(value, types.Tuple) else items


@register_jitable
def write_all(out, value):
    if size_of(value) != len(out):
        raise ValueError("an observation, a mask or an action has another size than its space")
    flatten(out, np.int64(0), value)


@_by_type
def array(value, dtype=None):
    """`np.array`, which here may mix types."""
    kind = _dtype_of(value if dtype in (None, types.none) or isinstance(dtype, types.Omitted) else dtype).type
    if isinstance(value, types.Array):
        return lambda value, dtype=None: value.astype(kind)
    if isinstance(value, SCALAR):
        return lambda value, dtype=None: kind(value)
    if all(
        isinstance(part, SCALAR) for part in (value if isinstance(value, types.BaseTuple) else [value.dtype])
    ):
        return lambda value, dtype=None: joined(value, kind)
    return lambda value, dtype=None: joined(value, kind).reshape(len(value), -1)


@_by_type
def asarray(value, dtype=None):
    unasked = dtype in (None, types.none) or isinstance(dtype, types.Omitted)
    if isinstance(value, types.Array) and (unasked or dtype.dtype == value.dtype):
        return lambda value, dtype=None: value
    return lambda value, dtype=None: array(value, dtype)


@_by_type
def joined(value, dtype=None):
    """All the numbers of a tuple or a list, in one row."""
    kind = _dtype_of(value if dtype in (None, types.none) or isinstance(dtype, types.Omitted) else dtype).type

    def join(value, dtype=None):
        out = np.empty(size_of(value), kind)
        flatten(out, np.int64(0), value)
        return out

    return join


@_by_type
def concatenate(parts, dtype=None):
    first = parts[0] if isinstance(parts, types.BaseTuple) else parts.dtype
    if getattr(first, "ndim", 1) == 1:
        return lambda parts, dtype=None: joined(parts, dtype)
    return lambda parts, dtype=None: joined(parts, dtype).reshape((-1,) + parts[0].shape[1:])  # noqa: RUF005


@_by_type
def hstack(parts, dtype=None):
    first = parts[0] if isinstance(parts, types.BaseTuple) else parts.dtype
    if getattr(first, "ndim", 1) == 1:
        return lambda parts, dtype=None: joined(parts, dtype)
    return lambda parts, dtype=None: asarray(np.hstack(parts), dtype)


@_by_type
def vstack(parts, dtype=None):
    """All its parts are rows, or all are tables."""
    first = parts[0] if isinstance(parts, types.BaseTuple) else parts.dtype
    if getattr(first, "ndim", 1) > 1:
        return lambda parts, dtype=None: concatenate(parts, dtype)

    def of_rows(parts, dtype=None):
        out = joined(parts, dtype)
        return out.reshape(-1, size_of(parts[0])).reshape(len(parts), size_of(parts[0]))

    return of_rows


@register_jitable
def one_hot(places, value, dtype):
    """Gymnasium's `flatten`. See `equivalents.one_hot_places`."""
    numbers, out, at = joined(value, np.float64), np.zeros(np.maximum(places[:, 0], 1).sum(), dtype), 0
    if len(numbers) != len(places):
        raise ValueError("an observation has another size than its space")
    for part, (levels, least) in enumerate(places):
        if levels:
            out[place_of_item((at, at + levels), np.int64(numbers[part]) - least)] = 1
        else:
            out[at] = numbers[part]
        at += max(levels, 1)
    return out


@register_jitable
def append(first, second):
    return joined((first, second))


@_by_type
def clip(value, a_min, a_max):
    if types.none in (a_min, a_max):
        if a_min is types.none:
            return lambda value, a_min, a_max: np.minimum(value, a_max)
        return lambda value, a_min, a_max: np.maximum(value, a_min)
    return lambda value, a_min, a_max: np.minimum(np.maximum(value, a_min), a_max)


@_by_type
def where(condition, one, other):
    if all(isinstance(kind, SCALAR) for kind in (condition, one, other)):
        return lambda condition, one, other: one if condition else other
    return lambda condition, one, other: np.where(condition, one, other)


@register_jitable
def dot(one, other):
    return np.ascontiguousarray(asarray(one, np.float64)) @ np.ascontiguousarray(asarray(other, np.float64))


@register_jitable
def norm(x, ord=None):
    return np.linalg.norm(asarray(x, np.float64), ord)


@_by_type
def _truths(items):
    """A row is true if it has items, whatever they are."""
    item = items[0] if isinstance(items, types.BaseTuple) else items.dtype
    if isinstance(item, SCALAR) and getattr(items, "ndim", 1) < 2:
        return lambda items: asarray(items)
    if isinstance(item, types.Array):
        return lambda items: asarray([one.item() for one in items])
    return lambda items: asarray([len(one) for one in items])


@register_jitable
def any_of(items):
    return bool(_truths(items).any())


@register_jitable
def all_of(items):
    return bool(_truths(items).all())


@_by_type
def same(one, other):
    """`is`, as for the members of an `Enum`. It does not compile for containers, which may be copies."""
    containers = any(isinstance(kind, types.List | types.Array) for kind in (one, other))
    return None if containers else lambda one, other: one == other


@_by_type
def as_float(value):
    if isinstance(value, types.Array):
        return lambda value: np.float64(value.item())
    return lambda value: np.float64(value)


@register_jitable
def present(missing, value):
    if missing:
        raise TypeError("a value that is None was used as a number")
    return value


@register_jitable
def keep(container):
    """numba drops a store into a variable that is not read again, though a loop took it from a container."""


@_by_type
def require_unread(value):
    """It compiles only for a dict that nothing can read."""
    return (lambda value: None) if type(value) is types.Opaque else None


@register_jitable
def one_of(allowed, value):
    if value not in allowed:
        raise ValueError("a value is none of those that are allowed there")
    return value


@_by_type
def contains(bounds, value):
    """`bounds` has three rows: each number's least, its most, and whether it must be whole."""

    def number(bounds, value):
        return bounds.shape[1] == 1 and _lies_within(bounds, 0, value)

    def numbers(bounds, value):
        flat = joined(value, np.float64)
        inside = len(flat) == bounds.shape[1]
        for at in range(len(flat) * inside):
            inside &= _lies_within(bounds, at, flat[at])
        return inside

    return number if isinstance(value, SCALAR) else numbers


@register_jitable
def _lies_within(bounds, at, number):
    return bounds[0, at] <= number <= bounds[1, at] and (not bounds[2, at] or number == np.floor(number))


@_by_type
def equal(one, other):
    """It compares two numbers, or two sequences of any kinds."""
    if isinstance(one, SCALAR) or isinstance(other, SCALAR):
        alike = isinstance(one, SCALAR) and isinstance(other, SCALAR)
        return (lambda one, other: one == other) if alike else lambda one, other: False
    if isinstance(one, types.BaseTuple) and not isinstance(other, types.BaseTuple):
        return lambda one, other: equal(other, one)
    if isinstance(other, types.BaseTuple):
        parts = "".join(f" and one[{at}] == other[{at}]" for at in range(len(other)))
        return eval(f"lambda one, other: len(one) == {len(other)}{parts}")
    return lambda one, other: np.array_equal(asarray(one), asarray(other))


@register_jitable
def is_among(item, items):
    return any_of([equal(one, item) for one in items])


@register_jitable
def bounds(starts, row):
    if not 0 <= row < len(starts) - 1:
        raise IndexError("an index is out of range")
    return starts[row], starts[row + 1]


@register_jitable
def between(column, bounds):
    return column[bounds[0] : bounds[1]]


@register_jitable
def place_of_item(bounds, index):
    place = bounds[1 if index < 0 else 0] + index
    if not bounds[0] <= place < bounds[1]:
        raise IndexError("an index is out of range")
    return place


@_by_type
def place_of_key(keys, bounds, key):
    def search(keys, bounds, key):
        for at in range(*bounds):
            if equal(keys[at], key):
                return at
        return -1

    def guess_first(keys, bounds, key):
        at = bounds[0] + np.int64(key)
        return (
            at if bounds[0] <= at < bounds[1] and keys[at] == key else place_of_key(keys, bounds, float(key))
        )

    return guess_first if isinstance(key, types.Integer) and keys.ndim == 1 else search


@register_jitable
def found(place):
    if place < 0:
        raise KeyError("a dict lacks a key, and cannot gain one: keep it as an array")
    return place


@register_jitable
def place_of_label(labels, label):
    guess = np.int64(label) - np.int64(labels[0])  # Most indexes count up in ones.
    right = 0 <= guess < len(labels) and labels[guess] == label
    return guess if right else found(place_of_key(labels, (0, len(labels)), label))


@_by_type
def one_number(value):
    """It compiles only for a number. Several rows of a table would be a table, and no array."""
    return (lambda value: value) if isinstance(value, SCALAR) else None


@register_jitable
def place_of_min(keys):
    return keys.index(min(keys))


@register_jitable
def place_of_max(keys):
    return keys.index(max(keys))


@register_jitable
def sorted_by(items, keys, reverse):
    """Equal keys keep their order, as in Python."""
    sign = -1 if reverse else 1
    order = sorted([(keys[at], sign * at) for at in range(len(keys))])
    return [items[sign * pair[1]] for pair in order[::sign]]


@register_jitable
def add(items, item):
    """Add to a set, which is kept as a sorted list."""
    at = 0
    while at < len(items) and items[at] < item:
        at += 1
    if at == len(items) or items[at] != item:
        items.insert(at, item)


@register_jitable
def discard(items, item):
    if item in items:
        items.remove(item)


@register_jitable
def distinct(items):
    out = list(items)[:0]
    for item in items:
        add(out, item)
    return out


@_by_type
def index_in(table, numbers):
    """What `tuple(numbers)` is as an index of that array."""
    parts = "".join(f"checked_item(numbers, {at}, {table.ndim}), " for at in range(table.ndim))
    return eval(f"lambda table, numbers: ({parts})")


@register_jitable
def checked_item(numbers, at, length):
    if len(numbers) != length:
        raise IndexError("a tuple must give an index for each of an array's axes")
    return numbers[at]


@_by_type
def fit(kind, value):
    """`value` as one of that type. It raises where that would lose a fraction."""
    own = kind.instance_type
    if own == value:
        return lambda kind, value: value
    if isinstance(own, SCALAR):
        exact = not isinstance(own, types.Float)

        def number(kind, value):
            if exact and own(as_float(value)) != as_float(value):
                raise TypeError(
                    "a fraction was stored where only whole numbers had been seen; start it as a float"
                )
            return own(as_float(value))

        if (
            isinstance(value, types.Array)
            or own == types.boolean
            or (exact and isinstance(value, types.Float))
        ):
            return number
        return lambda kind, value: own(value)
    if isinstance(own, types.Array):
        dtype, exact = as_dtype(own.dtype).type, not isinstance(own.dtype, types.Float)

        def numbers(kind, value):
            out = np.ascontiguousarray(array(value, dtype))
            if exact and (out != asarray(value)).any():
                raise TypeError(
                    "a fraction was stored where only whole numbers had been seen; start it as floats"
                )
            return out

        return numbers
    if isinstance(own, types.List):
        item = own.dtype
        return lambda kind, value: [fit(item, one) for one in value]
    scope = {"fit": fit} | {f"kind{at}": part for at, part in enumerate(own)}
    parts = "".join(f"fit(kind{at}, value[{at}]), " for at in range(len(own)))
    return eval(f"lambda kind, value: ({parts})", scope)


@_by_type
def storable(container, value, exact):
    """`value`, on its way into a list or an array. With `exact`, an array stands for Python's lists."""
    item = getattr(container, "dtype", None)
    if not isinstance(item, types.Integer | types.Boolean) or getattr(value, "dtype", value) in (
        item,
        types.boolean,
    ):
        return lambda container, value, exact: value
    listed, truth = isinstance(container, types.List), item == types.boolean

    def number(container, value, exact):
        stored = item(value) if truth else item(as_int(value))
        if stored != value and (exact or listed or not (truth or abs(float(stored) - value) < 1)):
            raise TypeError(
                "a fraction was stored where only whole numbers had been seen; start it as floats"
            )
        return stored

    def numbers(container, value, exact):
        for part in np.asarray(value).flat:
            storable(container, part, exact)
        return value

    return number if isinstance(value, SCALAR) else numbers


def _along(reduce: Any) -> Any:
    def along(table, axis):
        rows = table if axis % 2 else table.T
        return np.array([reduce(rows[at, :]) for at in range(len(rows))])

    along.__qualname__ = f"{reduce.__name__}_along"  # Cached code is linked by name.
    return register_jitable(along)


REDUCTIONS = ("all", "any", "max", "min", "mean", "std", "prod")  # These also reduce a table with two axes.
globals().update({f"{name}_along": _along(getattr(np, name)) for name in REDUCTIONS})
BY_ORIGINAL: dict[Any, str] = {
    np.array: "array",
    np.asarray: "asarray",
    np.append: "append",
    np.clip: "clip",
    np.dot: "dot",
    np.matmul: "dot",
    np.where: "where",
    np.linalg.norm: "norm",
    builtins.any: "any_of",
    builtins.all: "all_of",
    builtins.float: "as_float",
}
