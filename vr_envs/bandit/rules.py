"""One pull of a bandit. `table` holds the arms' means if they are fixed, and is empty if they are drawn."""

import numpy as np

from vr_envs.core.chance import CHANCE, Chance, below, mix, normal, seed_chance, uniform
from vr_envs.core.frame import GAME_OVER, Floats, Mask, Observation, Record, pay
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record

BANDITS = 2**53

STATE = np.dtype(
    [
        *((name, np.int64) for name in ("arms", "steps", "bernoulli", "step")),
        ("bandit", np.int64),  # Drawn means are a hash of this, so the state is small for any number of arms.
        *((name, np.float64) for name in ("centre", "best_mean", "regret")),
        ("optimal", np.bool_),
    ],
    align=True,
)

_BANDIT_ADDRESS = -1


@inlined
def mean_of(state: Record, table: Floats, arm: int) -> float:
    if len(table):
        return table[arm]
    means = scratch_record(CHANCE)
    seed_chance(means, mix(state.bandit, 0), False, False)
    return uniform(means, arm, 0, 0) if state.bernoulli else state.centre + normal(means, arm, 0, 0)


@compiled
def find_best_mean(state: Record, table: Floats) -> None:
    state.best_mean = -np.inf
    for arm in range(state.arms):
        state.best_mean = max(state.best_mean, mean_of(state, table, arm))


@compiled
def start(state: Record, table: Floats, chance: Chance) -> None:
    state.bandit = below(chance, BANDITS, _BANDIT_ADDRESS, 0, 0)
    find_best_mean(state, table)


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.step == state.steps else 0


@inlined
def legal(state: Record, mask: Mask) -> None:
    mask[:] = 1


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    mean = mean_of(state, table, action)
    if state.bernoulli:
        pay(outcome, 0, 1.0 * (uniform(chance, state.step, 0, 0) > 1.0 - mean))
    else:
        pay(outcome, 0, mean + normal(chance, state.step, 0, 0))
    state.regret, state.optimal = state.best_mean - mean, mean == state.best_mean
    state.step += 1


@inlined
def key(state: Record) -> int:
    return state.step


@inlined
def observe(state: Record, player: int, out: Observation) -> None:
    out[0] = state.step / state.steps
