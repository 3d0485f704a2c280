"""The best high and low hands from exactly two hole cards and three of the board. Larger is better."""

import itertools
import math
from typing import Any

import numpy as np

from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import count_ones, signed, trailing_zeros, unsigned
from vr_envs.omaha.cards import ACE, BOARD_CARDS, LANE, RANKS, SUITS, in_suit, lows_of, without_first

CATEGORIES = (
    "high card",
    "pair",
    "two pair",
    "three of a kind",
    "straight",
    "flush",
    "full house",
    "four of a kind",
    "straight flush",
)
HIGH_CARD, PAIR, TWO_PAIR, TRIPS, STRAIGHT, FLUSH, FULL_HOUSE, QUADS, STRAIGHT_FLUSH = range(9)
NO_LOW = 0

_BY_SHAPE = {(2, 1): PAIR, (2, 2): TWO_PAIR, (3, 1): TRIPS, (3, 2): FULL_HOUSE, (4, 1): QUADS}


def _order(ranks: tuple[int, ...], suited: bool) -> tuple[int, ...]:
    """What five ascending ranks are compared by: their category, then the ranks that break ties."""
    counts, ordered = zip(*sorted({(ranks.count(rank), rank) for rank in ranks}, reverse=True), strict=True)
    if len(ordered) < 5:
        return _BY_SHAPE[counts[:2]], *ordered
    if ranks[4] - ranks[0] == 4 or ranks == (0, 1, 2, 3, ACE):
        return STRAIGHT_FLUSH if suited else STRAIGHT, ranks[4] if ranks[4] - ranks[0] == 4 else ranks[3]
    return FLUSH if suited else HIGH_CARD, *ordered


def _multisets(size: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(RANKS), size))


def _index_in_any_order(size: int) -> Any:
    index = np.zeros((RANKS,) * size, np.uint16)
    for axes in itertools.permutations(np.array(_multisets(size)).T):
        index[axes] = np.arange(len(axes[0]))
    return index


def _high_tables() -> tuple[Any, Any, Any]:
    """Each rank's category; unsuited ranks by three ranks and two; flushes' ranks by their bits."""
    hands = [(ranks, False) for ranks in _multisets(5) if ranks[0] != ranks[4]]
    hands += [(ranks, True) for ranks in itertools.combinations(range(RANKS), 5)]
    ordered = sorted((_order(*hand), *hand) for hand in hands)
    unsuited, flushes = np.zeros((RANKS,) * 5, np.uint16), np.zeros(2**RANKS, np.uint16)
    for value, (_, ranks, suited) in enumerate(ordered, 1):
        if suited:
            flushes[sum(1 << rank for rank in ranks)] = value
        else:
            unsuited[ranks] = value
    fives = np.sort([three + two for three in _multisets(3) for two in _multisets(2)])
    categories = np.array([HIGH_CARD] + [order[0] for order, _, _ in ordered], np.int8)
    return categories, unsuited[tuple(fives.T)].reshape(len(_multisets(3)), -1), flushes


def _low_table() -> Any:
    """It is indexed by the low ranks of the board and of the hand."""
    table, sets = np.zeros((256, 256), np.uint8), np.arange(256)
    # As sets of bits, a worse low is a larger number. Better ones come later and overwrite it.
    for value, five in enumerate([bits for bits in range(255, 0, -1) if bits.bit_count() == 5], 1):
        for two in (bits for bits in range(five) if bits & five == bits and bits.bit_count() == 2):
            table[np.ix_(sets & (five - two) == five - two, sets & two == two)] = value
    return table


CATEGORY_OF, _UNSUITED, _FLUSHES = _high_tables()
_TWO, _THREE = _index_in_any_order(2), _index_in_any_order(3)
LOWS = _low_table()
COUNT = np.array([bits.bit_count() for bits in range(2**RANKS)], np.int8)


def _highest(count: int) -> Any:
    """Each set of ranks, without all but its highest."""
    sets = np.arange(2**RANKS, dtype=np.uint16)
    for _ in range(RANKS):
        sets = np.where(COUNT[sets] > count, sets & (sets - 1), sets)
    return sets


_HIGHEST_TWO, _HIGHEST_THREE = _highest(2), _highest(3)
# Each three of the board's ranks lie here in a word, those of its first cards first.
_TRIPLES = 4 * np.array(sorted(itertools.combinations(range(BOARD_CARDS), 3), key=max))
# Each has a bit.
_TRIPLES_AMONG = np.array([2 ** math.comb(cards, 3) - 1 for cards in range(BOARD_CARDS + 1)])


@inlined
def first_rank(cards: int) -> Any:
    return unsigned(trailing_zeros(cards) & (LANE - 1))


@inlined
def _best_flush(held: int, shown: int) -> int:
    """It takes the ranks of one suit. Unless they hold a straight, the highest cards are best."""
    ranks = (held | shown) << 1 | (held | shown) >> ACE
    if not ranks & ranks >> 1 & ranks >> 2 & ranks >> 3 & ranks >> 4:
        return signed(_FLUSHES[_HIGHEST_TWO[held] | _HIGHEST_THREE[shown]])
    best, two = 0, held
    while two:
        if COUNT[two] == 2:
            three = shown
            while three:
                if COUNT[three] == 3:
                    best = max(best, signed(_FLUSHES[two | three]))
                three = (three - 1) & shown
        two = (two - 1) & held
    return best


@compiled
def high_rank(hand: int, board: int) -> int:
    """It runs from 1 to 7462, for four hole cards and a board of three to five."""
    second = without_first(hand)
    third = without_first(second)
    a, b, c, d = first_rank(hand), first_rank(second), first_rank(third), first_rank(without_first(third))
    twos = (_TWO[a, b], _TWO[a, c], _TWO[a, d], _TWO[b, c], _TWO[b, d], _TWO[c, d])
    best, shown, left = 0, 0, board
    for place in range(BOARD_CARDS):  # The ranks, four bits each.
        shown, left = shown | (trailing_zeros(left) & (LANE - 1)) << 4 * place, without_first(left)
    waiting = _TRIPLES_AMONG[count_ones(board)]
    while waiting:  # The compiler would vectorise a `for`, which is slower here.
        index, waiting = unsigned(trailing_zeros(waiting)), without_first(waiting)
        x, y, z = _TRIPLES[index, 0], _TRIPLES[index, 1], _TRIPLES[index, 2]
        three = _THREE[unsigned(shown >> x & 15), unsigned(shown >> y & 15), unsigned(shown >> z & 15)]
        low = max(_UNSUITED[three, twos[0]], _UNSUITED[three, twos[1]], _UNSUITED[three, twos[2]])
        high = max(_UNSUITED[three, twos[3]], _UNSUITED[three, twos[4]], _UNSUITED[three, twos[5]])
        best = max(best, signed(max(low, high)))
    for suit in range(SUITS):
        held, shown = in_suit(hand, suit), in_suit(board, suit)
        if (COUNT[held] >= 2) & (COUNT[shown] >= 3):
            best = max(best, _best_flush(held, shown))
    return best


@inlined
def low_rank(hand: int, board: int) -> int:
    """It runs from 1 for 8-7-6-5-4 to 56 for 5-4-3-2-A, or is `NO_LOW`."""
    return signed(LOWS[unsigned(lows_of(board)), unsigned(lows_of(hand))])


@compiled
def pot_share(hand: int, rivals: Any, board: int) -> float:
    """What `hand` takes of the pot at a showdown against the hands in `rivals`, where 0 is no hand."""
    high, low = high_rank(hand, board), low_rank(hand, board)
    wins_high, wins_low, any_low = True, low != NO_LOW, low != NO_LOW
    high_ties = low_ties = 1
    for rival in rivals:
        if rival != 0 and rival != hand:
            rival_high, rival_low = high_rank(rival, board), low_rank(rival, board)
            wins_high &= high >= rival_high
            wins_low &= low >= rival_low
            any_low |= rival_low != NO_LOW
            high_ties += high == rival_high
            low_ties += low == rival_low
    return (wins_high / high_ties + wins_low / low_ties) / (1 + any_low)
