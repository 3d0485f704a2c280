"""Lists, dicts and objects within each other, which a step may reshape. They keep Python's references.

Such a value enters and leaves compiled code as two rows of numbers, one whole and one real. `packing.py`
writes the same rows in Python. A copy is made by way of them too.
"""

# mypy: disable-error-code="no-untyped-def"

import json
import operator
from typing import Any, NamedTuple

import numpy as np
from numba import types

from vr_envs.jit.allocating import (
    as_type,
    held_at,
    hold,
    new,
    overload,
    register,
    register_jitable,
    unwrapped,
)
from vr_envs.translation.runtime import standins
from vr_envs.translation.runtime.arithmetic import SCALAR

_WRITTEN_WITH = {"as_type": as_type, "held_at": held_at, "new": new}
NOTHING = types.Tuple([])  # It stands for an empty list or dict of any type.


class Layout(NamedTuple):
    """
    Attributes:
        compared: the keys that `==` reads. With none it is `is`, and with None the class has its own.
        ordered: whether `<` reads them too.
    """

    name: str
    keys: list[str]
    compared: list[str] | None
    ordered: bool
    is_tuple: bool


@register
class ObjectType(types.StructRef):
    """Its members are `m0`, `m1` and so on. While it is packed, `number` is its place among the objects."""

    @staticmethod
    def of(layout: Any, members: list[Any]) -> "ObjectType":
        own = [("layout", types.Opaque(json.dumps(layout))), ("number", types.int64)]
        return ObjectType(own + [(f"m{at}", kind) for at, kind in enumerate(members)])

    @property
    def layout(self) -> Layout:
        return Layout(*json.loads(self.field_dict["layout"].name))

    @property
    def members(self) -> list[Any]:
        return list(self.field_dict.values())[2:]

    def member(self, key: str) -> str:
        return f"m{self.layout.keys.index(key)}"


@register
class MappingType(types.StructRef):
    """A dict whose keys may change, as a list of its keys and one of its values. See `mappings.py`."""

    @staticmethod
    def of(missing: str, key_type: Any, value_type: Any) -> "MappingType":
        """To read a key that is `missing` may "raise", "add" a blank item, or give "zero"."""
        lists = [("names", types.List(key_type)), ("held", types.List(value_type))]
        return MappingType([("missing", types.Opaque(missing)), *lists])

    missing = property(lambda self: self.field_dict["missing"].name)
    key_type = property(lambda self: self.field_dict["names"].dtype)
    value_type = property(lambda self: self.field_dict["held"].dtype)


def written(parameters: str, *lines: str, **scope: Any) -> Any:
    """A function with these lines, which see this module's names."""
    exec("\n    ".join([f"def function({parameters}):", *lines]), scope := globals() | _WRITTEN_WITH | scope)
    return scope["function"]


def by_types(choose: Any) -> Any:
    """A function for compiled code alone. `choose` gets the arguments' types, and returns what to compile."""

    def function(*arguments):
        raise NotImplementedError

    function.__name__ = function.__qualname__ = choose.__name__
    overload(function, strict=False)(choose)
    return function


def plain(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


def _numbered(kinds: Any) -> dict[str, Any]:
    return {f"kind{at}": kind for at, kind in enumerate(kinds)}


@by_types
def _put(value, rows):
    """`rows` has the whole numbers, the real ones, and the addresses of the objects so far."""
    if isinstance(value, SCALAR):
        row, cast = (1, "float64") if isinstance(value, types.Float) else (0, "int64")
        lines = [f"rows[{row}].append(np.{cast}(value))"]
    elif isinstance(value, types.Optional):
        lines = ["_put(value is not None, rows)", "if value is not None: _put(unwrapped(value), rows)"]
    elif isinstance(value, types.BaseTuple):
        lines = [f"_put(value[{at}], rows)" for at in range(len(value))]
    elif isinstance(value, ObjectType):
        lines = [
            "seen, address = rows[2], hold(value)[1]",
            "known = value.number < len(seen) and seen[value.number] == address",
            "_put(value.number + 1 if known else 0, rows)",
            "if known: return",
            "value.number = len(seen)",
            "seen.append(address)",
            *(f"_put(value.m{at}, rows)" for at in range(len(value.members))),
        ]
    elif isinstance(value, MappingType):
        lines = ["_put(value.names, rows)", "_put(value.held, rows)"]
    else:
        lines = ["_put(len(value), rows)", "for item in value: _put(item, rows)"]
    return written("value, rows", *lines)


@register_jitable
def _next(row):
    return row.pop() if len(row) else 0


@by_types
def _taken(kind, rows):
    """The rows are reversed. Where they run out, values are blank."""
    own, parts = kind.instance_type, []
    if isinstance(own, SCALAR):
        lines = [f"return own(_next(rows[{int(isinstance(own, types.Float))}]))"]
    elif isinstance(own, types.Optional):
        parts = [own.type]
        lines = ["return as_type(own, _taken(kind0, rows) if _next(rows[0]) else None)"]
    elif isinstance(own, types.BaseTuple):
        parts = list(own)
        lines = [f"return ({''.join(f'_taken(kind{at}, rows), ' for at in range(len(own)))})"]
    elif isinstance(own, ObjectType):
        parts = own.members
        lines = [
            "number = _next(rows[0])",
            "if number: return held_at(own, rows[2][number - 1])",
            "value = new(own)",
            "rows[2].append(hold(value)[1])",
            *(f"value.m{at} = _taken(kind{at}, rows)" for at in range(len(parts))),
            "return value",
        ]
    elif isinstance(own, MappingType):
        parts = [types.List(own.key_type), types.List(own.value_type)]
        lines = [
            "value = new(own)",
            "value.names = _taken(kind0, rows)",
            "value.held = _taken(kind1, rows)",
            "return value",
        ]
    else:
        parts, items = [own.dtype], "[_taken(kind0, rows) for _ in range(_next(rows[0]))]"
        lines = [f"return np.array({items})" if isinstance(own, types.Array) else f"return {items}"]
    return written("kind, rows", *lines, own=own, **_numbered(parts))


@register_jitable
def no_objects():
    return [0 for _ in range(0)]


@register_jitable
def _rows(seen):
    return no_objects(), [0.0 for _ in range(0)], seen


@register_jitable
def pack(value, seen):
    rows = _rows(seen)
    _put(value, rows)
    return np.array(rows[0]), np.array(rows[1])


@register_jitable
def unpack(kind, rows, made):
    return _taken(kind, (list(rows[0][::-1]), list(rows[1][::-1]), made))


@register_jitable
def copied(kind, value, seen, made):
    rows = _rows(seen)
    _put(value, rows)
    rows[0].reverse()
    rows[1].reverse()
    return _taken(kind, (rows[0], rows[1], made))


@register_jitable
def blank(kind):
    return _taken(kind, _rows(no_objects()))


@by_types
def fit(kind, value):
    """As `standins.fit`, for any type that can be packed."""
    own, parts = kind.instance_type, []
    if own == value:
        body = "value"
    elif isinstance(own, types.Optional):
        parts, some = [own.type], "None" if value == types.none else "fit(kind0, unwrapped(value))"
        body = f"as_type(own, {'None if value is None else ' * isinstance(value, types.Optional)}{some})"
    elif isinstance(value, types.Optional):
        body = "fit(own, unwrapped(value))"
    elif value == NOTHING and isinstance(own, types.List | MappingType):
        body = "blank(own)"
    elif isinstance(own, MappingType) and isinstance(value, types.List):  # These are its pairs.
        return written(
            "kind, value",
            "made = blank(own)",
            "for key, one in value: made[key] = one",
            "return made",
            own=own,
        )
    elif isinstance(own, types.List):
        parts, body = [own.dtype], "[fit(kind0, one) for one in value]"
    elif isinstance(own, types.BaseTuple) and isinstance(value, types.BaseTuple) and len(own) == len(value):
        parts, body = list(own), f"({''.join(f'fit(kind{at}, value[{at}]), ' for at in range(len(own)))})"
    elif isinstance(own, SCALAR | types.Array):
        body = "standins.fit(own, value)"
    else:
        return None
    return written("kind, value", f"return {body}", own=own, standins=standins, **_numbered(parts))


@by_types
def storable(container, value, exact):
    item = getattr(plain(container), "value_type", getattr(plain(container), "dtype", None))
    if item is None:
        return lambda container, value, exact: value
    if isinstance(plain(container), types.Array) or value == plain(container):
        return lambda container, value, exact: standins.storable(container, value, exact)
    if isinstance(item, SCALAR) and isinstance(value, types.List):  # It is for a slice.
        return lambda container, value, exact: [fit(item, one) for one in value]
    return lambda container, value, exact: fit(item, value)


@by_types
def truth(value, has_true_zeros):
    def of_optional(value, has_true_zeros):
        if value is None:
            return False
        found = truth(unwrapped(value), has_true_zeros)
        if has_true_zeros and whole and not found:
            raise ValueError("a member of an Enum may be 0: test it with `is not None`")
        return found

    whole = isinstance(plain(value), types.Integer)
    if isinstance(value, types.Optional):
        return of_optional
    body = {MappingType: "len(value.names) > 0", ObjectType: "True"}.get(type(value), "bool(value)")
    return written("value, has_true_zeros", f"return {body}")


@by_types
def _address(value):
    if isinstance(value, types.Optional):
        return lambda value: 0 if value is None else hold(unwrapped(value))[1]
    return (lambda value: 0) if value == types.none else lambda value: hold(value)[1]


def _class_of(*kinds: Any) -> Any:
    """Their one `ObjectType`, if each is that or None."""
    own = set(map(plain, kinds)) - {types.none}
    return own.pop() if len(own) == 1 and isinstance(next(iter(own)), ObjectType) else None


@by_types
def same(one, other):
    """`is`."""
    if _class_of(one, other):
        return lambda one, other: _address(one) == _address(other)
    if plain(one) == plain(other) and isinstance(plain(one), types.List | types.Array | MappingType):
        return lambda one, other: unwrapped(one) is unwrapped(other)
    return lambda one, other: standins.same(one, other)


def _comparison(sign: str) -> Any:
    def choose(one, other):
        if not (own := _class_of(one, other)):
            return None
        keys, is_order = own.layout.compared, sign not in ("==", "!=")
        if keys is None or (is_order and not own.layout.ordered):
            error = "raise TypeError('objects were compared by a method of their own, or by none')"
            return written("one, other", f"if _address(one) >= 0: {error}", "return False")
        by_address = f"return _address(one) {sign} _address(other)"
        if not keys or types.none in (one, other):
            return None if is_order else written("one, other", by_address)
        sides = [f"({''.join(f'{name}.{own.member(key)}, ' for key in keys)})" for name in ("one", "other")]
        shortcut = f"if one is None or other is None or same(one, other): {by_address}"
        return written("one, other", *[shortcut] * (not is_order), f"return {sides[0]} {sign} {sides[1]}")

    return choose


for _name, _sign in {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    overload(getattr(operator, _name))(_comparison(_sign))
