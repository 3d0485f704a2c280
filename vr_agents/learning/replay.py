"""Keeps a Python env's rounds, whose steps cost far more than fitting them again."""

import collections
from collections.abc import Mapping

import numpy as np

from vr_agents.learning.experience import STATE, Experience, Round, Successors
from vr_agents.runs.tensors import Arrays

SWEEP_ROWS = 2048
_MOST_BYTES = 50_000_000


class Replay:
    def __init__(self) -> None:
        self._rounds, self._bytes = collections.deque[tuple[Experience, Successors]](), 0

    def keep(self, experience: Experience, successors: Successors) -> None:
        self._rounds.append((experience, successors))
        self._bytes += sum(array.nbytes for array in (*experience, *successors))
        while len(self._rounds) > 1 and self._bytes > _MOST_BYTES:
            self._bytes -= sum(array.nbytes for part in self._rounds.popleft() for array in part)

    def recall(self, rng: np.random.Generator, with_newest: bool) -> list[Round]:
        """Enough rounds for one sweep."""
        count = len(self._rounds)
        order = [count - 1] * with_newest + rng.permutation(count - with_newest).tolist()
        rows = np.cumsum([len(self._rounds[at][0].states) for at in order])
        return [self._rounds[at] for at in order[: 1 + np.searchsorted(rows, SWEEP_ROWS)]]

    def state(self) -> dict[str, Arrays]:
        groups = {}
        for at, (experience, successors) in enumerate(self._rounds):
            groups[f"experience{at}"] = experience._asdict() | {"states": experience.states.view(np.int32)}
            groups[f"successors{at}"] = successors._asdict()
        return groups

    def restore(self, groups: Mapping[str, Arrays]) -> None:
        for at in range(sum(name.startswith("experience") for name in groups)):
            experience = Experience(**groups[f"experience{at}"])
            experience = experience._replace(states=experience.states.view(STATE))
            self.keep(experience, Successors(**groups[f"successors{at}"]))
