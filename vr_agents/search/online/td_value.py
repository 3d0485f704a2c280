"""Ranks root actions by a value learned while searching, which the luck of a long rollout cannot reach.

The value is linear in the observation, and is fitted by TD(λ) along every simulation of the episode. A
simulation's λ-return has far less noise than its return, but may be biased, so real
returns correct it by their weight of evidence, and in the end wholly. A plan reports real returns alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.root import Root
from vr_agents.simulators.protocol import NONE
from vr_envs.core.frame import GAME_OVER, Floats, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import dot_product, squared

MOST_FEATURES = 1024  # More take longer than a step does, and are seldom learned within an episode.

# These limit what is kept of a simulation's observations. Later steps count as one.
_NUMBERS_KEPT, _MOST_ROWS = 2**18, 1024
_LAMBDA = 0.9
_RATE, _FASTEST_RATE = 2.0, 0.05  # The first is shared among a simulation's steps, which are much alike.
# A λ-return is trusted as much as `_VISITS_WORTH` real returns, unless those differ from it by
# `_BEYOND_NOISE` times their variance.
_VISITS_WORTH = 100
_BEYOND_NOISE = 4.0

_LOWEST, _HIGHEST, _SCALE = range(3)

ROW = np.dtype([("mover", np.int64), ("gain", np.float64), ("value", np.float64), ("norm", np.float64)])
STATE = np.dtype(
    [
        ("rows", np.int64),
        ("weight", np.float64),  # The discount on a reward that comes after the last row.
        ("squares", np.float64),  # It sums squared residuals within this decision's sweeps.
        ("freedom", np.float64),
    ]
)
# A root action's return less its λ-return.
RESIDUAL = np.dtype([("latest", np.float64), ("total", np.float64)])


class TDValue(NamedTuple):
    state: Records  # (1,)
    rows: NDArray[np.float32]  # (steps, features): a simulation's observations, from its second state
    steps: Records  # (steps,)
    ranges: NDArray[np.float32]  # (3, features)
    means: NDArray[np.float32]  # (movers, features)
    weights: NDArray[np.float32]  # (seats * movers, features), for the seat that is to move at the root
    constants: Floats  # (seats + 1, movers): each value's bias, and then the rows seen
    residuals: Records  # (actions,)


def allocate_td_value(players: int, actions: int, features: int) -> TDValue:
    steps = min(_NUMBERS_KEPT // features, _MOST_ROWS) if features else 0
    ranges, means, weights = (
        np.zeros((rows, features), np.float32) for rows in (3, players, players * players)
    )
    return TDValue(
        np.zeros(1, STATE),
        np.zeros((steps, features), np.float32),
        np.zeros(steps, ROW),
        ranges,
        means,
        weights,
        np.zeros((players + 1, players)),
        np.zeros(actions * (features > 0), RESIDUAL),
    )


@compiled
def _forget(model: TDValue) -> None:
    for feature in range(model.rows.shape[1]):
        model.ranges[_LOWEST, feature], model.ranges[_HIGHEST, feature] = math.inf, -math.inf
        for row in range(len(model.weights)):
            model.weights[row, feature] = model.means[row % len(model.means), feature] = 0.0
    for row in range(len(model.constants)):
        for mover in range(len(model.means)):
            model.constants[row, mover] = 0.0


@inlined
def begin_decision(model: TDValue, forget: bool) -> None:
    if forget:
        _forget(model)
    model.state[0].squares = model.state[0].freedom = 0.0
    for residual in model.residuals:
        residual.total = 0.0


@inlined
def begin_simulation(model: TDValue) -> None:
    model.state[0].rows, model.state[0].weight = 0, 1.0


@inlined
def add_step(model: TDValue, gain: float, mover: int, gamma: float) -> int:
    """Returns the row in which to write the new state's observation, or `NONE`."""
    state = model.state[0]
    if state.rows:
        model.steps[state.rows - 1].gain += state.weight * gain
    if mover == GAME_OVER or state.rows == len(model.steps):
        state.weight *= gamma
        return NONE
    model.steps[state.rows].mover, model.steps[state.rows].gain = mover, 0.0
    state.rows += 1
    return state.rows - 1


@inlined
def _predict(model: TDValue, seat: int) -> None:
    """Centre each row and scale it by its features' ranges, in place, and then value it."""
    rows, ranges, players = model.rows, model.ranges, len(model.means)
    for row in range(model.state[0].rows):
        mover = model.steps[row].mover
        model.constants[players, mover] += 1
        share = np.float32(1 / model.constants[players, mover])
        for feature in range(rows.shape[1]):
            number = rows[row, feature]
            lowest, highest = ranges[_LOWEST, feature], ranges[_HIGHEST, feature]
            ranges[_LOWEST, feature] = number if number < lowest else lowest
            ranges[_HIGHEST, feature] = number if number > highest else highest
            model.means[mover, feature] += share * (number - model.means[mover, feature])
    for feature in range(rows.shape[1]):
        width = ranges[_HIGHEST, feature] - ranges[_LOWEST, feature]
        ranges[_SCALE, feature] = 1 / width if width > 0 else 0.0
    for row in range(model.state[0].rows):
        step = model.steps[row]
        for feature in range(rows.shape[1]):
            centred = rows[row, feature] - model.means[step.mover, feature]
            rows[row, feature] = centred * ranges[_SCALE, feature]
        weights = model.weights[seat * players + step.mover]
        step.value = model.constants[seat, step.mover] + dot_product(weights, rows[row])
        step.norm = 1 + dot_product(rows[row], rows[row])


@compiled
def learn(model: TDValue, seat: int, gamma: float, arm: int) -> None:
    """Learn from the simulation that this root action has just had."""
    count, target, total = model.state[0].rows, 0.0, 0.0
    _predict(model, seat)
    rate = min(_RATE / max(count, 1), _FASTEST_RATE)
    for row in range(count - 1, -1, -1):
        step = model.steps[row]
        target, total = step.gain + gamma * target, step.gain + gamma * total
        change = np.float32(rate * (target - step.value) / step.norm)
        model.constants[seat, step.mover] += change
        own = seat * len(model.means) + step.mover
        for feature in range(model.rows.shape[1]):
            model.weights[own, feature] += change * model.rows[row, feature]
        target = _LAMBDA * target + (1 - _LAMBDA) * step.value
    residual = model.residuals[arm]
    residual.latest = gamma * (total - target)
    if not math.isfinite(residual.latest):  # An observation was not.
        residual.latest = 0.0
        _forget(model)
    residual.total += residual.latest


@compiled
def adjust_arms(model: TDValue, root: Root, edges: Records) -> None:
    """After a sweep, take from each arm's value the part of its mean residual that seems to be luck."""
    state = model.state[0]
    arms = root.state[0].arms_left
    visits = edges[root.order[0]].samples.count
    latest = mean = between = 0.0
    for place in range(arms):
        latest += model.residuals[root.order[place]].latest / arms
        mean += model.residuals[root.order[place]].total / visits / arms
    for place in range(arms):
        residual = model.residuals[root.order[place]]
        state.squares += squared(residual.latest - latest)
        between += squared(residual.total / visits - mean) / (arms - 1)
    state.freedom += arms - 1
    variance = state.squares / state.freedom
    noise = max(variance - between, 0.0) / (visits - 1) if visits > 1 else variance
    signal = max(variance / _VISITS_WORTH, between - _BEYOND_NOISE * noise)
    luck = noise / (signal + noise) if noise > 0 else 0.0
    for place in range(arms):
        root.arms[root.order[place]].adjustment = luck * (
            mean - model.residuals[root.order[place]].total / visits
        )
