"""Spaces as plain values for a file, and observations as the vectors that a network reads."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_agents.model.network import ONE_HOT
from vr_envs.spaces.observations import ObservationCodec
from vr_envs.support.checks import InputError, check_int

MOST_FEATURES = 16_384
MOST_TICKS = 64  # The levels of a clock.
DOUBLINGS = 18  # The levels of a number that doubles.

# A whole number is given as it is, and also as one feature for each level, if those are few enough.
_MOST_LEVELS, _MOST_LEVELS_IN_AN_ARRAY, _MOST_LEVELS_IN_ALL = 1024, 64, 2048
_READABLE = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Dict, spaces.Tuple)


def unread_keys(space: Any) -> list[Any]:
    """Those of a `Dict` that hold no numbers, such as text. A model leaves them out, if that leaves any."""
    parts = space.spaces if isinstance(space, spaces.Dict) else {}
    keys = [key for key, part in parts.items() if not isinstance(part, _READABLE)]
    return keys if len(keys) < len(parts) else []


def describe_space(space: Any) -> dict[str, Any]:
    """All that a model needs to be the same. A float `Box`'s bounds are not among that."""
    if isinstance(space, spaces.Dict):
        keys = [key for key in space.spaces if key not in unread_keys(space)]
        if inner := [key for key in keys if unread_keys(space[key])]:
            raise InputError(f"a model needs numeric observations within {inner[0]!r}, not {space[inner[0]]}")
        return {"kind": "Dict", "keys": keys, "parts": [describe_space(space[key]) for key in keys]}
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
        labels = [f"{key!r}: " for key in plain["keys"]] if "keys" in plain else [""] * len(plain["parts"])
        parts = (label + spell_space(part) for label, part in zip(labels, plain["parts"], strict=True))
        return f"{plain['kind']}({', '.join(parts)})"[:200]
    levels = f", levels {plain['levels']} from {plain['low']}" if "levels" in plain else ""
    levels = f", from {plain['low']} to {plain['high']}" if "high" in plain else levels
    return f"{plain['kind']}(shape {tuple(plain['shape'])}{levels})"[:200]


def first_difference(was: Any, now: Any, place: str = "") -> str:
    """Where two descriptions of spaces first differ, since they may be too long to spell whole."""
    if isinstance(was, dict) and isinstance(now, dict):
        for name in [*was, *now]:
            own, its = was.get(name), now.get(name)
            if name == "parts" and own and its and len(own) == len(its):
                inner = (f"{place}[{key!r}]" for key in was.get("keys", range(len(own))))
                found = next(filter(None, map(first_difference, own, its, inner)), "")
            else:
                found = first_difference(own, its, f"{place}.{name}")
            if found:
                return found
        return ""
    if isinstance(was, list) and isinstance(now, list) and len(was) == len(now) > 8:
        places = (f"{place}[{at}]" for at in range(len(was)))
        return next(filter(None, map(first_difference, was, now, places)), "")
    same = json.dumps(was) == json.dumps(now)
    return "" if same else f"{place.lstrip('.')} was {was!r:.200}, and is {now!r:.200}"


def describe_actions(space: Any) -> dict[str, Any]:
    """`describe_space`, with all that it takes to make the space again."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.values() if isinstance(space, spaces.Dict) else space.spaces
        return describe_space(space) | {"parts": list(map(describe_actions, parts))}
    if not isinstance(space, spaces.Box):
        return describe_space(space)
    if not space.is_bounded():
        raise InputError(f"a model needs bounded actions, not {space}")
    bounds = {"low": space.low.ravel().tolist(), "high": space.high.ravel().tolist()}
    return {"kind": "Box", "shape": list(map(int, space.shape)), **bounds, "dtype": space.dtype.name}


def action_space_of(plain: dict[str, Any]) -> Any:
    if "parts" in plain:
        parts = list(map(action_space_of, plain["parts"]))
        return (
            spaces.Dict(list(zip(plain["keys"], parts, strict=True)))
            if "keys" in plain
            else spaces.Tuple(parts)
        )
    if plain["kind"] == "Discrete":
        return spaces.Discrete(plain["levels"], start=plain["low"])
    if math.prod(plain["shape"]) > MOST_FEATURES:
        raise InputError(f"a model takes actions of at most {MOST_FEATURES:,} parts")
    if plain["kind"] == "MultiBinary":
        return spaces.MultiBinary(plain["shape"])
    if plain["kind"] == "Box":
        low, high = (
            np.array(plain[name], plain["dtype"]).reshape(plain["shape"]) for name in ("low", "high")
        )
        return spaces.Box(low, high, dtype=low.dtype.type)
    levels, start = (np.reshape(plain[name], plain["shape"]) for name in ("levels", "low"))
    return spaces.MultiDiscrete(levels, start=start)


def _leaves(
    plain: dict[str, Any], path: tuple[Any, ...] = ()
) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    if "parts" not in plain:
        yield path, plain
    for place, part in enumerate(plain.get("parts", ())):
        yield from _leaves(part, (*path, plain["keys"][place] if "keys" in plain else place))


class Encoder(ObservationCodec):
    """It adds the one-hots that a network reads beside the numbers, which make `size` inputs in all."""

    def __init__(
        self,
        plain: dict[str, Any],
        origin: Any = None,
        doubling: Sequence[int] = (),
        clock: Sequence[Any] = (),
    ) -> None:
        """`doubling` lists the numbers that are powers of two.

        `clock` has a number that counts the steps, its first value, its change in a step, and its levels.
        """
        leaves, found = list(_leaves(plain)), list[tuple[int, int, bool, float, float]]()
        if sum(math.prod(leaf["shape"]) for _, leaf in leaves) > MOST_FEATURES:
            raise InputError(f"a model takes observations of at most {MOST_FEATURES:,} numbers")
        super().__init__([(path, leaf["shape"]) for path, leaf in leaves], origin)
        for (_, leaf), (_, place) in zip(leaves, self.places, strict=True):
            levels = np.ravel(leaf.get("levels", [])).tolist()
            if sum(one[1] for one in found) + sum(levels) <= _MOST_LEVELS_IN_ALL:
                for at, (low, count) in enumerate(
                    zip(np.ravel(leaf.get("low", [])), levels, strict=True), place.start
                ):
                    if 2 < count <= _MOST_LEVELS and at < place.stop:
                        found.append((at, count, False, low, 1))
        found += [
            (check_int("a doubling number", at, 0, self.numbers - 1), DOUBLINGS, True, 0, 1)
            for at in doubling
        ]
        if clock:
            at, first, tick, steps = clock
            at, steps = check_int("clock", at, 0, self.numbers - 1), check_int("clock", steps, 1, MOST_TICKS)
            found.append((at, steps, False, first - tick / 2, 1 / tick))
        self.one_hots, self.size = np.zeros(len(found), ONE_HOT), self.numbers
        for at, (column, count, doubles, low, scale) in enumerate(found):
            self.one_hots[at] = (column, self.size, count, doubles, low - self.origin[column], scale)
            self.size += count
