"""Keeps the recent rounds, and draws batches from them."""

import numpy as np

from vr_agents.learning.experience import ENDED, REAL, Experience, Indexes, Singles
from vr_agents.model.config import MOST_COPIES, MOST_DEPTH
from vr_agents.model.parts import unit
from vr_agents.runs.tensors import Arrays
from vr_envs.core.frame import Records
from vr_envs.jit import compiled

_FEWEST_ROUNDS, _KEPT_SHARE, _MOST_BYTES = 4, 0.4, 100_000_000
_LARGEST_BRANCHING = MOST_COPIES * MOST_DEPTH + 3  # A batch exceeds its size by at most so many rows.


class Replay:
    """Its rounds lie one after another in arrays that have room for more."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self._edges = np.zeros(1, np.int64)

    def keep(self, experience: Experience, rounds: int) -> None:
        """It keeps a share of all `rounds`, so the first play is soon forgotten and rare events are not."""
        new, size = experience.plain(), len(experience.rows)
        room = min(_FEWEST_ROUNDS + _KEPT_SHARE * rounds, _MOST_BYTES // sum(array.nbytes for array in new))
        self._edges = self._edges[-max(int(room), 1) :]
        if not self._arrays or self._edges[-1] + size > len(self._arrays[0]):
            kept = self._kept() or [array[:0] for array in new]
            # Fresh memory costs more to touch than the rows do to copy, so the arrays seldom grow.
            if not self._arrays or 3 * (len(kept[0]) + size) > 2 * len(self._arrays[0]):
                self._arrays = [np.empty((2 * (len(one) + size), *one.shape[1:]), one.dtype) for one in kept]
            for array, earlier in zip(self._arrays, kept, strict=True):
                array[: len(earlier)] = earlier
            self._edges = self._edges - self._edges[0]
        self._edges = np.append(self._edges, self._edges[-1] + size)
        for array, added in zip(self._arrays, new, strict=True):
            array[self._edges[-2] : self._edges[-1]] = added

    def _kept(self) -> list[np.ndarray]:
        return [array[self._edges[0] : self._edges[-1]] for array in self._arrays]

    def draw(self, rows: int, length: int, seed: int) -> Experience:
        """About so many `rows`, in random stretches of `length` real steps with their copies."""
        kept = Experience.of(*self._kept())
        chosen, records = np.empty((2, rows + _LARGEST_BRANCHING), np.int64)
        count = _choose(kept.rows, rows, length, seed, chosen, records.view(kept.rows.dtype))
        return Experience.of(records[:count], *(array.take(chosen[:count], axis=0) for array in kept[1:]))

    def sample_states(self, most: int, rng: np.random.Generator) -> Singles:
        """The features of some real states, from the newer half."""
        kept = Experience.of(*self._kept())
        states = (states := kept.states)[len(states) // 2 :]
        return kept.features[rng.choice(states, min(most, len(states)), replace=False)]

    def state(self) -> Arrays:
        return dict(zip(Experience._fields, self._kept(), strict=False)) | {
            "edges": self._edges - self._edges[0]
        }

    def restore(self, arrays: Arrays) -> None:
        self._arrays = [arrays[name] for name in Experience._fields if name in arrays]
        self._edges = arrays.get("edges", self._edges)


@compiled
def _choose(rows: Records, size: int, length: int, seed: int, chosen: Indexes, out: Records) -> int:
    """Each stretch ends in a real row that is there only for its value. Returns how many rows there are."""
    count = 0
    while count < size:
        at, steps = int(unit(seed, count) * len(rows)), 0
        while rows[at].kind != REAL:
            at += 1
        while True:
            chosen[count], out[count], count = at, rows[at], count + 1
            if rows[at].kind == REAL and (steps == length or count >= size or at + 1 == len(rows)):
                last = out[count - 1]
                last.went, last.trials, last.depth, last.advised = ENDED, 0, 0, 0
                break
            at, steps = at + 1, steps + (rows[at].kind == REAL)
    return count
