"""Gradient bandits: all arms at once (Sutton and Barto), or one coordinate from three pulls (Yu et al.)."""

import math

from vr_agents.bandits.memory import ANTITHETIC, PULLS_PER_UPDATE
from vr_envs.core.chance import uniform
from vr_envs.core.frame import Record, Records
from vr_envs.jit import compiled, inlined

_LOWEST_EXPONENT = -600.0  # No weight reaches zero, so a collapsed policy still has other arms to draw.
_LARGEST_DRIFT = 30.0
_NO_ARM = -1


@inlined
def _weight(memory: Record, preference: float) -> float:
    return math.exp(max(preference - memory.shift, _LOWEST_EXPONENT))


@compiled
def reweigh(memory: Record, arms: Records) -> None:
    memory.shift, memory.total_weight = -math.inf, 0.0
    for arm in arms:
        memory.shift = max(memory.shift, arm.preference)
    for arm in arms:
        arm.weight = _weight(memory, arm.preference)
        memory.total_weight += arm.weight


@inlined
def _arm_at(arms: Records, weight: float, skipped: int) -> int:
    """The arm at this cumulative weight, likeliest first."""
    chosen = _NO_ARM
    for row in arms:
        if row.by_rank != skipped:
            chosen = row.by_rank
            weight -= arms[chosen].weight
            if weight < 0:
                break
    return chosen


@inlined
def draw_arm(memory: Record, arms: Records) -> int:
    return _arm_at(arms, uniform(memory.chance, 0, 0, 0) * memory.total_weight, _NO_ARM)


@inlined
def update_all_arms(memory: Record, arms: Records, pulled: int, reward: float) -> None:
    baseline = (memory.mean_reward if memory.pulls else reward) if memory.baseline else 0.0
    step = memory.parameter * (reward - baseline)
    per_weight = step / memory.total_weight
    for arm in arms:
        arm.preference -= per_weight * arm.weight
    arms[pulled].preference += step
    reweigh(memory, arms)


@inlined
def _queue_antithetic_pulls(memory: Record, arms: Records) -> None:
    """Equation 5.

    The target, then one arm from each of two strata of the others, from one mirrored number.
    """
    target, others, upper, rank = memory.target, 0.0, 0.0, 0
    for row in arms:
        if row.by_rank != target:
            weight = arms[row.by_rank].weight
            others += weight
            upper += weight if rank < memory.m else weight / 2 if rank == memory.m else 0.0
            rank += 1
    alpha = upper / memory.total_weight
    first = uniform(memory.chance, 0, 0, 0)
    second = first if memory.paired else uniform(memory.chance, 0, 0, 0)
    memory.queue[0] = target
    memory.queue[1] = _arm_at(arms, alpha * first * others, target)
    memory.queue[2] = _arm_at(arms, (1 - (1 - alpha) * second) * others, target)
    scale = arms[target].weight / memory.total_weight * others / memory.total_weight
    memory.factors[0], memory.factors[1], memory.factors[2] = scale, -scale * alpha, -scale * (1 - alpha)


@inlined
def next_queued_arm(memory: Record, arms: Records) -> int:
    if memory.queued == 0:
        memory.target, memory.queued, memory.gradient = draw_arm(memory, arms), PULLS_PER_UPDATE, 0.0
        if memory.method == ANTITHETIC:
            _queue_antithetic_pulls(memory, arms)
        else:
            chance = arms[memory.target].weight / memory.total_weight
            for place in range(PULLS_PER_UPDATE):
                memory.queue[place] = draw_arm(memory, arms)
                memory.factors[place] = ((memory.queue[place] == memory.target) - chance) / PULLS_PER_UPDATE
    return memory.queue[PULLS_PER_UPDATE - memory.queued]


@inlined
def _move_target(memory: Record, arms: Records) -> None:
    target = arms[memory.target]
    target.preference += memory.parameter * memory.gradient
    rank = 0
    while arms[rank].by_rank != memory.target:
        rank += 1
    while rank > 0 and arms[arms[rank - 1].by_rank].preference < target.preference:
        arms[rank].by_rank, rank = arms[rank - 1].by_rank, rank - 1
    while rank + 1 < len(arms) and arms[arms[rank + 1].by_rank].preference > target.preference:
        arms[rank].by_rank, rank = arms[rank + 1].by_rank, rank + 1
    arms[rank].by_rank = memory.target
    if abs(arms[arms[0].by_rank].preference - memory.shift) > _LARGEST_DRIFT:
        reweigh(memory, arms)
        return
    target.weight, memory.total_weight = _weight(memory, target.preference), 0.0
    for arm in arms:
        memory.total_weight += arm.weight


@inlined
def update_target(memory: Record, arms: Records, reward: float) -> None:
    place = PULLS_PER_UPDATE - memory.queued
    if place == 0:
        memory.reference = (memory.mean_reward if memory.pulls else reward) if memory.baseline else 0.0
    memory.gradient += memory.factors[place] * (reward - memory.reference)
    memory.queued -= 1
    if memory.queued == 0:
        _move_target(memory, arms)
