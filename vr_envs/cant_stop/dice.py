"""Tables about four dice. A set of columns is a mask with bit c - 2 for column c."""

import itertools
from collections import Counter

import numpy as np

COLUMNS = 11
ALL_COLUMNS = 2**COLUMNS - 1
ORDERED_ROLLS = 6**4
HEIGHTS = np.array([3, 5, 7, 9, 11, 13, 11, 9, 7, 5, 3])

# A step as a percentage of its column, whole so that rolls rank alike on every machine.
STEP_WORTH = np.round(100 / HEIGHTS).astype(np.int64)

_COUNTS = Counter(tuple(sorted(faces)) for faces in itertools.product(range(1, 7), repeat=4))

ROLLS = sorted(_COUNTS)
"""The 126 different rolls."""

PAIRINGS = (
    np.array(
        [[sorted((a + b, c + d)), sorted((a + c, b + d)), sorted((a + d, b + c))] for a, b, c, d in ROLLS]
    )
    - 2
)
"""(rolls, 3, 2): the columns of each way to pair the dice, the lower first."""


# A pairing's sums add up to the same total, so two pairings are equal or share no column.
DISTINCT_PAIRINGS = np.array(
    [
        [(COLUMNS, COLUMNS) if pair in roll[:place] else pair for place, pair in enumerate(roll)]
        for roll in PAIRINGS.tolist()
    ],
    np.uint8,
)
"""The same, with a repeat replaced by a column that is never usable."""


def _rank_rolls() -> tuple[np.ndarray, ...]:
    weights = np.array([_COUNTS[roll] for roll in ROLLS])
    usable = (np.arange(ALL_COLUMNS + 1)[:, None] >> np.arange(COLUMNS)) & 1
    worth = (usable * STEP_WORTH)[:, PAIRINGS].sum(axis=3).max(axis=2)
    order = np.argsort(worth, axis=1, kind="stable")
    ends = np.full((ALL_COLUMNS + 1, 128), ORDERED_ROLLS, np.int16)
    ends[:, : len(ROLLS)] = np.cumsum(weights[order], axis=1)
    return order.astype(np.uint8), ends, (worth == 0) @ weights, worth @ weights / ORDERED_ROLLS


# For each set of usable columns: the rolls from unlucky to lucky, as in Veness et al.; where each one's
# share of the 1296 ranks ends; how many of those are busts; and the mean worth of the best pairing.
RANKED_ROLLS, RANK_ENDS, BUSTS, MEAN_WORTH = _rank_rolls()

RANKS_A_WORD = 54


def _pack_ends() -> np.ndarray:
    ends = np.zeros((ALL_COLUMNS + 1, ORDERED_ROLLS + 1), bool)
    np.put_along_axis(ends, RANK_ENDS, True, axis=1)
    bits = np.zeros((ALL_COLUMNS + 1, ORDERED_ROLLS // RANKS_A_WORD, 64), bool)
    bits[..., :RANKS_A_WORD] = ends[:, :-1].reshape(len(ends), -1, RANKS_A_WORD)
    words, counts = np.packbits(bits, axis=2, bitorder="little").view("<i8")[..., 0], bits.sum(axis=2)
    return words | (counts.cumsum(axis=1) - counts) << RANKS_A_WORD


PACKED_ENDS = _pack_ends()
"""`RANK_ENDS` as a bit for each rank. Above its own ranks, a word counts the ends in earlier words."""
