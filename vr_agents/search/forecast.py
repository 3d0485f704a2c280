"""Ranks root actions by a value learned while searching, which the luck of a long rollout cannot reach.

The value is linear in the observation, and is fitted by TD(λ) along every simulation of the episode. A
simulation's forecast is its λ-return. That has far less noise than its return, but may be biased, so real
returns correct it by their weight of evidence, and in the end wholly. A plan reports real returns alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.graph import NONE
from vr_agents.search.tree import Tree
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import GAME_OVER, Floats, Records
from vr_envs.core.intrinsics import dot_product, squared

MOST_FEATURES = 1024  # More take longer than a step does, and are seldom learned within an episode.

_NUMBERS_KEPT, _MOST_ROWS = 2**18, 1024  # Of a simulation's observations. Later steps count as one.
_LAMBDA = 0.9
_RATE, _FASTEST_RATE = 2.0, 0.05  # The first is shared among a simulation's steps, which are much alike.
_VISITS_WORTH = 100  # A forecast is trusted as much as so many real returns,
_BEYOND_NOISE = 4.0  # unless those differ from it by so many times their variance.

_LOWEST, _HIGHEST, _SCALE = range(3)

ROW = np.dtype([("mover", np.int64), ("gain", np.float64), ("value", np.float64), ("norm", np.float64)])
NOTES = np.dtype(
    [
        ("rows", np.int64),
        ("weight", np.float64),  # The discount on a reward that comes after the last row.
        ("squares", np.float64),  # Of residuals, within this decision's sweeps.
        ("freedom", np.float64),
    ]
)
# A root action's return less its forecast.
RESIDUAL = np.dtype([("latest", np.float64), ("total", np.float64)])


class Forecast(NamedTuple):
    notes: Records  # (1,)
    rows: NDArray[np.float32]  # (steps, features): a simulation's observations, from its second state
    steps: Records  # (steps,)
    ranges: NDArray[np.float32]  # (3, features)
    means: NDArray[np.float32]  # (movers, features)
    weights: NDArray[np.float32]  # (seats * movers, features), for the seat that is to move at the root
    constants: Floats  # (seats + 1, movers): each value's bias, and then the rows seen
    residuals: Records  # (actions,)


def allocate_forecast(players: int, actions: int, features: int) -> Forecast:
    steps = min(_NUMBERS_KEPT // features, _MOST_ROWS) if features else 0
    ranges, means, weights = (
        np.zeros((rows, features), np.float32) for rows in (3, players, players * players)
    )
    return Forecast(
        np.zeros(1, NOTES),
        np.zeros((steps, features), np.float32),
        np.zeros(steps, ROW),
        ranges,
        means,
        weights,
        np.zeros((players + 1, players)),
        np.zeros(actions * (features > 0), RESIDUAL),
    )


@compiled
def _forget(forecast: Forecast) -> None:
    for feature in range(forecast.rows.shape[1]):
        forecast.ranges[_LOWEST, feature], forecast.ranges[_HIGHEST, feature] = math.inf, -math.inf
        for row in range(len(forecast.weights)):
            forecast.weights[row, feature] = forecast.means[row % len(forecast.means), feature] = 0.0
    for row in range(len(forecast.constants)):
        for mover in range(len(forecast.means)):
            forecast.constants[row, mover] = 0.0


@inlined
def begin_decision(forecast: Forecast, forget: bool) -> None:
    if forget:
        _forget(forecast)
    forecast.notes[0].squares = forecast.notes[0].freedom = 0.0
    for residual in forecast.residuals:
        residual.total = 0.0


@inlined
def begin_simulation(forecast: Forecast) -> None:
    forecast.notes[0].rows, forecast.notes[0].weight = 0, 1.0


@inlined
def add_step(forecast: Forecast, gain: float, mover: int, gamma: float) -> int:
    """Returns the row in which to write the new state's observation, or `NONE`."""
    notes = forecast.notes[0]
    if notes.rows:
        forecast.steps[notes.rows - 1].gain += notes.weight * gain
    if mover == GAME_OVER or notes.rows == len(forecast.steps):
        notes.weight *= gamma
        return NONE
    forecast.steps[notes.rows].mover, forecast.steps[notes.rows].gain = mover, 0.0
    notes.rows += 1
    return notes.rows - 1


@inlined
def _predict(forecast: Forecast, seat: int) -> None:
    """Centre each row and scale it by its features' ranges, in place, and then value it."""
    rows, ranges, players = forecast.rows, forecast.ranges, len(forecast.means)
    for row in range(forecast.notes[0].rows):
        mover = forecast.steps[row].mover
        forecast.constants[players, mover] += 1
        share = np.float32(1 / forecast.constants[players, mover])
        for feature in range(rows.shape[1]):
            number = rows[row, feature]
            lowest, highest = ranges[_LOWEST, feature], ranges[_HIGHEST, feature]
            ranges[_LOWEST, feature] = number if number < lowest else lowest
            ranges[_HIGHEST, feature] = number if number > highest else highest
            forecast.means[mover, feature] += share * (number - forecast.means[mover, feature])
    for feature in range(rows.shape[1]):
        width = ranges[_HIGHEST, feature] - ranges[_LOWEST, feature]
        ranges[_SCALE, feature] = 1 / width if width > 0 else 0.0
    for row in range(forecast.notes[0].rows):
        step = forecast.steps[row]
        for feature in range(rows.shape[1]):
            centred = rows[row, feature] - forecast.means[step.mover, feature]
            rows[row, feature] = centred * ranges[_SCALE, feature]
        weights = forecast.weights[seat * players + step.mover]
        step.value = forecast.constants[seat, step.mover] + dot_product(weights, rows[row])
        step.norm = 1 + dot_product(rows[row], rows[row])


@compiled
def learn(forecast: Forecast, seat: int, gamma: float, arm: int) -> None:
    """After a simulation of this root action."""
    count, target, total = forecast.notes[0].rows, 0.0, 0.0
    _predict(forecast, seat)
    rate = min(_RATE / max(count, 1), _FASTEST_RATE)
    for row in range(count - 1, -1, -1):
        step = forecast.steps[row]
        target, total = step.gain + gamma * target, step.gain + gamma * total
        change = np.float32(rate * (target - step.value) / step.norm)
        forecast.constants[seat, step.mover] += change
        own = seat * len(forecast.means) + step.mover
        for feature in range(forecast.rows.shape[1]):
            forecast.weights[own, feature] += change * forecast.rows[row, feature]
        target = _LAMBDA * target + (1 - _LAMBDA) * step.value
    residual = forecast.residuals[arm]
    residual.latest = gamma * (total - target)
    if not math.isfinite(residual.latest):  # An observation was not.
        residual.latest = 0.0
        _forget(forecast)
    residual.total += residual.latest


@compiled
def adjust_arms(forecast: Forecast, tree: Tree) -> None:
    """After a sweep, take from each arm's value the part of its mean residual that seems to be luck."""
    notes, arms, visits = (
        forecast.notes[0],
        tree.control[0].arms_left,
        tree.edges[tree.order[0]].samples.count,
    )
    latest = mean = between = 0.0
    for place in range(arms):
        latest += forecast.residuals[tree.order[place]].latest / arms
        mean += forecast.residuals[tree.order[place]].total / visits / arms
    for place in range(arms):
        residual = forecast.residuals[tree.order[place]]
        notes.squares += squared(residual.latest - latest)
        between += squared(residual.total / visits - mean) / (arms - 1)
    notes.freedom += arms - 1
    variance = notes.squares / notes.freedom
    noise = max(variance - between, 0.0) / (visits - 1) if visits > 1 else variance
    signal = max(variance / _VISITS_WORTH, between - _BEYOND_NOISE * noise)
    luck = noise / (signal + noise) if noise > 0 else 0.0
    for place in range(arms):
        tree.arms[tree.order[place]].adjustment = luck * (
            mean - forecast.residuals[tree.order[place]].total / visits
        )
