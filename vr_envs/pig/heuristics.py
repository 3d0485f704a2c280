"""Pig's named policies."""

from vr_envs.core.chance import Chance, happens
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import ones_if
from vr_envs.pig.rules import ROLL, STOP, may_roll


@inlined
def roll_at_random(state: Record, weights: Floats, chance: Chance) -> int:
    """Roll with probability `weights[0]`."""
    wants_to = happens(chance, weights[0], state.turn, state.rolls, 0)
    if may_roll(state):  # A branch, which is well predicted, so that this roll need not wait for the last.
        return STOP + ones_if(wants_to)
    return STOP


@inlined
def hold_at(state: Record, weights: Floats, chance: Chance) -> int:
    """Roll until the turn total reaches `weights[0]`."""
    return STOP - ((state.turn_total < weights[0]) & may_roll(state))


@inlined
def hold_by_rule(state: Record, weights: Floats, chance: Chance) -> int:
    """Hold at a total that falls with the score, and more steeply the fewer turns are left."""
    turns_left = (state.turns - state.turn) / state.players
    threshold = (
        weights[0] + state.scores[0] / 100 * (weights[1] + weights[2] / turns_left) + weights[3] / turns_left
    )
    return STOP - ((state.turn_total < threshold) & may_roll(state))


@inlined
def hold_by_table(state: Record, weights: Floats, chance: Chance) -> int:
    """Solitaire: hold at a total that depends on the turn and the score. The last column serves beyond."""
    columns = len(weights) // state.turns
    threshold = weights[state.turn * columns + min(state.scores[0], columns - 1)]
    return ROLL if state.turn_total < threshold else STOP
