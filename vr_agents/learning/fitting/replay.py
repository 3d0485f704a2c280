"""Keeps a Python env's recent rounds, whose steps cost more than fitting them again."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_agents.learning.experience import ROW, Experience, join
from vr_agents.runs.tensors import Arrays

_MOST_ROUNDS, _MOST_BYTES = 20, 100_000_000


class Replay:
    def __init__(self) -> None:
        self._rounds = collections.deque[Experience]()

    def keep(self, experience: Experience) -> None:
        self._rounds.append(experience)
        while len(self._rounds) > max(min(_MOST_ROUNDS, _MOST_BYTES // max(experience.nbytes, 1)), 1):
            self._rounds.popleft()

    def recall(self, rng: np.random.Generator, with_newest: bool, rows: int) -> Experience:
        """Enough rounds for one sweep of so many rows."""
        count = len(self._rounds)
        order = [count - 1] * with_newest + rng.permutation(count - with_newest).tolist()
        sizes = np.cumsum([len(self._rounds[at].rows) for at in order])
        return join([self._rounds[at] for at in order[: 1 + np.searchsorted(sizes, rows)]])

    def state(self) -> dict[str, Arrays]:
        return {
            f"round{at}": one._asdict() | {"rows": one.rows.view(np.int64)}
            for at, one in enumerate(self._rounds)
        }

    def restore(self, groups: Mapping[str, Arrays]) -> None:
        for at in range(sum(name.startswith("round") for name in groups)):
            stored: Any = groups[f"round{at}"]
            self._rounds.append(Experience(**stored | {"rows": stored["rows"].view(ROW)}))
