"""Ludo's named policies."""

import itertools

import numpy as np

from vr_envs.core.chance import Chance, below
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import local_copy, signed
from vr_envs.ludo.board import GLOBE_SET, LANE, PIECES, REACH, START, WORTH, YARD
from vr_envs.ludo.rules import move_piece, seats_on

# Given an order of the pieces and the set that can move, it has the first of them. Two lines of play that
# draw one order then move the same piece whenever both can.
_FIRST_MOVABLE = np.array(
    [
        [next((piece for piece in order if movable >> piece & 1), 0) for movable in range(2**PIECES)]
        for order in itertools.permutations(range(PIECES))
    ],
    np.uint8,
)

_SAFE = GLOBE_SET | 1 << START | 1 << YARD
_CAPTURE, _RISK, _FRONT_RUNNER = range(3)
GREEDY_WEIGHTS = (1.0, 1.0, 0.0)


@inlined
def any_piece(state: Record, weights: Floats, chance: Chance) -> int:
    return signed(
        _FIRST_MOVABLE[
            np.uint64(below(chance, len(_FIRST_MOVABLE), state.turn, state.rolls, 0)), state.movable
        ]
    )


@inlined
def _chance_of_capture(state: Record, player: int, square: int) -> float:
    if square > LANE or (_SAFE >> square) & 1:
        return 0.0
    threats = 0
    for enemy in range(state.players):
        for piece in range(PIECES):
            for die in range(1, 7):
                threats += (REACH[state.pieces[enemy, piece], die, seats_on(enemy, player)] >> square) & 1
    return threats / 6


@compiled
def greedy(state: Record, weights: Floats, chance: Chance) -> int:
    """The move that gains most: progress, captures, and the change in what the piece risks next turn."""
    player, best, highest = signed(state.player), 0, -1e300
    for piece in range(PIECES):
        if not (state.movable >> piece) & 1:
            continue
        after = local_copy(state)
        move_piece(after, np.uint8(piece), state.players)
        here, there = signed(state.pieces[player, piece]), signed(after.pieces[player, piece])
        gain = WORTH[there] - WORTH[here] + weights[_FRONT_RUNNER] * here
        gain += weights[_RISK] * WORTH[here] * _chance_of_capture(state, player, here)
        gain -= weights[_RISK] * WORTH[there] * _chance_of_capture(after, player, there)
        for enemy in range(state.players):
            for index in range(PIECES if enemy != player else 0):
                gain += weights[_CAPTURE] * (
                    WORTH[state.pieces[enemy, index]] - WORTH[after.pieces[enemy, index]]
                )
        if gain > highest:
            best, highest = piece, gain
    return best
