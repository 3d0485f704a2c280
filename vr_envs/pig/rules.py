"""The rules of Pig. They avoid branches, because a processor cannot predict dice."""

from collections.abc import Callable

import numpy as np

from vr_envs.core.chance import Chance, draw_if, fold, scale_draw
from vr_envs.core.frame import (
    EVENT,
    GAME_OVER,
    MAX_PLAYERS,
    STAKE,
    Floats,
    Mask,
    Observation,
    Record,
    add_luck,
    pay,
    pay_winners,
)
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import ones_if, signed, unsigned

ROLL, STOP = 0, 1
OBSERVATION_LIMIT = 10.0
NO_GOAL = 2**62
_BANKED_SHARE = 0.7  # Roughly how much of a turn total ends up in the score.

STATE = np.dtype(
    [
        ("players", np.int64),
        ("dice", np.int64),
        ("turns", np.int64),  # It counts all players' together.
        ("last_turn", np.int64),  # A win brings it forward.
        ("goal", np.int64),
        ("turn", np.int64),  # Counts every player's turns.
        ("rolls", np.int64),  # It counts within this turn, and with `turn` addresses the next roll.
        ("turn_total", np.int64),
        ("player", np.uint32),  # An unsigned index needs no check for Python's negative ones.
        # The mover's first, then in order of play. A constant index is quicker to read.
        ("scores", np.int64, MAX_PLAYERS),
    ],
    align=True,
)

# What each roll adds, from unlucky to lucky, by the number of dice. Rolls that show a 1 come first and
# add nothing; with two dice the very first is the double 1.
GAINS = np.zeros((3, 36), np.int64)
GAINS[1, 1:6] = range(2, 7)
GAINS[2, 11:] = sorted(first + second for first in range(2, 7) for second in range(2, 7))
OUTCOMES = np.array([0, 6, 36])
BUSTS = np.array([0, 1, 11])
WIPE_OUTS = np.array([0, 0, 1])
# The lowest 64-bit draw that gives a better roll.
_BUST_BITS, _WIPE_OUT_BITS = (
    np.array(
        [
            -(-int(count) * 2**64 // max(int(outcomes), 1))
            for count, outcomes in zip(counts, OUTCOMES, strict=True)
        ],
        np.uint64,
    )
    for counts in (BUSTS, WIPE_OUTS)
)

# The same by row, which is 36 * dice + the roll, or 0 for a stop; and each effect less its expectation.
_ROW_GAINS = GAINS.ravel()
_IS_PLAYER = np.eye(2)
_ROLLS = np.arange(36)
_BUST_LUCK, _WIPE_OUT_LUCK, _GAIN_LUCK = (
    (effect - effect.sum(axis=1, keepdims=True) / np.maximum(OUTCOMES, 1)[:, None]).ravel()
    for effect in (BUSTS[:, None] > _ROLLS, WIPE_OUTS[:, None] > _ROLLS, _BANKED_SHARE * GAINS)
)


@inlined
def start(state: Record, table: Floats, chance: Chance) -> None:
    """Everything starts at zero."""


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.turn > state.last_turn else state.player


@inlined
def may_roll(state: Record) -> bool:
    return state.scores[0] + state.turn_total < state.goal


@inlined
def legal(state: Record, mask: Mask) -> None:
    mask[ROLL] = may_roll(state)
    mask[STOP] = 1


@inlined
def _pass_scores(state: Record, players: int, score: int, turn_over: int) -> None:
    """Store the mover's score; if the turn is over, at the back of the queue."""
    scores = state.scores
    if players == 2:
        swap = (score ^ scores[1]) & turn_over
        scores[0], scores[1] = score ^ swap, scores[1] ^ swap
    elif players > 2 and turn_over:
        for place in range(players - 1):
            scores[place] = scores[place + 1]
        scores[players - 1] = score
    else:
        scores[0] = score


@inlined
def _step(
    state: Record, players: int, dice: int, action: int, table: Floats, chance: Chance, outcome: Record
) -> None:
    """`table[turn]` weighs that turn's luck in the stake variate."""
    player, at_stake, score = signed(state.player) if players > 1 else 0, state.turn_total, state.scores[0]
    rolling = action - STOP  # It is all ones for a roll.
    bits = draw_if(chance, rolling, state.turn, state.rolls, 0)
    # Comparing the bits themselves keeps a multiplication off the path to the next roll's address.
    goes_on = rolling & ~ones_if(bits < _BUST_BITS[dice])
    wiped_out = rolling & ones_if(bits < _WIPE_OUT_BITS[dice]) if dice > 1 else 0
    new_score = (score & ~wiped_out) + (at_stake & ~rolling)
    row = unsigned((36 * dice + scale_draw(bits, OUTCOMES[dice])) & rolling)
    new_total = (at_stake + _ROW_GAINS[row]) & goes_on

    if outcome.variate == STAKE:
        luck = _GAIN_LUCK[row] - _BUST_LUCK[row] * at_stake * _BANKED_SHARE
        if dice > 1:
            luck = (luck - _WIPE_OUT_LUCK[row] * score) * table[unsigned(state.turn)]
        if players == 2:  # Constant indexes keep both sums in registers.
            add_luck(outcome, 0, luck * _IS_PLAYER[0, unsigned(player)])
            add_luck(outcome, 1, luck * _IS_PLAYER[1, unsigned(player)])
        else:
            add_luck(outcome, player, luck)
    elif outcome.variate == EVENT:
        add_luck(outcome, player, _BUST_LUCK[row])

    _pass_scores(state, players, new_score, ~goes_on)
    state.turn_total = new_total
    state.rolls = (state.rolls + 1) & goes_on
    state.turn = state.turn + 1 + goes_on
    if players == 1:
        pay(outcome, 0, new_score - score)
        return
    next_player = player + 1 + goes_on
    state.player = next_player & (1 if players == 2 else ones_if(next_player != players))
    if new_score >= state.goal:
        state.last_turn = state.turn - 1
        pay_winners(outcome, players, 1 << player)


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    _step(state, state.players, state.dice, action, table, chance, outcome)


def _shortcut(players: int, dice: int) -> tuple[Callable[..., bool], Callable[..., None]]:
    """With these as constants, the whole state stays in registers."""

    @inlined
    def applies(state: Record) -> bool:
        return state.players == players and state.dice == dice

    @inlined
    def quick_step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
        _step(state, players, dice, action, table, chance, outcome)

    return applies, quick_step


SHORTCUTS = (_shortcut(players=1, dice=2), _shortcut(players=2, dice=1))


@inlined
def key(state: Record) -> int:
    digest = fold(state.turn, state.turn_total)
    for player in range(state.players):
        digest = fold(digest, state.scores[player])
    return digest


@compiled
def observe(state: Record, player: int, out: Observation) -> None:
    """The share of turns gone, the turn total, then the scores with the observer's first."""
    turns = state.turns
    score_scale = 10 * turns if state.players == 1 else state.goal
    out[0] = state.turn / turns
    out[1] = min(state.turn_total / 20, OBSERVATION_LIMIT)
    for offset in range(state.players):
        score = state.scores[(player - state.player + offset) % state.players]
        out[2 + offset] = min(score / score_scale, OBSERVATION_LIMIT)
