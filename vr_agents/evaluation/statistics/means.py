"""The mean of independent samples, and a ratio of two such means."""

import math
from dataclasses import dataclass

import numpy as np

from vr_envs.core.frame import Floats


@dataclass(frozen=True)
class Estimate:
    """A mean with its standard error and 95% Student interval. From one sample, these are NaN.

    For a ratio, a quantile or a tail, `mean` is that estimate, and its interval may be lopsided.
    """

    mean: float
    stderr: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, samples: Floats) -> "Estimate":
        if np.ndim(samples) == 2:
            return cls._of_seeds(samples) if len(samples) > 1 else cls.of(samples[0])
        with np.errstate(invalid="ignore"):  # `result_notes` names the episode.
            mean, count = float(np.mean(samples)), len(samples)
            stderr = float(np.std(samples, ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        return student_estimate(mean, (stderr, count - 1))

    @classmethod
    def _of_seeds(cls, table: Floats) -> "Estimate":
        """With a row for each training seed and a column for each episode, both of which are samples.

        It is the two-way random-effects model.
        """
        mean, (seeds, episodes) = float(table.mean()), table.shape
        if episodes == 1:
            return student_estimate(mean, (math.nan, 0))
        by_seed, by_episode = table.mean(axis=1), table.mean(axis=0)
        rest = np.sum((table - by_seed[:, None] - by_episode + mean) ** 2) / ((seeds - 1) * (episodes - 1))
        of_seeds = math.sqrt(by_seed.var(ddof=1) / seeds)
        of_episodes = math.sqrt(max(by_episode.var(ddof=1) - rest / seeds, 0) / episodes)
        return student_estimate(mean, (of_seeds, seeds - 1), (of_episodes, episodes - 1))

    @property
    def margin(self) -> float:
        return self.interval[1] - self.mean

    def __format__(self, sign: str) -> str:
        """Rounded to two digits of the margin. The format "+" shows a positive sign."""
        (low, high), half = self.interval, (self.interval[1] - self.interval[0]) / 2
        if abs(self.margin - half) > 1e-6 * half + 1e-12 * abs(self.mean) or math.isinf(half):
            digits = min(max(0, 1 - math.floor(math.log10(half))), 12) if 0 < half < math.inf else None
            form = sign + (".6g" if digits is None else f".{digits}f")
            return f"{self.mean:{form}} ({low:{form}} to {high:{form}})"
        if not self.margin > 1e-12 * abs(self.mean):  # Less is only rounding.
            return f"{self.mean:{sign}.6g}" + (" ± 0" if self.margin >= 0 else "")
        decimals = min(max(0, 1 - math.floor(math.log10(self.margin))), 12)
        return f"{self.mean:{sign}.{decimals}f} ± {self.margin:.{decimals}f}"

    def __str__(self) -> str:
        return format(self)


def student_estimate(mean: float, *errors: tuple[float, int]) -> Estimate:
    """Make an estimate from independent standard errors, each with its degrees of freedom.

    Their margins add in squares. Pooled degrees of freedom cover too little with few seeds.
    """
    from scipy.special import stdtrit  # Slow to import, and planning does not need it.

    mean, margin = float(mean), math.hypot(*(stdtrit(degrees, 0.975) * error for error, degrees in errors))
    return Estimate(mean, math.hypot(*(error for error, _ in errors)), (mean - margin, mean + margin))


def skewed_mean(samples: Floats, telling: float = math.inf) -> Estimate:
    """`Estimate.of`, with Hall's correction for skew (1992). Only so many `telling` samples may vary."""
    from scipy.special import stdtrit

    if not (plain := Estimate.of(samples)).stderr > 1e-12 * abs(plain.mean):
        return plain
    skew = np.mean((samples - plain.mean) ** 3) / samples.std() ** 3 / math.sqrt(samples.size)
    reach = max(plain.margin / plain.stderr, stdtrit(np.clip(telling - 1, 1, 1e9), 0.975))
    ends = np.array([reach, -reach])
    if abs(skew) > 1e-9:
        ends = 3 / skew * (np.cbrt(1 + skew * (ends - skew / 6)) - 1)
    low, high = (plain.mean - plain.stderr * ends).tolist()
    return Estimate(plain.mean, plain.stderr, (low, high))


def ratio_samples(above: Floats, below: Floats) -> Floats:
    """Samples whose mean is the ratio of the two means, and whose spread is its error by the delta method."""
    with np.errstate(invalid="ignore", divide="ignore"):  # `result_notes` names a metric that is not finite.
        ratio = above.mean() / below.mean()
        return ratio + (above - ratio * below) / below.mean()
