"""Other packages' functions, written again in the Python that the translator reads."""

# mypy: disable-error-code="no-untyped-def"

import bisect
import math
import statistics
import sys
from typing import Any

import numpy as np
from gymnasium import spaces


def bisect_right(a, x):
    return int(np.searchsorted(np.asarray(a), x, "right"))


def bisect_left(a, x):
    return int(np.searchsorted(np.asarray(a), x, "left"))


def mean(data):
    items = list(data)
    return sum(items) / len(items)


def expit(x):
    return 1 / (1 + np.exp(-x))


def normal_cdf(x, loc=0.0, scale=1.0):
    assert scale > 0
    return math.erfc((loc - x) / (scale * math.sqrt(2))) / 2


def normal_sf(x, loc=0.0, scale=1.0):
    return normal_cdf(loc, x, scale)


def normal_pdf(x, loc=0.0, scale=1.0):
    assert scale > 0
    return np.exp(-(((x - loc) / scale) ** 2) / 2) / (scale * math.sqrt(2 * math.pi))


def equivalent_of(function: Any) -> Any:
    known: list[tuple[Any, Any]] = [(bisect.bisect_right, bisect_right), (bisect.bisect_left, bisect_left)]
    known += [(statistics.mean, mean), (statistics.fmean, mean)]
    if special := sys.modules.get("scipy.special"):
        known += [(special.expit, expit), (special.ndtr, normal_cdf)]
    if stats := sys.modules.get("scipy.stats"):
        known += [(stats.norm.cdf, normal_cdf), (stats.norm.sf, normal_sf), (stats.norm.pdf, normal_pdf)]
    return next((own for theirs, own in known if callable(function) and theirs == function), None)


def one_hot_places(space: Any) -> Any:
    """For each number of a member: how many places `spaces.flatten` spreads it over, or 0; and its least."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.values() if isinstance(space, spaces.Dict) else space.spaces
        return np.concatenate(list(map(one_hot_places, parts)))
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        levels = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return np.stack([np.ravel(levels), np.ravel(space.start)], 1).astype(np.int64)
    return np.zeros((math.prod(space.shape), 2), np.int64)
