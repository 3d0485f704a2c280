"""The named quantities that a tree may ask about."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from vr_agents.model.encoding import Encoder, describe_space
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats
from vr_envs.spaces.observations import is_masked_observation
from vr_envs.support.checks import InputError

MOST_COMBINED = 12  # With more numbers, their pairs would be too many to choose among.


def _default_names(encoder: Encoder) -> Iterator[str]:
    for (path, shape), _ in encoder.places:
        stem = (
            ".".join(map(str, path))
            if path and isinstance(path[0], str)
            else "observation" + "".join(f"[{key}]" for key in path)
        )
        yield from (stem + (str(list(at)) if np.prod(shape) > 1 else "") for at in np.ndindex(*shape))


class Features:
    """An observation's numbers, and after `add_sums` some of their sums and differences.

    Attributes:
        names: one for each number.
        terms: for each feature, its numbers' places and signs.
    """

    def __init__(self, view: EnvView, names: Sequence[str] | None) -> None:
        if (space := view.observation_spaces[0]) is None or any(
            one != space for one in view.observation_spaces
        ):
            raise InputError(f"explain needs one observation_space for all agents of {view.name}")
        self._keyed = is_masked_observation(space)
        self._encoder = Encoder(describe_space(space["observation"] if self._keyed else space))
        count = self._encoder.numbers
        names = view.declared("observation_names") if names is None else names
        if names is not None and (
            isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count
        ):
            raise InputError(
                f"names must list one for each of the observation's {count} numbers, not {names!r:.200}"
            )
        self.names = list(map(str, _default_names(self._encoder) if names is None else names))
        self.terms = [{at: 1} for at in range(count)]
        self._mixing = np.zeros((count, 0))

    def add_sums(self, places: Sequence[int]) -> None:
        """If those numbers are few: the sum and the difference of each pair, and the sum of all."""
        if len(places) <= MOST_COMBINED:
            pairs = itertools.combinations(places, 2)
            more = [{one: 1, other: sign} for one, other in pairs for sign in (1, -1)]
            more += [dict.fromkeys(places, 1)] * (len(places) > 2)
            self.terms += more
            self._mixing = np.array(
                [[term.get(at, 0) for term in more] for at in range(len(self.names))], float
            )

    def numbers_in(self, observation: Any) -> Floats:
        keyed = self._keyed and isinstance(observation, dict) and "action_mask" in observation
        return self._encoder.read(observation["observation"] if keyed else observation)

    def of(self, numbers: Floats) -> Floats:
        """For one row of numbers, or a table."""
        return np.concatenate([numbers, numbers @ self._mixing], axis=-1)

    def spell(self, feature: int) -> str:
        signed = (f"{'+' if sign > 0 else '-'} {self.names[at]}" for at, sign in self.terms[feature].items())
        return " ".join(signed).removeprefix("+ ")
