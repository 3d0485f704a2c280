"""The one-stage optimiser of Part-MCTS (Liu, Pedrielli and Cao, algorithms 1 to 4). It maximises."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from vr_agents.continuous.allocation import apportion, ocba_shares
from vr_agents.continuous.gaussian_process import GaussianProcess
from vr_agents.continuous.samples import BudgetSpentError, Optimum, Region, Samples, conclude
from vr_envs.core.frame import Floats
from vr_envs.support.checks import (
    InputError,
    check_bounds,
    check_choice,
    check_int,
    check_real,
    check_result,
    check_seed,
    check_settings,
)

MOST_EVALUATIONS = 10_000_000

_MODEL_POINTS = 40  # A process is fitted to at most this many of a region's best, which keeps time linear.
_CANDIDATES = 48  # Expected improvement tries so many in the region, and as many near its best point.
_GROWTH_BETWEEN_FITS = 1.5
_REPLICATIONS, _DRAWS = 6, 48  # These are the paper's R and M.


@dataclass(frozen=True)
class Partitioning:
    """The settings that `PartMCTS` and `partition_search` share.

    Args:
        round_budget: evaluations between classifications, the paper's Δ. By default a ninth of all, up to
            100.
        initial_samples: the fewest in a region, N⁰. By default 10, or fewer on a small budget.
        significance: the level for classifying a region as dominated.
        smallest_side: δ, as a share of the box: a region this small is not cut again.
        fortified: in a planner, start each decision from the rest of the last one's answer.
    """

    round_budget: int | None = None
    initial_samples: int | None = None
    significance: float = 0.05
    smallest_side: float = 1e-3
    fortified: bool = True

    def __post_init__(self) -> None:
        for name, least in (("round_budget", 1), ("initial_samples", 2)):
            if getattr(self, name) is not None:
                check_int(name, getattr(self, name), least, MOST_EVALUATIONS)
        check_real("significance", self.significance, 1e-12, 0.999)
        check_real("smallest_side", self.smallest_side, 1e-9, 1)
        check_choice("fortified", self.fortified, [True, False])

    def search(
        self, samples: Samples, generator: np.random.Generator, guesses: Sequence[Floats] = ()
    ) -> Optimum:
        return _Search(self, samples, generator).run(guesses)


@dataclass(eq=False)
class _Cell:
    low: Floats
    high: Floats
    members: list[int]
    status: str = "remaining"
    model: GaussianProcess | None = None
    fitted_to: int = 0  # How many members it had when the model's length scales were fitted.
    estimate: float = -math.inf  # It estimates the region's maximum.
    hope: float = math.inf  # It is the upper bound on that maximum's quantile.


class _Search:
    def __init__(self, settings: Partitioning, samples: Samples, generator: np.random.Generator) -> None:
        self.settings, self.samples, self.generator = settings, samples, generator
        self.dimensions = len(samples.bounds)
        self.initial = settings.initial_samples or min(10, max(samples.budget // 4, 3))
        self.round_budget = settings.round_budget or min(100, max(samples.budget // 9, 2 * self.initial))
        self.z = NormalDist().inv_cdf(1 - settings.significance / 2)
        self.cells = [_Cell(np.zeros(self.dimensions), np.ones(self.dimensions), [])]

    def run(self, guesses: Sequence[Floats]) -> Optimum:
        samples = self.samples
        with contextlib.suppress(BudgetSpentError):
            for guess in guesses:
                self.cells[0].members.append(samples.evaluate(guess))
            while remaining := [cell for cell in self.cells if cell.status == "remaining"]:
                self._play_round(remaining)
        regions = tuple(Region(samples.rescale(c.low), samples.rescale(c.high), c.status) for c in self.cells)
        return conclude(samples, int(samples.values.argmax()), self.initial, regions)

    def _play_round(self, remaining: list[_Cell]) -> None:
        samples, before = self.samples, self.samples.count
        for cell in remaining:
            self._top_up(cell)
        spare = min(self.round_budget - (samples.count - before), samples.budget - samples.count)
        values = [samples.values[cell.members] for cell in remaining]
        shares = ocba_shares(np.array([v.mean() for v in values]), np.array([v.std() for v in values]))
        for cell, count in zip(remaining, apportion(shares, max(spare, 1)), strict=True):
            if count or cell.hope == math.inf:
                self._bound_maximum(cell, self._improve(cell, count))
        self._classify(remaining)
        if samples.count < samples.budget:
            self._branch([cell for cell in remaining if cell.status == "remaining"])

    def _evaluate(self, cell: _Cell, local: Floats) -> float:
        cell.members.append(self.samples.evaluate(cell.low + local * (cell.high - cell.low)))
        return float(self.samples.values[-1])

    def _top_up(self, cell: _Cell) -> None:
        from scipy.stats import qmc  # Slow to import, and discrete planning does not need it.

        if (missing := self.initial - len(cell.members)) > 0:
            # SciPy renamed it in 1.15.
            keyword = "rng" if "rng" in inspect.signature(qmc.LatinHypercube).parameters else "seed"
            for point in qmc.LatinHypercube(self.dimensions, **{keyword: self.generator}).random(missing):
                self._evaluate(cell, point)

    def _local(self, cell: _Cell, members: Any) -> Floats:
        """Samples' places in the cell's own unit box."""
        return (self.samples.points[members] - cell.low) / (cell.high - cell.low)

    def _fit(self, cell: _Cell) -> GaussianProcess:
        members = np.array(cell.members)
        members = members[np.argsort(-self.samples.values[members], kind="stable")]
        if len(members) > _MODEL_POINTS:  # The best half, and the rest spread over all the others.
            half = _MODEL_POINTS // 2
            members = members[[*range(half), *np.linspace(half, len(members) - 1, half).astype(int)]]
        cell.model = GaussianProcess.fit(self._local(cell, members), self.samples.values[members])
        cell.fitted_to = len(cell.members)
        return cell.model

    def _improve(self, cell: _Cell, count: int) -> GaussianProcess:
        """Algorithm 2: sample where the expected improvement is highest."""
        model = cell.model
        if model is None or len(cell.members) > _GROWTH_BETWEEN_FITS * cell.fitted_to:
            model = self._fit(cell)
        leader = cell.members[int(self.samples.values[cell.members].argmax())]
        best_point, best = self._local(cell, leader), float(self.samples.values[leader])
        shape = (_CANDIDATES, self.dimensions)
        for _ in range(count):
            if len(model.points) >= 2 * _MODEL_POINTS:
                model = self._fit(cell)
            reach = 10 ** self.generator.uniform(-3, -0.5, (_CANDIDATES, 1))
            near = np.clip(best_point + reach * self.generator.normal(size=shape), 0, 1)
            candidates = np.vstack([self.generator.random(shape), near])
            point = candidates[model.expected_improvement(candidates, best).argmax()]
            value = self._evaluate(cell, point)
            model.add(point, value)
            if value > best:
                best_point, best = point, value
        return model

    def _bound_maximum(self, cell: _Cell, model: GaussianProcess) -> None:
        """Algorithm 3: Monte Carlo estimates of the region's maximum and of its optimistic quantile."""
        means, deviations = model.predict(self.generator.random((_REPLICATIONS * _DRAWS, self.dimensions)))
        quantiles = (means + self.z * deviations).reshape(_REPLICATIONS, -1).max(axis=1)
        sampled = self.samples.values[cell.members].max()
        # Neither may contradict what was really observed.
        cell.estimate = min(means.reshape(_REPLICATIONS, -1).max(axis=1).mean(), self.samples.values.max())
        cell.hope = max(quantiles.mean() + self.z * quantiles.std(ddof=1) / math.sqrt(_REPLICATIONS), sampled)

    def _classify(self, remaining: list[_Cell]) -> None:
        bar = max(cell.estimate for cell in self.cells) - self.samples.tolerance(self.initial)
        for cell in remaining:
            if cell.hope < bar:
                cell.status = "dominated"
            elif np.all(cell.high - cell.low <= self.settings.smallest_side):
                cell.status = "unbranchable"

    def _branch(self, remaining: list[_Cell]) -> None:
        """Halve regions, the most hopeful first, while their new samples take at most half of a round."""
        affordable = self.round_budget // 2
        for rank, cell in enumerate(sorted(remaining, key=lambda cell: -cell.hope)):
            sides = cell.high - cell.low
            axis = self.generator.choice(np.flatnonzero(sides == sides.max()))
            middle = np.where(np.arange(self.dimensions) == axis, (cell.low + cell.high) / 2, np.nan)
            lower = self.samples.points[cell.members, axis] < middle[axis]
            halves = [
                _Cell(cell.low, np.fmin(middle, cell.high), np.compress(lower, cell.members).tolist()),
                _Cell(np.fmax(middle, cell.low), cell.high, np.compress(~lower, cell.members).tolist()),
            ]
            cost = sum(max(self.initial - len(half.members), 1) for half in halves)
            if cost > affordable and rank > 0:
                break
            affordable -= cost
            self.cells.remove(cell)
            self.cells += halves


def partition_search(
    function: Callable[[Floats], float],
    bounds: Any,
    evaluations: int = 900,
    *,
    seed: int | None = None,
    **settings: Any,
) -> Optimum:
    """Maximise a deterministic `function(x)` on a box, given as a (low, high) pair for each dimension.

    The settings are `round_budget`, `initial_samples`, `significance` and `smallest_side`.
    It stops early if no region remains.
    """
    if not callable(function):
        raise InputError(f"function must take an array of coordinates, not be {function!r}")
    check_settings("partition_search", settings, Partitioning)
    budget = check_int("evaluations", evaluations, 1, MOST_EVALUATIONS)
    samples = Samples(
        lambda x: check_result("function", function(x), x), check_bounds("bounds", bounds), budget
    )
    return Partitioning(**settings).search(samples, np.random.default_rng(check_seed(seed)))
