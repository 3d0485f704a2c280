"""A dict or a dataclass that a step makes is a tuple, whose last item's type names its class and its keys.

So the compiler keeps each entry in a variable of its own. A `key` is an opaque value too, named by `named`.
"""

# mypy: disable-error-code="no-untyped-def"

import json
from typing import Any

from numba import types

from vr_envs.jit.allocating import opaque
from vr_envs.translation.runtime.arithmetic import compiled_by

DICT = "dict"
PREFIX = "a record or its key: "


def named(*facts: Any) -> str:
    return PREFIX + json.dumps(facts)


def _facts(kind: Any) -> Any:
    ours = type(kind) is types.Opaque and kind.name.startswith(PREFIX)
    return json.loads(kind.name.removeprefix(PREFIX)) if ours else None


def _layout(kind: Any) -> tuple[Any, list[Any]]:
    """Its class's name and its keys, or None and no keys if it is no record."""
    return (isinstance(kind, types.Tuple) and len(kind) and _facts(kind[-1])) or (None, [])


def _function(parameters: str, body: str, **scope: Any) -> Any:
    return eval(f"lambda {parameters}: {body}", {"opaque": opaque} | scope)


def _choose_entry(value, key):
    (kind, keys), (name, otherwise) = _layout(value), _facts(key)
    if kind is None:
        return otherwise and _function("value, key", f"value{otherwise}")
    return _function("value, key", f"value[{keys.index(name)}]") if name in keys else None


@compiled_by(_choose_entry)
def entry(value, key):
    """The key also says how to read what is no record, such as "[2]" for an observation or ".size"."""
    raise NotImplementedError


def _choose_entry_or(value, key, default):
    (kind, keys), name = _layout(value), _facts(key)[0]
    return kind and _function(
        "value, key, default", f"value[{keys.index(name)}]" if name in keys else "default"
    )


@compiled_by(_choose_entry_or)
def entry_or(value, key, default):
    raise NotImplementedError


def _choose_with_entry(value, key, item):
    (kind, keys), name = _layout(value), _facts(key)[0]
    if type(value) is types.Opaque:  # It is a dict that nothing can read.
        return _function("value, key, item", "value")
    if kind is None or (kind != DICT and name not in keys):
        return None
    items = {own: f"value[{at}]" for at, own in enumerate(keys)} | {name: "item"}
    return _function(
        "value, key, item", f"({', '.join(items.values())}, opaque({named(kind, list(items))!r}))"
    )


@compiled_by(_choose_with_entry)
def with_entry(value, key, item):
    raise NotImplementedError


def _choose_values(value):
    kind, keys = _layout(value)
    return _function("value", f"[{', '.join(f'value[{at}]' for at in range(len(keys)))}]") if kind else None


@compiled_by(_choose_values)
def values(value):
    raise NotImplementedError


def _choose_items(value):
    return _function("value", "value[:-1]" if _layout(value)[0] not in (None, DICT) else "value")


@compiled_by(_choose_items)
def items(value):
    """A named tuple's, to unpack or to index. Anything else stays as it is."""
    raise NotImplementedError


@compiled_by(
    lambda value, key: _function("value, key", "value") if _layout(value)[0] == _facts(key)[0] else None
)
def instance(value, key):
    """It compiles only for a record of the class that the key names."""
    raise NotImplementedError
