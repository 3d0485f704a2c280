"""What a packed dict can do. A key is found by searching, as such dicts are small."""

# mypy: disable-error-code="no-untyped-def"

import operator
from typing import Any

from numba import types

from vr_envs.jit.allocating import overload, overload_method, register_jitable
from vr_envs.translation.runtime import lists
from vr_envs.translation.runtime.packed import MappingType, by_types, plain, written


@register_jitable
def _place(table, key):
    for at, own in enumerate(table.names):
        if own == key:
            return at
    return -1


def _method(parameters: str, *lines: str) -> Any:
    """It chooses a function with these lines for a mapping. `at` is its key's place, or -1."""

    def choose(table):
        if not isinstance(table, MappingType):
            return None
        own = [line.format(missing=_MISSING[table.missing]) for line in lines]
        search = ["at = _place(table, key)"] * ("key" in parameters)
        return written(
            parameters, *search, *own, _place=_place, lists=lists, keys=table.key_type, kind=table.value_type
        )

    return written(parameters, "return choose(table)", choose=choose)


_RAISE = "if at < 0: raise KeyError('a dict lacks a key')"
_ADD = "if at < 0: table.names.append(fit(keys, key)); table.held.append({})"
_MISSING = {"raise": _RAISE, "add": _ADD.format("blank(kind)"), "zero": "if at < 0: return blank(kind)"}
_REMOVE = ("lists.pop(table.names, at)", "return lists.pop(table.held, at)")

for _operation, _own in {
    operator.getitem: ("table, key", "{missing}", "return table.held[at]"),
    operator.setitem: (
        "table, key, item",
        _ADD.format("fit(kind, item)"),
        "table.held[at] = fit(kind, item)",
    ),
    operator.contains: ("table, key", "return at >= 0"),
    len: ("table", "return len(table.names)"),
}.items():
    overload(_operation)(_method(*_own))

for _name, _own in {
    "keys": ("table", "return table.names"),
    "values": ("table", "return table.held"),
    "clear": ("table", "lists.clear(table.names)", "lists.clear(table.held)"),
    "get": ("table, key, item=None", "return item if at < 0 else table.held[at]"),
    "setdefault": ("table, key, item", _ADD.format("fit(kind, item)"), "return table.held[at]"),
}.items():
    overload_method(MappingType, _name)(_method(*_own))


@overload_method(MappingType, "pop")
def _pop(table, key, item=None):
    absent = _RAISE if item is None or isinstance(item, types.Omitted) else "if at < 0: return item"
    return _method("table, key, item=None", absent, *_REMOVE)(table, key)


@by_types
def counted(items):
    """A `Counter` of a list."""
    lines = ["table = blank(own)", "for item in items: table[item] += 1", "return table"]
    return written("items", *lines, own=MappingType.of("zero", items.dtype, types.int64))


@by_types
def iterated(value):
    """What a loop over it gives."""
    return (lambda value: value.names) if isinstance(plain(value), MappingType) else lambda value: value
