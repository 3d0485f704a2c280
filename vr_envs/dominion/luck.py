"""Control variates on the coins that a draw brings, with exact expectations."""

import math

import numpy as np

from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import Record
from vr_envs.dominion.effects import DISCARD, HAND
from vr_envs.dominion.tables import COINS, COPPER, GOLD, SILVER
from vr_envs.dominion.zones import CARD_BITS, MOST_CARDS, OWNER_KNOWS, size_of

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


@inlined
def coins_in(seat: Record, zone: int) -> int:
    return seat.zones[zone, COPPER] + 2 * seat.zones[zone, SILVER] + 3 * seat.zones[zone, GOLD]


@inlined
def worth(variate: int, coins: int) -> float:
    return _WORTH[variate, min(coins, _ENOUGH)]


@compiled
def expected_worth(variate: int, seat: Record, coins: int, count: int) -> float:
    """The mean `worth` of `coins`, the hand and `count` more cards, given what their owner knows."""
    coins += coins_in(seat, HAND)
    unseen = seat.deck_size
    # Known top cards are certain, and so is the whole deck if the draw takes all of it.
    while count > 0 and unseen > 0 and (count >= unseen or seat.deck[unseen - 1] & OWNER_KNOWS):
        unseen, count = unseen - 1, count - 1
        coins += COINS[seat.deck[unseen] & CARD_BITS]
    if count == 0 or coins >= _ENOUGH:
        return worth(variate, coins)
    coppers = silvers = golds = 0
    for index in range(unseen):
        coppers += seat.deck[index] == COPPER
        silvers += seat.deck[index] == SILVER
        golds += seat.deck[index] == GOLD
    if unseen == 0:  # The rest comes from a reshuffle.
        discard = seat.zones[DISCARD]
        unseen, coppers, silvers, golds = size_of(discard), discard[COPPER], discard[SILVER], discard[GOLD]
        count = min(count, unseen)
    others = unseen - coppers - silvers - golds
    total = 0.0
    for gold in range(min(count, golds) + 1):
        for silver in range(min(count - gold, silvers) + 1):
            ways, rest = _CHOOSE[golds, gold] * _CHOOSE[silvers, silver], count - gold - silver
            for copper in range(rest + 1):
                value = worth(variate, coins + 3 * gold + 2 * silver + copper)
                total += ways * _CHOOSE[coppers, copper] * _CHOOSE[others, rest - copper] * value
    return total / _CHOOSE[unseen, count]
