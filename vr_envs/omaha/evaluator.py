"""The hand evaluator's checked entry from Python."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vr_envs.jit import compiled, inlined
from vr_envs.omaha.cards import BIT_OF, BITS, DECK, HOLE_CARDS, parse_cards, require_distinct
from vr_envs.omaha.ranking import high_rank, low_rank
from vr_envs.support.checks import InputError

_BOARD_SIZES = (3, 4, 5)
_ALL_GOOD = -1


@compiled
def _rank(hand: int, board: int) -> tuple[int, int]:
    return high_rank(hand, board), low_rank(hand, board)


def rank_hand(hand: Any, board: Any) -> tuple[int, int]:
    """The best high and low hands from exactly two of four hole cards and three of the board.

    Cards are names such as "As" and "Td", in a list or one string, or the numbers 4 * rank + suit, from 0
    for "2c" to 51 for "As". The board has three to five.

    Returns:
        The high rank, from 1 to 7462 for a royal flush, and the low rank, from 1 for 8-7-6-5-4 to 56 for
        5-4-3-2-A, or 0 without a low. The larger rank wins.
    """
    try:  # The usual call, at a tenth of the cost of the checks below.
        (a, b, c, d), (e, f, g, h, i) = hand, board
        held = BIT_OF[a] | BIT_OF[b] | BIT_OF[c] | BIT_OF[d]
        shown = BIT_OF[e] | BIT_OF[f] | BIT_OF[g] | BIT_OF[h] | BIT_OF[i]
        if (held | shown).bit_count() == 9:
            return _rank(held, shown)
    except (KeyError, TypeError, ValueError):
        pass
    hole, common = parse_cards("hand", hand, (HOLE_CARDS,)), parse_cards("board", board, _BOARD_SIZES)
    require_distinct("hand and board", hole + common)
    return _rank(sum(hole), sum(common))


@inlined
def _gather(cards: NDArray[np.int64], row: int) -> int:
    """A row as a set, or 0 if it has a repeat or something that is no card."""
    found = 0
    for column in range(cards.shape[1]):
        card = cards[row, column]
        if not 0 <= card < DECK or found & BITS[card]:
            return 0
        found |= BITS[card]
    return found


@compiled
def _rank_rows(hands: NDArray[np.int64], boards: NDArray[np.int64], ranks: NDArray[np.int64]) -> int:
    """Returns the first bad row."""
    for row in range(len(hands)):
        hand, board = _gather(hands, row), _gather(boards, row)
        if hand == 0 or board == 0 or hand & board:
            return row
        ranks[0, row], ranks[1, row] = _rank(hand, board)
    return _ALL_GOOD


def _check_rows(name: str, cards: ArrayLike, widths: tuple[int, ...]) -> NDArray[np.int64]:
    wanted = f"{name} must be an array of card numbers with {' or '.join(map(str, widths))} in a row"
    try:
        rows = np.asarray(cards)
    except ValueError:
        raise InputError(f"{wanted}, but its rows differ in length") from None
    if rows.dtype.kind not in "iu" or rows.ndim != 2 or rows.shape[1] not in widths:
        raise InputError(f"{wanted}, not one of {rows.dtype} with shape {rows.shape}")
    return np.ascontiguousarray(rows, np.int64)


def rank_hands(hands: ArrayLike, boards: ArrayLike) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """`rank_hand` for each row of card numbers: shapes (n, 4) and (n, 3 to 5) give n highs and n lows."""
    held, shown = _check_rows("hands", hands, (HOLE_CARDS,)), _check_rows("boards", boards, _BOARD_SIZES)
    if len(held) != len(shown):
        raise InputError(f"hands and boards must have as many rows, not {len(held)} and {len(shown)}")
    ranks = np.empty((2, len(held)), np.int64)
    row = _rank_rows(held, shown, ranks)
    if row != _ALL_GOOD:
        found = f"row {row} is {held[row].tolist()} and {shown[row].tolist()}"
        raise InputError(f"hands and boards must hold different cards from 0 to 51, but {found}")
    return ranks[0], ranks[1]
