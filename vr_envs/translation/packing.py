"""The types of attributes that a step reshapes, and their values as `runtime/packed.py` takes them."""

import collections
import dataclasses
import enum
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numba import from_dtype, types

from vr_envs.translation.fields import ABSENT, Kind, encoded, is_data, is_number
from vr_envs.translation.runtime.packed import Layout, MappingType, ObjectType
from vr_envs.translation.runtime.records import DICT

_DEEPEST = 4  # Objects may lead back to each other.
_LISTS = (list, collections.deque)


@functools.lru_cache(maxsize=1024)
def _has_own_meaning(kind: Any) -> bool:
    return not {"__len__", "__bool__", "__getattr__", "__getitem__", "__call__"}.isdisjoint(dir(kind))


def layout_of(value: Any) -> Hashable:
    """Its class if it can be kept as an object, or for a dict its keys; and else None."""
    kind: Any = type(value)
    if kind is dict:
        return tuple(value) if value and all(type(key) is str for key in value) else None
    if isinstance(value, tuple):
        return kind if hasattr(kind, "_fields") else None
    has_members = dataclasses.is_dataclass(kind) or hasattr(value, "__dict__")
    special = is_number(encoded(value)) or _has_own_meaning(kind)
    return kind if has_members and not special else None


def _members(value: Any) -> dict[str, Any]:
    if isinstance(value, dict | tuple):
        return value if isinstance(value, dict) else value._asdict()  # type: ignore[attr-defined]
    return getattr(value, "__dict__", None) or {
        name: getattr(value, name) for name in getattr(value, "__slots__", ())
    }


def parts_of(value: Any) -> list[Any]:
    """What a list, a tuple or a dict holds."""
    return list(
        value.values() if isinstance(value, dict) else value if type(value) in (*_LISTS, tuple) else ()
    )


def is_flat(values: list[Any]) -> bool:
    """Whether these need no packing, as numbers, arrays, and lists of numbers or of their tuples do not."""
    items = [one for value in values for one in parts_of(value)]
    plain_items = all(type(one) is tuple or is_number(encoded(one)) for one in items)
    return plain_items and all(is_data(encoded(value)) for value in values)


def outline(value: Any, depth: int = _DEEPEST) -> Any:
    """It is equal for values that differ only in their numbers."""
    if value is None or value is ABSENT or not depth:
        return None
    if isinstance(value, dict) or layout_of(value):
        return [(key, outline(item, depth - 1)) for key, item in _members(value).items()]
    return [outline(one, depth - 1) for one in parts_of(value)]


def has_shared_parts(values: Sequence[Any]) -> bool:
    """Whether a container lies twice within these. Only objects keep their identity when they are packed."""
    objects, containers = set[int](), set[int]()
    pending = list({id(one): one for one in values}.values())
    while pending:
        if layout_of(value := pending.pop()):
            pending += [] if id(value) in objects else _members(value).values()
            objects.add(id(value))
            continue
        if id(value) in containers:
            return True
        containers.update([id(value)] * isinstance(value, (*_LISTS, dict, np.ndarray)))
        pending += parts_of(value)
    return False


def _member(value: Any, key: str) -> Any:
    """An object may leave it to its class."""
    return value[key] if isinstance(value, dict) else getattr(value, key, None)


def _missing(value: Any) -> Any:
    """A `MappingType`'s, or None if it can be none."""
    if type(value) is collections.defaultdict and value.default_factory in (int, float, bool, *_LISTS):
        return "add"
    return "raise" if type(value) is dict else "zero" if type(value) is collections.Counter else None


def _comparing(kind: Any, keys: list[str]) -> tuple[list[str] | None, bool]:
    """A `Layout`'s `compared` and `ordered`."""

    def is_written(name: str) -> bool:
        code = getattr(getattr(kind, name), "__code__", None)
        return code is not None and not code.co_filename.startswith("<")

    if is_written("__eq__") or is_written("__ne__"):
        return None, False
    ordered = any("__lt__" in vars(base) for base in kind.__mro__ if base not in (dict, object))
    ordered &= not any(map(is_written, ("__lt__", "__le__", "__gt__", "__ge__")))
    if dataclasses.is_dataclass(kind):
        keys = [one.name for one in dataclasses.fields(kind) if one.compare]
    return [] if kind.__eq__ is object.__eq__ else keys, ordered


class Packing:
    """`columns` has each attribute's samples. A `TypeError` says that some cannot be packed.

    Attributes:
        kinds: each attribute's type.
        objects: the type for each `layout_of`. It holds all such objects, wherever they were seen.
        has_true_zeros: whether they hold an `Enum` with a member that is true, though its number is 0.
    """

    def __init__(self, columns: dict[Any, list[Any]]) -> None:
        self.objects, self._seen = dict[Any, ObjectType](), dict[Any, dict[int, Any]]()
        self.has_true_zeros = False
        for _ in range(2):  # The first round finds the objects.
            self.kinds = {key: self._kind(values, (), True) for key, values in columns.items()}

    @property
    def keys(self) -> set[str]:
        return {key for kind in self.objects.values() for key in kind.layout.keys}

    def _kind(self, given: Sequence[Any], within: tuple[Any, ...], outermost: bool = False) -> Any:
        values = [one for one in given if one is not None and one is not ABSENT]
        if len(values) < len(given):
            return types.Optional(self._kind(values, within))

        def kind_of_all(parts: Any) -> Any:
            return self._kind(list(itertools.chain.from_iterable(parts)), within)

        classes, layouts = set(map(type, values)), set(map(layout_of, values))
        if all(is_number(encoded(one)) for one in values):
            members = [one for kind in classes if isinstance(kind, enum.EnumType) for one in kind]  # type: ignore[var-annotated]
            self.has_true_zeros |= any(one and not encoded(one) for one in members)
            return getattr(types, Kind.of(encoded(values)).types[0])
        if classes == {np.ndarray} and all(one.ndim == 1 and is_data(one) for one in values):
            return types.Array(from_dtype(np.result_type(*{one.dtype for one in values})), 1, "C")
        if classes <= set(_LISTS) and (outermost or not any(getattr(one, "maxlen", 0) for one in values)):
            return types.List(kind_of_all(values))
        if classes == {tuple} and len(set(map(len, values))) == 1 and values[0]:
            return types.Tuple([self._kind(column, within) for column in zip(*values, strict=True)])
        layout = layouts.pop() if len(layouts) == 1 else None
        # Lists by name, such as queues, are mostly looked up by a variable and looped over.
        by_name = (
            outermost and dict in classes and all(isinstance(one, _LISTS) for one in parts_of(values[0]))
        )
        if layout and layout not in within and (layout in self._seen or not by_name):
            return self._object(layout, values, (*within, layout))
        if len(rules := set(map(_missing, values))) == 1 and None not in rules:
            return MappingType.of(rules.pop(), kind_of_all(values), kind_of_all(map(parts_of, values)))
        raise TypeError

    def _object(self, layout: Any, values: list[Any], within: tuple[Any, ...]) -> ObjectType:
        self._seen.setdefault(layout, {}).update({id(one): one for one in values})
        seen, kind = self._seen[layout].values(), type(values[0])
        keys = list(dict.fromkeys(itertools.chain(*map(_members, seen))))
        members = [self._kind([_member(one, key) for one in seen], within) for key in keys]
        name = DICT if kind is dict else kind.__qualname__
        own = Layout(name, keys, *_comparing(kind, keys), issubclass(kind, tuple))
        self.objects[layout] = ObjectType.of(own, members)
        return self.objects[layout]

    def pack(self, key: Any, value: Any, seen: dict[int, int]) -> tuple[Any, Any]:
        """It raises a `TypeError` if the value does not fit. `seen` numbers the objects so far."""
        numbers = list(self._numbers(self.kinds[key], value, seen))
        whole, real = (np.array([one for one in numbers if type(one) is own], own) for own in (int, float))
        return whole, real

    def _numbers(self, kind: Any, value: Any, seen: dict[int, int]) -> Iterator[int | float]:
        parts: Any = ()
        if isinstance(kind, types.Optional):
            yield int(present := value is not None and value is not ABSENT)
            parts = [(kind.type, value)] * present
        elif isinstance(kind, ObjectType) and self.objects.get(layout_of(value)) == kind:
            yield seen.get(id(value), 0)
            if id(value) not in seen:
                seen[id(value)], keys = len(seen) + 1, dict.fromkeys([*kind.layout.keys, *_members(value)])
                parts = zip(kind.members, [_member(value, key) for key in keys], strict=True)
        elif isinstance(kind, types.BaseTuple) and type(value) is tuple:
            parts = zip(kind, value, strict=True)
        elif isinstance(kind, MappingType) and _missing(value) == kind.missing:
            parts = [(types.List(kind.key_type), list(value)), (types.List(kind.value_type), parts_of(value))]
        elif type(value) in {types.List: _LISTS, types.Array: [np.ndarray]}.get(type(kind), ()):
            yield len(value)
            parts = [(kind.dtype, one) for one in value]
        elif isinstance(kind, types.Number | types.Boolean) and is_number(number := encoded(value)):
            if not isinstance(kind, types.Float) and kind.cast_python_value(number) != number:
                raise TypeError
            yield float(number) if isinstance(kind, types.Float) else int(number)
        else:
            raise TypeError
        for own, part in parts:
            yield from self._numbers(own, part, seen)


def source_of_type(kind: Any) -> str:
    def listed(parts: Any) -> str:
        return ", ".join(map(source_of_type, parts))

    if isinstance(kind, ObjectType):
        return f"packed.ObjectType.of({tuple(kind.layout)!r}, [{listed(kind.members)}])"
    if isinstance(kind, types.BaseTuple):
        return f"types.Tuple([{listed(kind)}])"
    if isinstance(kind, types.Array):
        return f"{listed([kind.dtype])}[::1]"
    if isinstance(kind, MappingType):
        return f"packed.MappingType.of({kind.missing!r}, {listed([kind.key_type, kind.value_type])})"
    if isinstance(kind, types.Optional):
        return f"types.Optional({listed([kind.type])})"
    if isinstance(kind, types.List):
        return f"types.List({listed([kind.dtype])})"
    return f"types.{kind.name.replace('bool', 'boolean')}"
