"""Optimal computing budget allocation (Chen et al., 2000)."""

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.frame import Floats


def ocba_shares(means: Floats, deviations: Floats) -> Floats:
    """Each design's share of a budget for finding the highest mean. Ties and zero variance are allowed."""
    scale = max(np.ptp(means), deviations.max())
    if len(means) == 1 or scale == 0:
        return np.full(len(means), 1 / len(means))
    best = int(means.argmax())
    gaps, deviations = np.maximum((means[best] - means) / scale, 1e-9), np.maximum(deviations / scale, 1e-9)
    weights = (deviations / gaps) ** 2
    weights[best] = 0.0
    weights[best] = deviations[best] * np.sqrt(np.sum((weights / deviations) ** 2))
    return weights / weights.sum()


def apportion(shares: Floats, total: int) -> NDArray[np.int64]:
    """Whole numbers that sum to `total`, by largest remainder."""
    counts = np.floor(shares * total).astype(np.int64)
    counts[np.argsort(counts - shares * total, kind="stable")[: total - counts.sum()]] += 1
    return counts
