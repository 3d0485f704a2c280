"""The named policies of tabular MDPs."""

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import inlined


@inlined
def look_up(state: Record, weights: Floats, chance: Chance) -> int:
    """`weights` holds an action for each (step, state)."""
    return int(weights[state.step * state.states + state.state])
