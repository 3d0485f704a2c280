"""Spaces as plain values for a file, and observations as the vectors that a network reads."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.core.frame import Floats, Observation, clear
from vr_envs.jit import compiled
from vr_envs.support.checks import InputError

MOST_FEATURES, MOST_ACTIONS = 16_384, 16_384

# A whole number is given as it is, and also as one feature for each level, if those are few enough.
_MOST_LEVELS, _MOST_LEVELS_IN_AN_ARRAY, _MOST_LEVELS_IN_ALL = 1024, 64, 2048


def describe_space(space: Any) -> dict[str, Any]:
    """All that a model needs to be the same. A float `Box`'s bounds are not among that."""
    if isinstance(space, spaces.Dict):
        return {
            "kind": "Dict",
            "keys": list(space.spaces),
            "parts": list(map(describe_space, space.values())),
        }
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": list(map(describe_space, space.spaces))}
    if isinstance(space, spaces.Discrete):
        return {"kind": "Discrete", "shape": [], "low": int(space.start), "levels": int(space.n)}
    if not isinstance(space, spaces.Box | spaces.MultiDiscrete | spaces.MultiBinary):
        raise InputError(f"a model needs numeric, discrete, Dict or Tuple observations, not {space}")
    plain: dict[str, Any] = {"kind": type(space).__name__, "shape": list(map(int, space.shape))}
    if isinstance(space, spaces.MultiDiscrete):
        return plain | {"low": space.start.ravel().tolist(), "levels": space.nvec.ravel().tolist()}
    if isinstance(space, spaces.Box) and space.dtype.kind in "iu" and space.low.size <= _MOST_LEVELS_IN_ALL:
        levels = (space.high.astype(float) - space.low + 1).ravel()
        if 2 < levels.max(initial=0) <= _MOST_LEVELS_IN_AN_ARRAY:
            return plain | {"low": space.low.ravel().tolist(), "levels": levels.astype(int).tolist()}
    return plain


def spell_space(plain: dict[str, Any]) -> str:
    if "parts" in plain:
        return f"{plain['kind']}({', '.join(map(spell_space, plain['parts']))})"[:200]
    levels = f", levels {plain['levels']} from {plain['low']}" if "levels" in plain else ""
    return f"{plain['kind']}(shape {tuple(plain['shape'])}{levels})"[:200]


def count_actions(plain: dict[str, Any]) -> int:
    if plain["kind"] == "MultiBinary":
        return 2 ** min(math.prod(plain["shape"]), 64)
    return math.prod(np.ravel(plain["levels"]).tolist())


def action_space_of(plain: dict[str, Any]) -> Any:
    if plain["kind"] == "Discrete":
        return spaces.Discrete(plain["levels"], start=plain["low"])
    if plain["kind"] == "MultiBinary":
        return spaces.MultiBinary(plain["shape"])
    levels, start = (np.reshape(plain[name], plain["shape"]) for name in ("levels", "low"))
    return spaces.MultiDiscrete(levels, start=start)


def _leaves(
    plain: dict[str, Any], path: tuple[Any, ...] = ()
) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    if "parts" not in plain:
        yield path, plain
    for place, part in enumerate(plain.get("parts", ())):
        yield from _leaves(part, (*path, plain["keys"][place] if "keys" in plain else place))


class Encoder:
    """Writes `size` features: the observation's `numbers` less their `origin`, then one for each level."""

    def __init__(self, plain: dict[str, Any]) -> None:
        self._leaves, self.numbers = [], 0
        columns, lows, counts = list[int](), list[int](), list[int]()
        for path, leaf in _leaves(plain):
            size = math.prod(leaf["shape"])
            if self.numbers + size > MOST_FEATURES:
                raise InputError(f"a model takes observations of at most {MOST_FEATURES:,} numbers")
            self._leaves.append((path, slice(self.numbers, self.numbers + size), tuple(leaf["shape"])))
            levels = np.ravel(leaf.get("levels", [])).tolist()
            if sum(counts) + sum(levels) <= _MOST_LEVELS_IN_ALL:
                for place, (low, count) in enumerate(zip(np.ravel(leaf.get("low", [])), levels, strict=True)):
                    if 2 < count <= _MOST_LEVELS and place < size:
                        columns.append(self.numbers + place)
                        lows.append(low)
                        counts.append(count)
            self.numbers += size
        self.size = self.numbers + sum(counts)
        self.origin = np.zeros(self.numbers)  # Taken off before numbers lose digits as float32.
        self._columns, self._lows, self._counts = (
            np.array(part, np.int64) for part in (columns, lows, counts)
        )
        self._starts = self.numbers + np.cumsum(self._counts) - self._counts

    def rows_in(self, observation: Any) -> int | None:
        """How many observations this batch holds, or None if it is a single one."""
        path, _, shape = self._leaves[0]
        for key in path:
            observation = observation[key]
        return len(observation) if np.ndim(observation) > len(shape) else None

    def read(self, observation: Any) -> Floats:
        numbers = np.empty(self.numbers)
        try:
            for path, place, _ in self._leaves:
                part = observation
                for key in path:
                    part = part[key]
                flat = np.asarray(part).ravel()
                if len(flat) != place.stop - place.start:
                    raise ValueError(f"it has {len(flat)} numbers where {place.stop - place.start} belong")
                numbers[place] = flat
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(
                f"observation {observation!r:.200} is not in the model's space: {error}"
            ) from None
        return numbers

    def write(self, observation: Any, out: Observation) -> None:
        numbers = self.read(observation)
        if not _encode(numbers, self.origin, self._columns, self._lows, self._counts, self._starts, out):
            raise InputError(f"a model needs finite observations, not {observation!r:.200}")


@compiled
def _encode(
    numbers: Floats, origin: Floats, columns: Any, lows: Any, counts: Any, starts: Any, out: Observation
) -> bool:
    clear(out)
    for index in range(len(numbers)):
        out[index] = numbers[index] - origin[index]
        if not math.isfinite(out[index]):
            return False
    for index in range(len(columns)):
        level = numbers[columns[index]] - lows[index]
        if 0 <= level < counts[index]:  # Some envs stray from their space.
            out[starts[index] + int(level)] = 1
    return True
