"""KR-UCT (Yee, Lisý and Bowling, 2016) on one stage. The constants are ours."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vr_agents.continuous.samples import BudgetSpentError, Optimum, Samples, conclude
from vr_envs.core.frame import Floats
from vr_envs.support.checks import check_choice, check_real

_NEIGHBOURS = 4
_CAUTION = 0.001  # The weight of doubt in the final choice.


@dataclass(frozen=True)
class KernelRegression:
    """The settings of `KRUCT`.

    Args:
        bandwidth: the Gaussian kernel's, as a share of the box. By default it shrinks as the budget grows.
        exploration: UCB's constant, in standard deviations of the first samples.
        fortified: answer with the best point found, not the best lower bound, and carry it to the next
            decision.
    """

    bandwidth: float | None = None
    exploration: float = 0.003
    fortified: bool = True

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_real("bandwidth", self.bandwidth, 1e-9, 1)
        check_real("exploration", self.exploration, 0)
        check_choice("fortified", self.fortified, [True, False])

    def search(
        self, samples: Samples, generator: np.random.Generator, guesses: Sequence[Floats] = ()
    ) -> Optimum:
        """A point always scores the same, so a second visit teaches nothing.

        Every selection adds a neighbour.
        """
        dimensions, planned = len(samples.bounds), min(samples.budget, 10_000)
        bandwidth = self.bandwidth or 0.045 * planned ** (-1 / (dimensions + 0.5)) * math.sqrt(dimensions)
        opening = [*guesses, *generator.random((max(planned // 5, 1), dimensions))]
        weights, sums = np.zeros(0), np.zeros(0)

        def kernel(points: Floats) -> Floats:
            gaps = (points[:, None, :] - samples.points) / bandwidth
            return np.exp(-0.5 * (gaps * gaps).sum(axis=2))

        def bounds(constant: float) -> Floats:
            spread = samples.values[: len(opening)].std()
            return sums / weights + constant * spread * np.sqrt(math.log(weights.sum()) / weights)

        with contextlib.suppress(BudgetSpentError):
            while True:
                if samples.count < len(opening):
                    point = opening[samples.count]
                else:
                    centre = samples.points[bounds(self.exploration).argmax()]
                    near = np.clip(
                        centre + bandwidth * generator.normal(size=(_NEIGHBOURS, dimensions)), 0, 1
                    )
                    point = near[kernel(near).sum(axis=1).argmin()]
                samples.evaluate(point)
                closeness, values = kernel(point[None])[0], samples.values - samples.values[0]
                weights = np.append(weights + closeness[:-1], closeness.sum())
                sums = np.append(sums + closeness[:-1] * values[-1], closeness @ values)
        choice = (samples.values if self.fortified else bounds(-_CAUTION)).argmax()
        return conclude(samples, int(choice), len(opening))
