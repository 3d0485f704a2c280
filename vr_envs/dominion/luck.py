"""Control variates on the coins that a draw brings, with exact expectations."""

import math

import numpy as np

from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats, Record
from vr_envs.dominion.effects import DISCARD, HAND
from vr_envs.dominion.tables import COINS, COPPER, GOLD, SILVER
from vr_envs.dominion.zones import CARD_BITS, MOST_CARDS, OWNER_KNOWS, size_of
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import LANES, count_ones, places_below, record_at, signed

LONGEST_DRAW = 8
"""Longer draws, which only Cellar makes, add no luck."""

_CHOOSE = np.array([[math.comb(n, k) for k in range(LONGEST_DRAW + 1)] for n in range(MOST_CARDS + 1)], float)

# What a number of coins is worth, by variate. The event, from Veness et al., is reaching eight.
# The stake is roughly what the coins can buy, with a Province as 6.
_WORTH = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 1],
        [0, 0, 0.3, 1.0, 1.2, 1.8, 3.0, 3.0, 6.0],
    ]
)
_ENOUGH = 8

_MEMO, MEMO_WORDS = np.dtype([("key", np.int64), ("mean", np.float64)]), 2**15


@inlined
def coins_in(seat: Record, zone: int) -> int:
    return seat.zones[zone, COPPER] + 2 * seat.zones[zone, SILVER] + 3 * seat.zones[zone, GOLD]


@inlined
def worth(variate: int, coins: int) -> float:
    return _WORTH[variate, min(coins, _ENOUGH)]


@compiled
def _mean_worth(
    variate: int, coins: int, count: int, coppers: int, silvers: int, golds: int, cards: int
) -> float:
    others, total = cards - coppers - silvers - golds, 0.0
    for gold in range(min(count, golds) + 1):
        for silver in range(min(count - gold, silvers) + 1):
            ways, rest = _CHOOSE[golds, gold] * _CHOOSE[silvers, silver], count - gold - silver
            for copper in range(rest + 1):
                value = worth(variate, coins + 3 * gold + 2 * silver + copper)
                total += ways * _CHOOSE[coppers, copper] * _CHOOSE[others, rest - copper] * value
    return total / _CHOOSE[cards, count]


@inlined
def expected_worth(variate: int, seat: Record, coins: int, count: int, table: Floats) -> float:
    """The mean `worth` of `coins`, the hand and `count` more cards, given what their owner knows."""
    coins += coins_in(seat, HAND)
    unseen = signed(seat.deck_size)
    # Known top cards are certain, and so is the whole deck if the draw takes all of it.
    while count > 0 and unseen > 0 and (count >= unseen or seat.deck[unseen - 1] & OWNER_KNOWS):
        unseen, count = unseen - 1, count - 1
        coins += COINS[seat.deck[unseen] & CARD_BITS]
    if count == 0 or coins >= _ENOUGH:
        return worth(variate, coins)
    coppers = silvers = golds = first = 0
    while first < unseen:  # The treasures are the first three cards.
        within = (1 << min(unseen - first, LANES)) - 1
        coppers += count_ones(places_below(seat.deck, first, SILVER) & within)
        silvers += count_ones(places_below(seat.deck, first, GOLD) & within)
        golds += count_ones(places_below(seat.deck, first, GOLD + 1) & within)
        first += LANES
    silvers, golds = silvers - coppers, golds - silvers
    if unseen == 0:  # The rest comes from a reshuffle.
        discard = seat.zones[DISCARD]
        unseen, coppers, silvers, golds = size_of(discard), discard[COPPER], discard[SILVER], discard[GOLD]
        count = min(count, unseen)
    if len(table) < MEMO_WORDS:
        return _mean_worth(variate, coins, count, coppers, silvers, golds, unseen)
    key = variate << 48 | coins << 44 | count << 40 | coppers << 30 | silvers << 20 | golds << 10 | unseen
    memo = record_at(table, len(table) - MEMO_WORDS + (mix(key, 0) & (MEMO_WORDS - 2)), _MEMO)
    if memo.key != key:
        memo.key, memo.mean = key, _mean_worth(variate, coins, count, coppers, silvers, golds, unseen)
    return memo.mean
