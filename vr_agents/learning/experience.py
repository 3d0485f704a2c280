"""What the collector writes: real states, and for some of them copies that tried other actions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.frame import Floats, Mask, Records

Singles = NDArray[np.float32]
Indexes = NDArray[np.int64]

UNUSED, REAL, COPY, AFTERSTATE = range(4)  # A copy that stops early leaves rows unused.
ENDED, GREEDY, EXPLORED = range(3)  # How a real episode went on from a row, as far as it is recorded.

# A real row is followed by `trials * depth` rows of its copies: their first steps, then their second, and so
# on. Its afterstate may come after those. A row that ends an episode has the mover `GAME_OVER`.
ROW = np.dtype(
    [
        *((name, np.int8) for name in ("kind", "mover", "went", "advised", "trials", "depth")),
        ("greedy", np.int8),  # The trial of the greedy action.
        # The trial that the real episode took, or -1. In a copy's first row, the first trial that led there.
        ("taken", np.int8),
    ]
)


class Experience(NamedTuple):
    """Its last row is a real one. Several are joined by concatenating their arrays."""

    rows: Records
    features: Singles  # (rows, numbers)
    rewards: Singles  # (rows, seats), of the step that led there
    actions: Floats  # (rows, parts): in a copy's first row what it tried, and where `advised` the rule's
    masks: Mask  # With no rule it has no columns.

    @property
    def steps(self) -> int:
        return int(np.count_nonzero(self.rows["kind"] != UNUSED))

    @property
    def states(self) -> Indexes:
        """The rows of real states and their afterstates."""
        return np.flatnonzero(np.isin(self.rows["kind"], (REAL, AFTERSTATE)) & (self.rows["mover"] >= 0))

    def plain(self) -> list[np.ndarray]:
        """Its arrays, with each record as one word. Records copy slowly, and files cannot hold them."""
        return [self.rows.view(np.int64), *self[1:]]

    @staticmethod
    def of(rows: np.ndarray, *others: np.ndarray) -> "Experience":
        """The inverse of `plain`."""
        return Experience(rows.view(ROW), *others)


def join(parts: list[Experience]) -> Experience:
    return Experience.of(*map(np.concatenate, zip(*(one.plain() for one in parts), strict=True)))
