"""`copy.deepcopy`, but several times quicker on lists, dicts, arrays and plain objects."""

import copy
import functools
from typing import Any

import numpy as np

from vr_envs.cloning.copying.contents import ATOMS

_HOOKS = ("__deepcopy__", "__reduce_ex__", "__reduce__", "__getstate__", "__setstate__", "__getnewargs__")
_HOOKS_TOO = ("__getnewargs_ex__", "__slots__", "__new__", "__getattr__", "__getattribute__")
_HEAP_TYPE = 1 << 9


@functools.lru_cache(maxsize=1024)
def _is_only_its_dict(kind: type) -> bool:
    """Whether it and its bases are written in Python, and leave copying to `object`."""
    own = kind.__mro__[:-1]
    plain = all(
        base.__flags__ & _HEAP_TYPE and vars(base).keys().isdisjoint(_HOOKS + _HOOKS_TOO) for base in own
    )
    return plain and bool(own) and kind not in copy.dispatch_table  # type: ignore[attr-defined]


def deep_copy(value: Any, memo: dict[int, Any]) -> Any:
    """The `memo` is `deepcopy`'s. The caller keeps `value` alive for as long as that is used."""
    kind: Any = type(value)
    if kind in ATOMS:
        return value
    if (key := id(value)) in memo:
        return memo[key]
    if kind is list:
        twin = memo[key] = value.copy()
        if not ATOMS.issuperset(map(type, value)):
            twin[:] = [deep_copy(item, memo) for item in value]
    elif kind is dict and ATOMS.issuperset(map(type, value)):
        twin = memo[key] = value.copy()
        _copy_values(twin, memo)
    elif kind is np.ndarray and not value.dtype.hasobject:
        twin = memo[key] = value.copy("K")
    elif _is_only_its_dict(kind):
        twin = memo[key] = object.__new__(kind)
        vars(twin).update(vars(value))
        _copy_values(vars(twin), memo)
    else:
        twin = copy.deepcopy(value, memo)
    return twin


def _copy_values(own: dict[Any, Any], memo: dict[int, Any]) -> None:
    for name, item in own.items():
        if type(item) not in ATOMS:
            own[name] = deep_copy(item, memo)
