"""A quick guess at a hand's worth: its share of the pot against one random hand, if nobody folds.

The guess is linear in a few features. benchmarks/fit_strength.py fits each street's weights.
"""

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record, signed
from vr_envs.omaha.cards import ACE, RANKS, SUITS, in_suit, lows_of, ranks_of
from vr_envs.omaha.ranking import CATEGORY_OF, COUNT, FLUSH, FULL_HOUSE, LOWS, high_rank

(
    _ONE,
    _HEIGHT,
    _ACE,
    _DISTINCT,
    _POCKET_PAIR,
    _SUITED,
    _LOW_START,
    _HIGH_WITHIN_CATEGORY,
    _BOARD_PAIRED,
    _UNDER_A_FLUSH,
    _FLUSH_DRAW,
    _LOW,
    _LOW_POSSIBLE,
    _LOW_QUALITY,
    _LOW_DRAW,
    _CATEGORY,  # Each category has a feature from here, for high card to full house or better.
) = range(16)
FEATURES = _CATEGORY + FULL_HOUSE + 1
_SPACE = np.dtype([("features", np.float64, FEATURES)])

# fmt: off
_WEIGHTS = np.array([
    [0.225, 0.099, 0.03, 0.094, 0.129, 0.026, 0.128, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
     0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [0.247, 0.123, 0.004, 0.178, 0.062, 0.008, 0.073, 0.11, -0.097, -0.052, 0.117, 0.084, -0.077,
     0.217, 0.129, -0.287, -0.157, -0.023, 0.15, 0.083, 0.139, 0.342],
    [0.288, 0.179, -0.005, 0.09, 0.066, 0.0, 0.046, 0.123, -0.112, -0.051, 0.071, 0.077, -0.094,
     0.26, 0.1, -0.342, -0.19, -0.018, 0.152, 0.122, 0.189, 0.374],
    [0.341, 0.193, -0.003, 0.023, 0.069, -0.001, 0.02, 0.147, -0.106, -0.072, -0.002, 0.067, -0.147,
     0.302, -0.034, -0.407, -0.248, -0.011, 0.151, 0.203, 0.243, 0.409],
])
# fmt: on

_FIRST_OF = np.searchsorted(CATEGORY_OF, np.arange(CATEGORY_OF.max() + 2))
_RANK_SUMS = np.array([sum(r for r in range(RANKS) if bits >> r & 1) for bits in range(2**RANKS)], np.int8)


def _low_start(lows: int) -> float:
    """1 for an ace and a two, less for higher cards, and 0 without two low ranks."""
    held = [rank for rank in range(8) if lows >> rank & 1]
    return (21 - held[0] - held[1]) / 20 if len(held) >= 2 else 0.0


_LOW_STARTS = np.array([_low_start(lows) for lows in range(256)])


@inlined
def _paired_ranks(cards: int) -> int:
    clubs = in_suit(cards, 0)
    diamonds = in_suit(cards, 1)
    hearts = in_suit(cards, 2)
    spades = in_suit(cards, 3)
    return (clubs & diamonds) | (hearts & spades) | ((clubs | diamonds) & (hearts | spades))


@inlined
def write_features(hand: int, board: int, out: Floats) -> None:
    """`board` may be empty."""
    for feature in range(FEATURES):
        out[feature] = 0.0
    ranks, pairs, lows = ranks_of(hand), _paired_ranks(hand), lows_of(hand)
    out[_ONE] = 1.0
    out[_HEIGHT] = _RANK_SUMS[ranks] / 40
    out[_ACE] = ranks >> ACE
    out[_DISTINCT] = COUNT[ranks] / 4
    out[_POCKET_PAIR] = _RANK_SUMS[pairs] / ACE
    out[_LOW_START] = _LOW_STARTS[lows]
    most_suited = 0
    for suit in range(SUITS):
        suited, shown = COUNT[in_suit(hand, suit)] >= 2, signed(COUNT[in_suit(board, suit)])
        out[_SUITED] += suited
        out[_FLUSH_DRAW] += suited & (shown == 2)
        most_suited = max(most_suited, shown)
    if board == 0:
        return
    high, board_lows = high_rank(hand, board), lows_of(board)
    category = signed(CATEGORY_OF[high])
    first = _FIRST_OF[category]
    out[_CATEGORY + min(category, FULL_HOUSE)] = 1.0
    out[_HIGH_WITHIN_CATEGORY] = (high - first) / (_FIRST_OF[category + 1] - first)
    out[_BOARD_PAIRED] = _paired_ranks(board) != 0
    out[_UNDER_A_FLUSH] = (most_suited >= 3) & (category < FLUSH)
    low, best_low = signed(LOWS[board_lows, lows]), signed(LOWS[board_lows, 255])
    out[_LOW] = low > 0
    out[_LOW_POSSIBLE] = best_low > 0
    out[_LOW_QUALITY] = low / max(best_low, 1)
    out[_LOW_DRAW] = ((low == 0) & (COUNT[board_lows] >= 2)) * _LOW_STARTS[lows & ~board_lows]


@compiled
def hand_strength(hand: int, board: int, street: int) -> float:
    """It runs from 0 to 1."""
    features = scratch_record(_SPACE).features
    write_features(hand, board, features)
    total = 0.0
    for feature in range(FEATURES):
        total += _WEIGHTS[street, feature] * features[feature]
    return min(max(total, 0.0), 1.0)
