"""One step of a tabular MDP.

`table` holds the start's cumulative probabilities, then one row for each (period, state, action): the
cumulative probabilities of the outcomes from unlucky to lucky, their states, and their rewards. A
stationary MDP has one period.
"""

import numpy as np

from vr_envs.core.chance import Chance, fold, uniform
from vr_envs.core.frame import GAME_OVER, Floats, Mask, Observation, Record, pay
from vr_envs.jit import inlined

STATE = np.dtype([(name, np.int64) for name in ("states", "actions", "horizon", "periods", "step", "state")])

_START_ADDRESS = -1


@inlined
def _outcome(table: Floats, row: int, count: int, u: float) -> int:
    """The first place in the row whose cumulative probability exceeds u."""
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if table[row + middle] > u else (middle + 1, high)
    return low


@inlined
def start(state: Record, table: Floats, chance: Chance) -> None:
    state.state = _outcome(table, 0, state.states, uniform(chance, _START_ADDRESS, 0, 0))


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.step == state.horizon else 0


@inlined
def legal(state: Record, mask: Mask) -> None:
    mask[:] = 1


@inlined
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    count, period = state.states, min(state.step, state.periods - 1)
    row = count + 3 * count * ((period * count + state.state) * state.actions + action)
    place = row + _outcome(table, row, count, uniform(chance, state.step, 0, 0))
    state.state = int(table[place + count])
    state.step += 1
    pay(outcome, 0, table[place + 2 * count])


@inlined
def key(state: Record) -> int:
    return fold(state.step, state.state)


@inlined
def observe(state: Record, player: int, out: Observation) -> None:
    """The state, one-hot, then the share of steps gone."""
    out[state.state] = 1.0
    out[state.states] = state.step / state.horizon
