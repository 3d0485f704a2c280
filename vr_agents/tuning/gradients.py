"""Estimating the gradient from differences, with as little noise as can be had."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.tuning.settings import PILOT_SCENARIOS, Settings
from vr_envs.cloning.copying.mirror import MirroredGenerator
from vr_envs.core.frame import Floats
from vr_envs.support.checks import check_result

Objective = Callable[[Floats, np.random.Generator], Any]
Measure = Callable[[Floats, Sequence[int]], Floats]
"""The objective at each row of points, in the scenario beside it: a seed, or `~seed` for its mirror."""


def measure_points(objective: Objective, points: Floats, scenarios: Sequence[int]) -> Floats:
    values = np.zeros(len(points))
    for row, (x, scenario) in enumerate(zip(points, scenarios, strict=True)):
        kind, seed = (MirroredGenerator, ~scenario) if scenario < 0 else (np.random.Generator, scenario)
        try:
            value = objective(x.copy(), kind(np.random.PCG64(seed)))
        except Exception as error:
            error.add_note(f"The objective failed at x={x.tolist()}, with {kind.__name__}(PCG64({seed})).")
            raise
        values[row] = check_result("objective", value, x)
    return values


def sample(measure: Measure, points: Floats, scenarios: NDArray[np.int64], antithetic: Any) -> Floats:
    """`measure` for points (..., parameters) and the scenarios (...) that broadcast with them."""
    shape = np.broadcast_shapes(points.shape[:-1], scenarios.shape)
    rows = np.broadcast_to(points, (*shape, points.shape[-1])).reshape(-1, points.shape[-1])
    seeds = np.broadcast_to(scenarios, shape).ravel()
    if antithetic:
        rows, seeds = np.concatenate([rows, rows]), np.concatenate([seeds, ~seeds])
    return measure(rows, seeds.tolist()).reshape(-1, *shape).mean(axis=0)


def mirroring_helps(settings: Settings, measure: Measure, rng: np.random.Generator, sizes: Floats) -> bool:
    """Whether antithetic pairs cancel most of the noise in one perturbation's difference."""
    sides = settings.clip(settings.x0 + np.outer([1, -1], sizes * rng.choice([-1, 1], len(sizes))))
    scenarios = rng.integers(2**63, size=PILOT_SCENARIOS)
    values = sample(measure, sides, np.array([scenarios, ~scenarios])[..., None], False)
    plain, mirrored = values[..., 0] - values[..., 1]
    noise = plain.var() + mirrored.var()
    return bool(noise > (1e-9 * abs(values).max()) ** 2 and (plain + mirrored).var() < noise / 4)


def orthogonal_signs(rng: np.random.Generator, count: int, size: int) -> Floats:
    """(count, size) random signs: rows of a Hadamard matrix, with its columns shuffled and flipped.

    Each row alone is SPSA's usual perturbation. Together their columns are as near orthogonal as `count`
    allows, so one parameter's slope leaks less into another's: with a whole matrix, not at all.
    """
    order = 1 << (size - 1).bit_length()
    blocks, parities = [], np.zeros(1, np.uint8)
    while len(parities) < order:  # These are the parities of each number's set bits.
        parities = np.concatenate([parities, 1 - parities])
    for first in range(0, count, order):
        rows = rng.integers(order) ^ np.arange(min(order, count - first))
        parity = parities[rows[:, None] & rng.permutation(order)[:size]]
        blocks.append((1.0 - 2.0 * parity) * rng.choice([-1.0, 1.0], size))
    return np.concatenate(blocks)


@dataclass(frozen=True)
class Slope:
    """What one update measured.

    Attributes:
        value: the mean of its evaluations.
        telling: the fresh scenarios in which the two sides differed.
        flat: whether no two sides differed.
    """

    gradient: Floats
    value: float
    telling: list[int]
    flat: bool


def estimate_slope(
    settings: Settings, measure: Measure, rng: np.random.Generator, x: Floats, sizes: Floats, kept: list[int]
) -> Slope:
    """Perturb `x` by `sizes`. Up to half of the scenarios are the last of `kept`, which loses them."""
    if settings.simultaneous:
        signs = orthogonal_signs(rng, settings.batch_size, len(x))
    else:
        signs = np.tile(np.eye(len(x)), (settings.batch_size, 1))
    signs = np.repeat(signs, settings.repeats, axis=0)
    ups, downs = settings.clip(x + sizes * signs), settings.clip(x - sizes * signs)
    scenarios, others = rng.integers(2**63, size=(2, len(signs)))
    reused = rng.permutation(len(signs))[: min((len(signs) + rng.integers(2)) // 2, len(kept))]
    scenarios[reused] = [kept.pop() for _ in reused]
    both = np.stack([scenarios, scenarios if settings.crn else others], axis=1)
    values = sample(measure, np.stack([ups, downs], axis=1), both, settings.antithetic)
    differences = values[:, 0] - values[:, 1]
    # A bound may have cut a perturbation short, or to nothing.
    spans = np.abs(ups - downs).sum(axis=0)
    gradient = np.divide(differences @ signs, spans, out=np.zeros(len(x)), where=spans > 0)
    telling = np.delete(scenarios, reused)[np.delete(differences, reused) != 0]
    return Slope(gradient, float(values.mean()), telling.tolist(), not differences.any())
