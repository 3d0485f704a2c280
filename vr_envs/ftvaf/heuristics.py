"""The fund's named policies."""

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import inlined


@inlined
def constant_percent(state: Record, weights: Floats, chance: Chance) -> int:
    return round(weights[0])


@inlined
def constant_scaled(state: Record, weights: Floats, chance: Chance) -> float:
    return weights[0] / 50 - 1.0
