"""What `metrics=` asks for: sums of `info` keys over an episode, and ratios of two such sums."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError

Metrics = tuple[tuple[str, tuple[str, ...]], ...]
"""Each metric's name, and its one or two keys."""

SEAT, MOVES = "seat", "moves"  # These columns join a PettingZoo env's episodes.


def check_metrics(metrics: Any) -> Metrics:
    if isinstance(metrics, list | tuple) and all(isinstance(key, str) for key in metrics):
        metrics = dict(zip(metrics, metrics, strict=True))
    if not isinstance(metrics, Mapping | None):
        raise InputError(f"metrics must be a list of info keys, or a dict of names and keys, not {metrics!r}")
    for name, keys in (metrics or {}).items():
        pair = isinstance(keys, list | tuple) and len(keys) == 2 and all(isinstance(key, str) for key in keys)
        if not (isinstance(name, str) and (pair or isinstance(keys, str))):
            raise InputError(
                f"metrics must map each name to an info key, or two for a ratio, not {name!r} to {keys!r}"
            )
        if re.fullmatch(r"return|length|seat \d+", name):
            raise InputError(
                f'metrics cannot be named {name!r}, as results have that: try {{"my {name}": {keys!r}}}'
            )
    return tuple(
        (name, (keys,) if isinstance(keys, str) else tuple(keys)) for name, keys in (metrics or {}).items()
    )


def keys_of(metrics: Metrics) -> list[str]:
    return list(dict.fromkeys(key for _, keys in metrics for key in keys))


def column_of(key: str) -> str:
    return f"info {key}"


class InfoReader:
    """Reads some keys of each step's `info`. A step that lacks one counts as 0."""

    def __init__(self, keys: Sequence[str]) -> None:
        self._keys, self._met, self._sums = keys, dict[Any, None](), np.zeros(len(keys))

    def read(self, info: Any) -> Floats:
        self._met |= dict.fromkeys(info or ())
        numbers = np.zeros(len(self._keys))
        for at, key in enumerate(self._keys):
            if info and key in info:
                if (value := np.asarray(info[key], object)).size != 1 or not hasattr(
                    value.item(), "__float__"
                ):
                    raise InputError(f"info[{key!r}] must be one number, not {info[key]!r:.100}")
                numbers[at] = float(value.item())
        return numbers

    def add(self, info: Any) -> None:
        if self._keys:
            self._sums += self.read(info)

    def take(self) -> Floats:
        """The sums since the last call."""
        sums, self._sums = self._sums, np.zeros(len(self._keys))
        return sums

    def require_all_met(self) -> None:
        if missing := [key for key in self._keys if key not in self._met]:
            raise InputError(
                f"no step of the first episode had {missing[0]!r} in its info, whose keys were "
                f"{list(self._met)!r:.300}. If it marks a rare event, report 0 in the other steps"
            )
