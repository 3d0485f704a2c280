"""Choosing an arm and learning from its reward, for every method; and whole runs of a compiled bandit."""

import math

import numpy as np

from vr_agents.bandits.gradients import draw_arm, next_queued_arm, update_all_arms, update_target
from vr_agents.bandits.memory import (
    ALL_ARMS,
    ANTITHETIC,
    COORDINATE,
    EPSILON_GREEDY,
    PULLS_PER_UPDATE,
    UPPER_BOUND,
)
from vr_envs.core.chance import below, happens, normal
from vr_envs.core.frame import GAME_OVER, Frame, Record, Records, run_of
from vr_envs.core.kernel import Kernel, play
from vr_envs.core.linking import Constants
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import squared

SUMS = np.dtype(
    [
        (name, np.float64)
        for name in (
            "pulls",
            "reward",
            "regret",
            "optimal",
            "draws",
            "optimal_draws",
            "updates",
            "gradient",
            "gradient_squared",
        )
    ]
)
"""Totals over a stretch of pulls."""


@inlined
def _best_by_index(memory: Record, arms: Records) -> int:
    """The yardsticks: each gives every arm an index, and ties are broken at random."""
    method, parameter = memory.method, memory.parameter
    if method == EPSILON_GREEDY and happens(memory.chance, parameter, 0, 0, 0):
        return below(memory.chance, len(arms), 0, 0, 0)
    width = parameter * math.sqrt(math.log(memory.pulls + 1)) if method == UPPER_BOUND else 0.0
    best, highest, ties = 0, -math.inf, 0
    for number in range(len(arms)):
        arm = arms[number]
        if method == EPSILON_GREEDY:
            index = arm.mean
        elif arm.pulls == 0:
            index = math.inf
        else:
            spread = width if method == UPPER_BOUND else parameter * normal(memory.chance, 0, 0, 0)
            index = arm.mean + spread / math.sqrt(arm.pulls)
        if index >= highest:
            ties = ties + 1 if index == highest else 1
            if ties == 1 or below(memory.chance, ties, 0, 0, 0) == 0:
                best, highest = number, index
    return best


@compiled
def choose_arm(memories: Records, arms: Records) -> int:
    memory = memories[0]
    if memory.method == ALL_ARMS:
        return draw_arm(memory, arms)
    if memory.method == COORDINATE or memory.method == ANTITHETIC:
        return next_queued_arm(memory, arms)
    return _best_by_index(memory, arms)


@compiled
def learn(memories: Records, arms: Records, pulled: int, reward: float) -> None:
    memory, arm = memories[0], arms[pulled]
    if memory.method == ALL_ARMS:
        update_all_arms(memory, arms, pulled, reward)
    elif memory.method == COORDINATE or memory.method == ANTITHETIC:
        update_target(memory, arms, reward)
    memory.pulls += 1
    memory.mean_reward += (reward - memory.mean_reward) / memory.pulls
    arm.pulls += 1
    arm.mean += (reward - arm.mean) / arm.pulls


@compiled
def pull_many(
    memories: Records,
    arms: Records,
    kernel: Kernel,
    frame: Frame,
    constants: Constants,
    state: Record,
    count: int,
    sums: Record,
    total: float,
) -> float:
    """Up to `count` pulls, whose rewards are added to `total`.

    `state` is the frame's own; its regret goes into `sums`, never to the learner.
    """
    run, memory = run_of(frame), memories[0]
    for _ in range(count):
        if run.mover == GAME_OVER:
            break
        arm = choose_arm(memories, arms)
        completes, from_policy = memory.queued == 1, memory.queued % PULLS_PER_UPDATE == 0
        play(kernel, frame, constants, arm, 1)
        learn(memories, arms, arm, run.outcome.reward[0])
        total += run.outcome.reward[0]
        sums.pulls += 1
        sums.reward += run.outcome.reward[0]
        sums.regret += state.regret
        sums.optimal += state.optimal
        sums.draws += from_policy
        sums.optimal_draws += from_policy and state.optimal
        if completes:
            sums.updates += 1
            sums.gradient += memory.gradient
            sums.gradient_squared += squared(memory.gradient)
    return total
