"""Quantiles and tail means. `grouped` turns a value for each return into independent samples."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from vr_agents.evaluation.statistics.means import Estimate, skewed_mean
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_real

Grouping = Callable[[Floats], Floats]
_FEWEST_IN_A_TAIL, _NORMAL_MARGIN = 10, 1.96


def _order_statistic(returns: Floats, share: float) -> float:
    """The least return that has `share` of them at or below it. It is infinite beyond the samples."""
    if not 0 < (rank := math.ceil(share * returns.size - 1e-9)) <= returns.size:
        return math.inf if rank > 0 else -math.inf
    return float(np.partition(returns.ravel(), rank - 1)[rank - 1])


def check_level(name: str, level: float) -> float:
    if not 0 < check_real(name, level) < 1:
        raise InputError(f"{name} must be above 0 and below 1, such as 0.05 for the worst 5%, not {level!r}")
    return level


def _cutoff(returns: Floats, level: float) -> float:
    return _order_statistic(returns, max(check_level("level", level), 1 / returns.size))


def quantile(returns: Floats, level: float, grouped: Grouping) -> Estimate:
    """Its interval lies between two order statistics, so it holds for any distribution.

    Returns that are not independent count as so many that are, by Kish's design effect.
    """
    from scipy.stats import binom  # Slow to import.

    found, count = _cutoff(returns, level), returns.size
    below = (returns <= found).astype(float)
    if (error := Estimate.of(grouped(below)).stderr) > 0:
        count = max(min(round(below.var(ddof=1) / error**2), count), 1)
    ranks = binom.ppf([0.025, 0.975], count, level) + np.arange(2)
    low, high = (_order_statistic(returns, rank / count) for rank in ranks)
    return Estimate(found, (high - low) / (2 * _NORMAL_MARGIN), (low, high))


def tail_mean(returns: Floats, level: float, grouped: Grouping) -> Estimate:
    """The mean of the lowest share `level`, in the form of Rockafellar and Uryasev (2000)."""
    cutoff, within = _cutoff(returns, level), level * returns.shape[-1]
    if within < _FEWEST_IN_A_TAIL:
        warnings.warn(
            f"The tail holds only {within:.3g} episodes, so its interval may be too narrow. Play "
            f"{math.ceil(_FEWEST_IN_A_TAIL / level):,} or more.",
            stacklevel=3,
        )
    return skewed_mean(grouped(cutoff + np.minimum(returns - cutoff, 0) / level), within)
