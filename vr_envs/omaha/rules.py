"""A hand of Omaha Hi-Lo: dealing, the showdown, and what each player sees.

Hole cards are addressed by their place after the button. Mirrored chance deals the same cards to the same
places and moves the button half way round, so two players exchange both their hands and their seats.
"""

import numpy as np

from vr_envs.core.chance import Chance, below, mix
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Floats, Mask, Observation, Record, pay
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record, unsigned
from vr_envs.omaha.betting import (
    CALL,
    FLOP,
    MOST_BETS,
    MOST_STAKE,
    RIVER,
    STREET_COUNT,
    allows,
    bet,
    owed,
    post_blinds,
)
from vr_envs.omaha.cards import BITS, DECK, HOLE_CARDS, draw_cards
from vr_envs.omaha.ranking import NO_LOW, high_rank, low_rank, pot_share

_BUTTON, _HOLE, _BOARD, _REDEAL = range(4)
_SHOWDOWN = np.dtype([("hands", np.int64, MAX_PLAYERS)])
_RANKS = np.dtype([("high", np.int64, MAX_PLAYERS), ("low", np.int64, MAX_PLAYERS)])
# It is indexed by how many tie, and 0 is for a loser.
_SHARES = np.append(0, 1 / np.arange(1, MAX_PLAYERS + 1))

_STREET_AT = 2 * DECK
_BETTING_AT = _STREET_AT + STREET_COUNT
_SEATS_AT = _BETTING_AT + 4
_SEAT_FEATURES = 3 + STREET_COUNT


def observation_size(players: int) -> int:
    return _SEATS_AT + players * _SEAT_FEATURES


@compiled
def start(state: Record, table: Floats, chance: Chance) -> None:
    mirror, chance.mirror = chance.mirror, 0
    shift = state.players // 2 if mirror else 0
    state.button = (below(chance, state.players, _BUTTON, 0, 0) + shift) % state.players
    gone = 0
    for place in range(state.players):
        hand = draw_cards(chance, HOLE_CARDS, gone, _HOLE, place)
        state.hands[(state.button + place) % state.players] = hand
        gone |= hand
    chance.mirror = mirror
    post_blinds(state)


@inlined
def mover(state: Record) -> int:
    return state.player


@inlined
def legal(state: Record, mask: Mask) -> None:
    for action in range(CALL + 1):
        mask[action] = allows(state, action)


@inlined
def _turn_cards_up(state: Record, chance: Chance) -> None:
    board = state.boards[unsigned(state.street - 1)]
    gone = board | state.hands[0] | state.hands[1]
    for player in range(2, state.players):
        gone |= state.hands[player]
    mirror, chance.mirror = chance.mirror, 0
    count = 3 if state.street == FLOP else 1
    state.boards[state.street] = board | draw_cards(chance, count, gone, _BOARD, state.street)
    chance.mirror = mirror


@compiled
def winnings(state: Record, player: int) -> float:
    """What the player wins in a finished hand, net of its stake."""
    share = 0.0 if state.folded[player] else 1.0
    if share > 0 and state.live > 1:
        shown = scratch_record(_SHOWDOWN)
        for rival in range(MAX_PLAYERS):
            shown.hands[rival] = 0 if state.folded[rival] else state.hands[rival]
        share = pot_share(state.hands[player], shown.hands, state.boards[RIVER])
    return share * state.pot - state.stakes[player]


@inlined
def advance(state: Record, action: int, chance: Chance) -> None:
    street = state.street
    bet(state, action)
    if state.street != street:
        _turn_cards_up(state, chance)


@compiled
def _settle(state: Record, outcome: Record) -> None:
    """Pay each player's `winnings`, ranking each hand once."""
    ranks, board = scratch_record(_RANKS), state.boards[RIVER]
    best_high = best_low = high_ties = low_ties = 0
    for player in range(state.players):
        if not state.folded[player]:
            hand, contested = state.hands[player], state.live > 1
            ranks.high[player] = high_rank(hand, board) if contested else 1
            ranks.low[player] = low_rank(hand, board) if contested else NO_LOW
            best_high, best_low = max(best_high, ranks.high[player]), max(best_low, ranks.low[player])
    any_low = best_low != NO_LOW
    for player in range(state.players):
        high_ties += ranks.high[player] == best_high
        low_ties += ranks.low[player] == best_low
    for player in range(state.players):
        high, low = ranks.high[player] == best_high, any_low & (ranks.low[player] == best_low)
        share = _SHARES[unsigned(high_ties * high)] + _SHARES[unsigned(low_ties * low)]
        pay(outcome, player, share * _SHARES[unsigned(1 + any_low)] * state.pot - state.stakes[player])


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    advance(state, action, chance)
    if state.player == GAME_OVER:
        _settle(state, outcome)


@compiled
def observe(state: Record, player: int, out: Observation) -> None:
    for card in range(DECK):
        out[card] = state.hands[player] & BITS[card] != 0
        out[DECK + card] = state.boards[state.street] & BITS[card] != 0
    out[_STREET_AT + state.street] = 1
    out[_BETTING_AT] = state.player == player
    out[_BETTING_AT + 1] = state.pot / (MOST_STAKE * state.players)
    out[_BETTING_AT + 2] = 0 if state.folded[player] else owed(state, player) / (2 * MOST_BETS)
    out[_BETTING_AT + 3] = state.bets / MOST_BETS
    for offset in range(state.players):
        seat, at = (player + offset) % state.players, _SEATS_AT + offset * _SEAT_FEATURES
        out[at] = seat == state.button
        out[at + 1] = state.folded[seat]
        out[at + 2] = state.stakes[seat] / MOST_STAKE
        for street in range(STREET_COUNT):
            out[at + 3 + street] = state.raises[seat, street] / MOST_BETS


@inlined
def key(state: Record) -> int:
    digest = mix(mix(state.digest, state.player), state.hands[state.player])
    for street in range(FLOP, state.street + 1):
        digest = mix(digest, state.boards[street])
    return digest


@compiled
def redeal(state: Record, viewer: int, chance: Chance) -> None:
    gone = state.hands[viewer] | state.boards[state.street]
    for player in range(state.players):
        if player != viewer:
            state.hands[player] = draw_cards(chance, HOLE_CARDS, gone, _REDEAL, player)
            gone |= state.hands[player]
