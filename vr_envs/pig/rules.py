"""The rules of Pig. They avoid branches, because a processor cannot predict dice."""

import numpy as np

from vr_envs.core.chance import Chance, below_if, fold
from vr_envs.core.compiling import compiled, inlined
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
from vr_envs.core.intrinsics import ones_if, signed

ROLL, STOP = 0, 1
OBSERVATION_LIMIT = 10.0
NO_GOAL = 2**62
_BANKED_SHARE = 0.7  # Roughly how much of a turn total ends up in the score.

STATE = np.dtype(
    [
        ("players", np.int64),
        ("dice", np.uint32),  # Unsigned indexes need no check for Python's negative ones.
        ("player", np.uint32),
        ("turns", np.int64),  # All players' together.
        ("last_turn", np.int64),  # A win brings it forward.
        ("goal", np.int64),
        ("turn", np.int64),  # Counts every player's turns.
        ("rolls", np.int64),  # In this turn. With `turn`, the address of the next roll.
        ("turn_total", np.int64),
        # The mover's first, then in order of play. With constant indexes a playout can stay in registers.
        ("scores", np.int64, MAX_PLAYERS),
    ]
)

# What each roll adds, from unlucky to lucky, by the number of dice. Rolls that show a 1 come first and
# add nothing; with two dice the very first is the double 1.
GAINS = np.zeros((3, 36), np.int64)
GAINS[1, 1:6] = range(2, 7)
GAINS[2, 11:] = sorted(first + second for first in range(2, 7) for second in range(2, 7))
OUTCOMES = np.array([0, 6, 36])
BUSTS = np.array([0, 1, 11])
WIPE_OUTS = np.array([0, 0, 1])
CHANCES = np.array([0, 1 / 6, 1 / 36])
GAIN_SUMS = GAINS.sum(axis=1)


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
def _pass_scores(state: Record, score: int, turn_over: int) -> None:
    """Store the mover's score; if the turn is over, at the back of the queue."""
    scores = state.scores
    if state.players == 2:
        swap = (score ^ scores[1]) & turn_over
        scores[0], scores[1] = score ^ swap, scores[1] ^ swap
    elif state.players > 2 and turn_over:
        for place in range(MAX_PLAYERS - 1):
            scores[place] = score if place == state.players - 1 else scores[place + 1]
        scores[MAX_PLAYERS - 1] = score
    else:
        scores[0] = score


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    """`table[turn]` weighs that turn's luck in the stake variate."""
    dice, player, at_stake = state.dice, state.player, state.turn_total
    score = state.scores[0]
    rolling = ones_if(action == ROLL)
    roll = np.uint64(below_if(chance, rolling, OUTCOMES[dice], state.turn, state.rolls, 0))
    goes_on = rolling & ~ones_if(roll < np.uint64(BUSTS[dice]))
    wiped_out = rolling & ones_if(roll < np.uint64(WIPE_OUTS[dice]))
    new_score = (score & ~wiped_out) + (at_stake & ~rolling)
    new_total = (at_stake + GAINS[dice, roll]) & goes_on

    if outcome.variate == EVENT:
        add_luck(outcome, player, (((OUTCOMES[dice] & ~goes_on) - BUSTS[dice]) & rolling) * CHANCES[dice])
    elif outcome.variate == STAKE:
        # Each change less its expectation, in units of one outcome's chance.
        score_luck = (new_score - score) * OUTCOMES[dice] + WIPE_OUTS[dice] * score
        total_luck = (new_total - at_stake) * OUTCOMES[dice] + BUSTS[dice] * at_stake - GAIN_SUMS[dice]
        luck = (score_luck & rolling) + _BANKED_SHARE * (total_luck & rolling)
        add_luck(outcome, player, luck * CHANCES[dice] * table[state.turn])

    _pass_scores(state, new_score, ~goes_on)
    state.turn_total = new_total
    state.rolls = (state.rolls + 1) & goes_on
    state.turn = state.turn + 1 + goes_on
    next_player = player + 1 + goes_on
    state.player = next_player & ones_if(next_player != state.players)
    if state.players == 1:
        pay(outcome, 0, new_score - score)
    elif new_score >= state.goal:
        state.last_turn = state.turn - 1
        pay_winners(outcome, state.players, 1 << signed(player))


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
