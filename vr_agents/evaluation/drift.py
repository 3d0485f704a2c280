"""Whether the rewards that `average_over` averages were still on their way to a steady state."""

import math
from typing import NamedTuple, Self

from vr_agents.evaluation.result import student_estimate
from vr_envs.core.frame import Floats

_FALSE_ALARM = 0.003


class Drift(NamedTuple):
    """Sums over episodes of how much the reward rises across the averaged steps, which should average 0."""

    episodes: int = 0
    reached: int = 0  # The episode that comes next. A run begun before 0.4.0 has not counted its first ones.
    total: float = 0.0
    squares: float = 0.0

    def extended(self, first: int, rises: Floats) -> Self:
        """With the episodes from `first` on, unless they were counted before the run was interrupted."""
        if first < self.reached:
            return self
        total, squares = self.total + float(rises.sum()), self.squares + float(rises @ rises)
        return type(self)(self.episodes + len(rises), first + len(rises), total, squares)

    def notes(self, name: str, level: float, warm_up: int, steps: int) -> tuple[str, ...]:
        """`level` is the mean reward."""
        from scipy.special import stdtrit

        if (count := self.episodes) < 2:
            return ()
        mean = self.total / count
        stderr = math.sqrt(max(self.squares / count - mean**2, 0) / (count - 1))
        if not abs(mean) > stdtrit(count - 1, 1 - _FALSE_ALARM / 2) * stderr + 1e-9 * abs(level):
            return ()
        # A drift is hard to see in steps that are few beside the warm-up, so both must grow.
        rise, longer = student_estimate(mean, (stderr, count - 1)), 10 * (warm_up + steps)
        return (
            f"The reward of {name!r} drifts by {rise:+} across the {steps:,} steps that are averaged, so the "
            f"warm-up looks too short, and the long-run mean may lie outside the interval. Try "
            f"warm_up={longer}, average_over={longer}. If the drift stays, there may be no steady state.",
        )
