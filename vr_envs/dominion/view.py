"""What one player knows: its observation, its key, and a new deal of all the rest.

Discard piles and the cards that each player owns are public. Hands and the order of decks are not, except for
cards that have been shown or put on top.
"""

import numpy as np

from vr_envs.core.chance import Chance, fold, mix
from vr_envs.core.frame import Observation, Record
from vr_envs.dominion.effects import DISCARD, HAND, IN_PLAY, LOOKING, SET_ASIDE, SHOWN
from vr_envs.dominion.tables import CARD_COUNT, COSTS, DECISION_COUNT, DECISIONS, NO_CARD
from vr_envs.dominion.zones import ALL_KNOW, CARD_BITS, MOST_CARDS, OWNER_KNOWS, score, shuffle_into, size_of
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record

OBSERVATION_LIMIT = 6.0

_SCALARS, _SEAT_SCALARS = 9, 3
_SHARED_ROWS, _SEAT_ROWS, _TOP_CARDS = 4, 6, 2
_DEAL_SPACE = np.dtype([("counts", np.int8, CARD_COUNT), ("cards", np.uint8, MOST_CARDS)])
_SALTS = np.random.default_rng(0).integers(2**31, size=CARD_COUNT)


def observation_size(players: int) -> int:
    return (
        _SCALARS
        + DECISION_COUNT
        + _SHARED_ROWS * CARD_COUNT
        + players * (_SEAT_SCALARS + _SEAT_ROWS * CARD_COUNT)
    )


@inlined
def _known_depth(seat: Record, is_owner: bool) -> int:
    """How many top cards the viewer can name, before the first that it cannot."""
    depth = 0
    while depth < seat.deck_size and seat.deck[seat.deck_size - 1 - depth] & (
        OWNER_KNOWS if is_owner else ALL_KNOW
    ):
        depth += 1
    return depth


@compiled
def observe(state: Record, player: int, out: Observation) -> None:
    """See docs/envs/dominion.md for the layout."""
    task = state.stack[state.depth - 1]
    out[0] = state.turn / state.turns
    out[1] = state.player == player
    out[2], out[3], out[4], out[5] = (
        state.actions / 2,
        state.buys / 2,
        state.coins / 8,
        state.silver_bonus / 2,
    )
    if not state.over:
        out[6], out[7] = min(max(task.left, 0), 4) / 4, (state.depth - 1) / 4
        out[8] = COSTS[task.choice] / 8 if task.choice != NO_CARD and task.player == player else 0.0
        out[_SCALARS + DECISIONS[task.effect]] = 1.0
    at = _SCALARS + DECISION_COUNT
    for card in range(CARD_COUNT):
        out[at + card] = (state.kingdom >> card) & 1
        out[at + CARD_COUNT + card] = state.supply[card] / 10
        out[at + 2 * CARD_COUNT + card] = state.seats[player].zones[LOOKING, card]
        out[at + 3 * CARD_COUNT + card] = state.seats[state.player].zones[SET_ASIDE, card]
    at += _SHARED_ROWS * CARD_COUNT
    for offset in range(state.players):
        seat = state.seats[(player + offset) % state.players]
        out[at], out[at + 1], out[at + 2] = (
            score(seat) / 40,
            size_of(seat.zones[HAND]) / 5,
            seat.deck_size / 20,
        )
        at += _SEAT_SCALARS
        for index in range(seat.owned):
            out[at + seat.cards[index]] += 0.125
        for card in range(CARD_COUNT):
            out[at + CARD_COUNT + card] = seat.zones[HAND if offset == 0 else SHOWN, card] / 2
            out[at + 2 * CARD_COUNT + card] = seat.zones[DISCARD, card] / 8
            out[at + 3 * CARD_COUNT + card] = seat.zones[IN_PLAY, card] / 2
        for depth in range(min(_known_depth(seat, offset == 0), _TOP_CARDS)):
            out[at + (4 + depth) * CARD_COUNT + (seat.deck[seat.deck_size - 1 - depth] & CARD_BITS)] = 1.0
        at += _SEAT_ROWS * CARD_COUNT
    for index in range(len(out)):
        out[index] = min(max(out[index], -OBSERVATION_LIMIT), OBSERVATION_LIMIT)


@inlined
def _fold_counts(digest: int, counts: Record) -> int:
    total = 0
    for card in range(CARD_COUNT):
        total += counts[card] * _SALTS[card]
    return mix(digest, total)


@compiled
def key(state: Record) -> int:
    digest = fold(fold(fold(fold(state.turn, state.actions), state.buys), state.coins), state.silver_bonus)
    for index in range(state.depth):
        task = state.stack[index]
        digest = fold(fold(fold(digest, task.effect), task.player), task.left)
    digest = _fold_counts(mix(digest, state.options), state.supply)
    viewer = state.stack[state.depth - 1].player
    digest = _fold_counts(digest, state.seats[viewer].zones[LOOKING])
    for player in range(state.players):
        seat = state.seats[player]
        digest = fold(fold(fold(digest, seat.deck_size), seat.owned), seat.points)
        digest = _fold_counts(digest, seat.zones[HAND if player == viewer else SHOWN])
        digest = _fold_counts(_fold_counts(digest, seat.zones[DISCARD]), seat.zones[IN_PLAY])
        for depth in range(_known_depth(seat, player == viewer)):
            digest = fold(digest, seat.deck[seat.deck_size - 1 - depth])
    return digest


@compiled
def redeal(state: Record, viewer: int, chance: Chance) -> None:
    space = scratch_record(_DEAL_SPACE)
    for player in range(state.players):
        seat = state.seats[player]
        known = OWNER_KNOWS if player == viewer else ALL_KNOW
        for card in range(CARD_COUNT):
            space.counts[card] = 0 if player == viewer else seat.zones[HAND, card] - seat.zones[SHOWN, card]
            seat.zones[HAND, card] -= space.counts[card]
        for index in range(seat.deck_size):
            space.counts[seat.deck[index] & CARD_BITS] += not seat.deck[index] & known
        size = shuffle_into(space.cards, space.counts, seat, chance, player, 0)
        for index in range(seat.deck_size):
            if not seat.deck[index] & known:
                size -= 1
                seat.deck[index] = space.cards[size] | (seat.deck[index] & OWNER_KNOWS)
        for index in range(size):
            seat.zones[HAND, space.cards[index]] += 1
