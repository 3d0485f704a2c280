"""SciPy's distributions of one number, as tables from which to draw by inversion."""

import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vr_envs.cloning.copying.contents import key_of
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.runtime import dialects

_SCORES = np.linspace(-8, 8, 2**15 + 1)  # A normal draw lies beyond them once in 10**15.
_TAIL, _MOST_VALUES, _MOST_ERROR, _MOST_KEPT = 1e-15, 10**6, 1e-6, 256
_tables: dict[int, tuple[Any, Any]] = {}


class Draw(NamedTuple):
    """A call of `rvs`, whose arguments may be values or their syntax. `shapes` decide its table."""

    dialect: Callable[..., Any]
    shapes: list[Any]
    loc: Any
    scale: Any
    size: Any


def is_distribution(value: Any) -> bool:
    stats, family = sys.modules.get("scipy.stats"), getattr(value, "dist", value)
    known = stats is not None and isinstance(family, stats.rv_continuous | stats.rv_discrete)
    return known and type(family).__module__.startswith("scipy.")


def read_call(distribution: Any, positional: Sequence[Any], named: dict[str, Any]) -> Draw:
    family = getattr(distribution, "dist", distribution)
    whole = isinstance(family, sys.modules["scipy.stats"].rv_discrete)
    shapes = (family.shapes or "").replace(",", " ").split() if family is distribution else []
    names = [*shapes, *["loc", "scale"][: 2 - whole] * (family is distribution), "size", "random_state"]
    given = dict(zip(names, positional, strict=False)) | named
    if len(positional) > len(names) or not {*shapes} <= given.keys() <= {*names}:
        raise NotCompilable(f"rvs takes only {', '.join(names)} here.")
    moved = given.get("loc", 0), given.get("scale", 1), given.get("size")
    return Draw(dialects.discrete if whole else dialects.continuous, [given[name] for name in shapes], *moved)


def table_of(distribution: Any, *shapes: Any) -> tuple[Any, Any]:
    """Whole numbers come with their cumulative chances, and real ones with their normal scores."""
    family = getattr(distribution, "dist", distribution)
    given = (shapes, {}) if family is distribution else (distribution.args, distribution.kwds)
    own = [one for one in vars(family).values() if isinstance(one, numbers.Number | np.ndarray)]
    if (key := key_of((type(family).__name__, own, given))) not in _tables:
        if any(map(np.ndim, (*given[0], *given[1].values()))):
            raise NotCompilable("Its parameters are arrays: draw from self.np_random, which takes those.")
        if len(_tables) > _MOST_KEPT:
            _tables.clear()
        frozen = family(*shapes) if family is distribution else distribution
        _tables[key] = _of_whole_numbers(frozen) if hasattr(family, "pmf") else _of_real_numbers(frozen)
    return _tables[key]


def _of_whole_numbers(frozen: Any) -> tuple[Any, Any]:
    low, high = frozen.support()
    low = low if np.isfinite(low) else frozen.ppf(_TAIL)
    if not np.isfinite(high):  # `isf` may search without end.
        high = next((low + 2**n for n in range(20) if frozen.sf(low + 2**n) <= _TAIL), np.inf)
    if hasattr(frozen.dist, "xk"):
        values = frozen.dist.xk + (low - frozen.dist.xk[0])
    elif high - low <= _MOST_VALUES:
        values = np.arange(int(low), int(high) + 1)
    else:
        raise NotCompilable("It has too many values for a table, or none: draw from self.np_random.")
    return np.r_[frozen.cdf(values[:-1]), 1.0], values


def _of_real_numbers(frozen: Any) -> tuple[Any, Any]:
    normal = sys.modules["scipy.stats"].norm
    with np.errstate(all="ignore"):
        tails = normal.sf(abs(_SCORES))
        values = np.r_[frozen.ppf(tails[_SCORES < 0]), frozen.isf(tails[_SCORES >= 0])]
        errors = frozen.cdf((values[1:] + values[:-1]) / 2) - normal.cdf((_SCORES[1:] + _SCORES[:-1]) / 2)
    if not (np.isfinite(values).all() and abs(errors).max() < _MOST_ERROR):
        raise NotCompilable("A table of its quantiles would not be accurate: draw from self.np_random.")
    return _SCORES, values
