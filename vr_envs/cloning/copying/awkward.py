"""Parts of an env that `deepcopy` fails on: files that it writes, and objects with a `__getattr__`."""

import copy
import io
from typing import Any


def state_of(layer: Any) -> dict[str, Any]:
    state = object.__getstate__(layer)
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state or {})  # type: ignore[call-overload]


class Sink(io.RawIOBase):
    """It takes the place of a file that an env writes."""

    def write(self, data: Any) -> int:
        return len(data)

    def close(self) -> None:
        """Clones share it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def only_writes(value: Any) -> bool:
    is_file = isinstance(value, io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom)
    return is_file and str(getattr(value, "mode", "w")).startswith(("w", "a", "x"))


def forwards(value: Any) -> bool:
    """Whether `deepcopy` would ask its `__getattr__` for methods, which might raise or never return."""
    kind: Any = type(value)
    own_way = (
        hasattr(kind, "__deepcopy__")
        or hasattr(kind, "__setstate__")
        or kind.__reduce__ is not object.__reduce__
    )
    return hasattr(kind, "__getattr__") and not own_way and kind.__new__ in (object.__new__, dict.__new__)


def fill_forwarding(twin: Any, value: Any, memo: dict[int, Any]) -> None:
    if isinstance(value, dict):
        dict.update(twin, copy.deepcopy(dict(dict.items(value)), memo))
    for name, part in state_of(value).items():
        object.__setattr__(twin, name, copy.deepcopy(part, memo))
