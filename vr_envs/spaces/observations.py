"""An observation as a row of numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.core.frame import Floats, Observation
from vr_envs.support.checks import InputError

_FEWEST_LEVELS = 8  # A smaller whole number is more often a label than a measurement.

Leaf = tuple[tuple[Any, ...], Sequence[int]]
"""The keys that lead to one array of an observation, and that array's shape."""


def is_masked_observation(space: Any) -> bool:
    """Whether it holds an observation beside its mask, as in PettingZoo."""
    return isinstance(space, spaces.Dict) and set(space.spaces) == {"observation", "action_mask"}


def count_measurements(space: Any) -> int:
    """How many numbers it has, if they are one vector of measurements; else 0."""
    if isinstance(space, spaces.Dict):
        space = space.spaces.get("observation")
    if isinstance(space, spaces.MultiDiscrete):
        space = spaces.Box(0, space.nvec - 1, dtype=np.int64)
    measured = isinstance(space, spaces.Box) and (
        space.dtype.kind == "f" or np.max(space.high.astype(float) - space.low) + 1 >= _FEWEST_LEVELS
    )
    return math.prod(space.shape) if measured else 0


class ObservationCodec:
    """Writes an observation's `numbers`, with their `origin` taken off before they become float32."""

    def __init__(self, leaves: Sequence[Leaf], origin: Any = None) -> None:
        self.places: list[tuple[Leaf, slice]] = []
        self.numbers, self._is_one_array = 0, not leaves[0][0] if leaves else False
        for leaf in leaves:
            self.places.append((leaf, slice(self.numbers, self.numbers + math.prod(leaf[1]))))
            self.numbers += math.prod(leaf[1])
        self.origin = (
            np.zeros(self.numbers) if origin is None else np.array(origin, float).reshape(self.numbers)
        )
        self.has_origin = bool(self.origin.any())
        self._flat = (self.numbers,) if self._is_one_array and not self.has_origin else None

    def unwrapped(self, observation: Any) -> Any:
        """PettingZoo's envs give it beside its mask."""
        keyed = self._is_one_array and isinstance(observation, dict)
        return observation.get("observation", observation) if keyed else observation

    def rows_in(self, observation: Any) -> int | None:
        """How many observations this batch holds, or None if it is a single one."""
        (path, shape), _ = self.places[0]
        for key in path:
            observation = observation[key]
        return len(observation) if np.ndim(observation) > len(shape) else None

    def read(self, observation: Any) -> Floats:
        """The numbers still have their origin."""
        numbers, observation = np.empty(self.numbers), self.unwrapped(observation)
        try:
            for (path, _), place in self.places:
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
        """Numbers that are not finite are the caller's to notice."""
        observation = self.unwrapped(observation) if type(observation) is dict else observation
        if (
            type(observation) is np.ndarray
            and observation.shape == self._flat
            and observation.dtype.kind in "fiub"
        ):
            out[:] = observation
        else:
            out[:] = self.read(observation) - self.origin

    def write_or_nan(self, observation: Any, out: Observation) -> None:
        """A planner goes on where an env strays from the space that it declares."""
        try:
            if self.numbers:
                self.write(observation, out)
        except InputError:
            out[:] = np.nan
