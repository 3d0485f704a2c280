"""The evaluations of a function on a box, within a budget, and what can be read from them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DISTINCT = 0.1  # Promising points differ by this share of the box in some dimension.
_TOLERANCE = 0.01
_LARGEST_VALUE = 1e100


class BudgetSpentError(Exception):
    """Ends a search from wherever it is."""


class Samples:
    """Searches work in the unit box, and maximise."""

    def __init__(
        self, function: Callable[[Floats], float], bounds: Floats, budget: int, seconds: float | None = None
    ) -> None:
        self._function, self.bounds, self.budget = function, bounds, budget
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds
        self._points, self._values, self.count = np.empty((64, len(bounds))), np.empty(64), 0

    @property
    def points(self) -> Floats:
        return self._points[: self.count]

    @property
    def values(self) -> Floats:
        return self._values[: self.count]

    def rescale(self, points: Floats) -> Floats:
        low, high = self.bounds.T
        return np.clip(low + points * (high - low), low, high)

    def evaluate(self, point: Floats) -> int:
        """Returns the new sample's index."""
        if self.count == self.budget or (self.count and time.perf_counter() > self._deadline):
            raise BudgetSpentError
        if self.count == len(self._values):
            self._points, self._values = np.vstack([self._points] * 2), np.tile(self._values, 2)
        self._points[self.count], self._values[self.count] = point, self._function(self.rescale(point))
        if abs(self._values[self.count]) > _LARGEST_VALUE:  # Its square would overflow.
            where = f"{self._values[self.count]:g} at {self.rescale(point)}"
            raise InputError(f"values must be at most {_LARGEST_VALUE:g} in size, but one is {where}")
        self.count += 1
        return self.count - 1

    def tolerance(self, explored: int) -> float:
        """How far below the best still counts as good.

        A little of its lead over the first, spread-out samples.
        """
        # A flat penalty, however wide, counts once and is left out.
        first = np.unique(self.values[:explored])
        return _TOLERANCE * float(self.values.max() - np.median(first[len(first) > 1 :]))

    def promising(self, explored: int, most: int = 16) -> list[int]:
        """Samples that are nearly the best and far from any better one, best first."""
        order = np.argsort(-self.values, kind="stable")
        order = order[self.values[order] >= self.values[order[0]] - self.tolerance(explored)]
        found: list[int] = []
        points = self.points * (self.bounds[:, 1] > self.bounds[:, 0])
        while len(order) and len(found) < most:
            found.append(int(order[0]))
            order = order[np.abs(points[order] - points[order[0]]).max(axis=1) > _DISTINCT]
        return found


@dataclass(frozen=True, eq=False)
class Region:
    """A box and its `status`: "remaining", "dominated" or "unbranchable"."""

    low: Floats
    high: Floats
    status: str


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """A search's answer `x` and its `value`.

    Attributes:
        promising: distinct points that are nearly as good as the best, best first.
        points, values: every evaluation, in order.
        regions: the final partition of the box.
    """

    x: Floats
    value: float
    promising: Floats
    points: Floats
    values: Floats
    regions: tuple[Region, ...]

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the first two dimensions' samples and regions, and save the figure if `path` is given."""
        from vr_agents.continuous.plots import plot_samples
        from vr_agents.display.figures import saved

        return saved(plot_samples(self.points, self.values, self.promising, self.regions), path)

    def __repr__(self) -> str:
        return f"Optimum(x={self.x}, value={self.value:.6g}, {len(self.promising)} promising)"


def conclude(samples: Samples, choice: int, explored: int, regions: tuple[Region, ...] = ()) -> Optimum:
    points = samples.rescale(samples.points)
    promising = points[samples.promising(explored)]
    return Optimum(
        points[choice], float(samples.values[choice]), promising, points, samples.values.copy(), regions
    )
