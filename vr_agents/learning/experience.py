"""What the collector writes: real states, and for some of them copies that tried other actions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.frame import Floats, Mask, Records

Singles = NDArray[np.float32]

REAL, COPY, AFTERSTATE, UNUSED = range(4)  # A copy that ends early leaves rows unused.
ENDED, GREEDY, EXPLORED = range(3)  # How a real episode went on from a row, as far as it is recorded.

# A real row is followed by `trials * depth` rows of its copies, one copy after another, and then perhaps by
# its afterstate. A row that ends an episode has the mover `GAME_OVER`, and no features.
ROW = np.dtype(
    [
        *((name, np.int8) for name in ("kind", "mover", "went", "advised")),
        ("trials", np.int8),  # The first is the greedy action.
        ("depth", np.int8),  # With 0, the trials were valued at once, in `outcomes`.
        ("taken", np.int8),  # The trial that the real episode took, or -1.
        ("by_value", np.int8),  # Whether the greedy action was chosen by those outcomes.
    ]
)


class Experience(NamedTuple):
    """Several are joined by concatenating their arrays."""

    rows: Records
    features: Singles  # (rows, numbers)
    rewards: Singles  # (rows, seats), of the step that led there
    advice: Floats  # (rows, parts): the rule's action, where `advised`. With no rule it has no columns.
    masks: Mask  # With no rule it has no columns either.
    actions: Floats  # (trials, parts)
    outcomes: Singles  # (trials, seats)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


def join(parts: list[Experience]) -> Experience:
    if len(parts) == 1:
        return parts[0]
    rows, *rest = zip(*parts, strict=True)
    joined = np.concatenate([one.view(np.int64) for one in rows]).view(ROW)  # Records would copy slowly.
    return Experience(joined, *map(np.concatenate, rest))
