"""A dict or a dataclass that a step makes is a tuple, whose last item's type names its class and its keys.

So the compiler keeps each entry in a variable of its own. Only a kind that the env keeps in a packed
attribute is an object instead. A `key` is an opaque value too, named by `named`.
"""

# mypy: disable-error-code="no-untyped-def"

import json
import operator
from typing import Any

from numba import types

from vr_envs.jit.allocating import opaque, overload, register_jitable
from vr_envs.translation.fields import encoded
from vr_envs.translation.runtime.packed import MappingType, ObjectType, by_types, plain, written

DICT = "dict"
PREFIX = "a record or its key: "


def named(*facts: Any) -> str:
    return PREFIX + json.dumps(facts)


def _facts(kind: Any) -> Any:
    ours = type(kind) is types.Opaque and kind.name.startswith(PREFIX)
    return json.loads(kind.name.removeprefix(PREFIX)) if ours else None


def _layout(given: Any) -> tuple[Any, dict[Any, str]]:
    """Its class's name, and how each entry is read from `held`; or None and none if it is no record."""
    if isinstance(kind := plain(given), ObjectType):
        return kind.layout.name, {key: f"held.{kind.member(key)}" for key in kind.layout.keys}
    name, keys = (isinstance(kind, types.Tuple) and len(kind) and _facts(kind[-1])) or (None, [])
    return name, {key: f"held[{at}]" for at, key in enumerate(keys)}


def _function(parameters: str, *lines: str, **scope: Any) -> Any:
    """The last line is its result. `held` is its `value`, which must not be None."""
    *first, last = lines
    return written(parameters, "held = unwrapped(value)", *first, f"return {last}", opaque=opaque, **scope)


def _is_mapping(kind: Any) -> bool:
    return isinstance(plain(kind), MappingType)


def _new_object(parameters: str, kind: Any, entries: dict[Any, str]) -> Any:
    given = [
        f"fit(kinds{at}, {entries[key]})" if key in entries else f"blank(kinds{at})"
        for at, key in enumerate(kind.layout.keys)
    ]
    lines = [f"made.m{at} = {one}" for at, one in enumerate(given)]
    scope = {f"kinds{at}": member for at, member in enumerate(kind.members)}
    return _function(parameters, "made = new(own)", *lines, "made", own=kind, **scope)


@by_types
def as_object(kind, value):
    entries, own = _layout(value)[1], kind.instance_type
    return _new_object("kind, value", own, entries) if entries.keys() <= set(own.layout.keys) else None


@by_types
def entry(value, key):
    """The key also says how to read what is no record, such as "[2]" for an observation or ".size"."""
    (kind, entries), (name, otherwise) = _layout(value), _facts(key)
    if kind is None:
        otherwise = f"[{encoded(name)}]" if _is_mapping(value) else otherwise
        return otherwise and _function("value, key", f"held{otherwise}")
    return _function("value, key", entries[name]) if name in entries else None


@by_types
def entry_or(value, key, default):
    (kind, entries), name = _layout(value), _facts(key)[0]
    found = (
        f"held.get({encoded(name)}, default)" if _is_mapping(value) else kind and entries.get(name, "default")
    )
    return found and _function("value, key, default", found)


def _cases(value: Any) -> list[str]:
    return [f"if key == {encoded(name)}: return {one}" for name, one in _layout(value)[1].items()]


@by_types
def item(value, key):
    """The entry for a key that only the running code knows."""
    lines = _cases(value)
    last = "raise KeyError('a dict lacks a key')"
    return _function("value, key", *lines, last, "None") if lines else None


def _is_a_dict(kind: Any) -> bool:
    return isinstance(kind, ObjectType) and kind.layout.name == DICT


@overload(operator.getitem)
def _get_item(value, key):
    return (lambda value, key: item(value, key)) if _is_a_dict(value) else None


@overload(operator.setitem)
def _set_item(value, key, new):
    if not _is_a_dict(value):
        return None
    lines = [
        f"if key == {encoded(name)}: value.m{at} = fit(kind{at}, new); return"
        for at, name in enumerate(value.layout.keys)
    ]
    kinds = {f"kind{at}": kind for at, kind in enumerate(value.members)}
    return written("value, key, new", *lines, "raise KeyError('a dict lacks a key')", **kinds)


@by_types
def item_or(value, key, default):
    return _function("value, key, default", *lines, "default") if (lines := _cases(value)) else None


@by_types
def with_entry(value, key, item):
    """A new record."""
    (kind, entries), name = _layout(value), _facts(key)[0]
    if type(value) is types.Opaque:  # It is a dict that nothing can read.
        return _function("value, key, item", "value")
    if kind is None or (name not in entries and (kind != DICT or isinstance(plain(value), ObjectType))):
        return None
    entries |= {name: "item"}
    if isinstance(plain(value), ObjectType):
        return _new_object("value, key, item", plain(value), entries)
    return _function(
        "value, key, item", f"({', '.join(entries.values())}, opaque({named(kind, list(entries))!r}))"
    )


@by_types
def assign(item, value, key):
    """It compiles only for what can be changed in place."""
    own, name = plain(value), _facts(key)[0]
    if _is_mapping(value):
        line, kind = f"held[{encoded(name)}] = fit(kind, item)", own.value_type
    elif isinstance(own, ObjectType) and name in own.layout.keys:
        line, kind = f"held.{own.member(name)} = fit(kind, item)", own.field_dict[own.member(name)]
    else:
        return None
    return _function("item, value, key", line, "None", kind=kind)


@by_types
def assigned(value, key, item):
    """What a variable holds once its entry has been assigned."""
    if _is_mapping(value) or isinstance(plain(value), ObjectType):
        return lambda value, key, item: (assign(item, value, key), value)[1]
    return lambda value, key, item: with_entry(value, key, item)


@by_types
def copy_of(value, deep):
    """It does not compile where a deep copy would be more than a shallow one."""
    own, entries = plain(value), _layout(value)[1]
    parts = getattr(own, "members", [getattr(own, "value_type", getattr(own, "dtype", None))])
    if _facts(deep)[0] and not all(isinstance(plain(one), types.Number | types.Boolean) for one in parts):
        return None
    if isinstance(own, ObjectType):
        return _new_object("value, deep", own, entries)
    if isinstance(own, MappingType):
        return _function("value, deep", "fit(own, list(zip(held.names, held.held)))", own=own)
    return _function("value, deep", "held.copy()")


@by_types
def values(value):
    kind, entries = _layout(value)
    if _is_mapping(value):
        return lambda value: value.held
    return _function("value", f"[{', '.join(entries.values())}]") if kind else None


@by_types
def items(value):
    """A named tuple's, to unpack or to index. Anything else stays as it is."""
    kind, entries = _layout(value)
    is_tuple = kind not in (None, DICT) and getattr(getattr(plain(value), "layout", None), "is_tuple", True)
    return _function("value", f"({', '.join(entries.values())},)" if is_tuple else "held")


@register_jitable
def rows(many):
    """For a loop that unpacks each. Named tuples cannot change, but the loop must leave their list alone."""
    return [items(one) for one in many]


@by_types
def instance(value, key):
    """It compiles only for a record of the class that the key names."""
    return _function("value, key", "held") if _layout(value)[0] == _facts(key)[0] else None
