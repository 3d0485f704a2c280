"""How much likelier a drawn value is under other parameters."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Given = tuple[tuple[Any, ...], dict[str, Any]]
"""The arguments of a generator's method."""


def _integers(low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False) -> Any:
    low, high = (0, low) if high is None else (low, high)
    return "randint", low, np.add(high, endpoint)


# By numpy's method: from its arguments, the name of SciPy's distribution and the arguments of that.
_DISTRIBUTIONS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "beta": lambda a, b, size=None: ("beta", a, b),
    "binomial": lambda n, p, size=None: ("binom", n, p),
    "exponential": lambda scale=1.0, size=None: ("expon", 0, scale),
    "gamma": lambda shape, scale=1.0, size=None: ("gamma", shape, 0, scale),
    "geometric": lambda p, size=None: ("geom", p),
    "integers": _integers,
    "laplace": lambda loc=0.0, scale=1.0, size=None: ("laplace", loc, scale),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: ("lognorm", sigma, 0, np.exp(mean)),
    "negative_binomial": lambda n, p, size=None: ("nbinom", n, p),
    "normal": lambda loc=0.0, scale=1.0, size=None: ("norm", loc, scale),
    "poisson": lambda lam=1.0, size=None: ("poisson", lam),
    "randint": _integers,
    "uniform": lambda low=0.0, high=1.0, size=None: ("uniform", low, np.subtract(high, low)),
}
WEIGHTED = "weighted choice"  # Its one argument has each index's probability.


def has_density(method: str) -> bool:
    return method == WEIGHTED or method in _DISTRIBUTIONS


@functools.cache
def _log_density(name: str) -> Callable[..., Any]:
    from scipy import stats  # It is slow to import, and most envs never need it.

    distribution = getattr(stats, name)
    return distribution.logpmf if isinstance(distribution, stats.rv_discrete) else distribution.logpdf


def log_likelihood(draws: Iterable[tuple[str, Given, Any, Any]]) -> float:
    """Each has its method, arguments and value, and which of its numbers count. SciPy is asked in batches."""
    total, batches = 0.0, defaultdict[str, list[Any]](list)
    for method, (positional, named), value, counted in draws:
        if method == WEIGHTED:
            chances = np.append(positional[0], 0.0)[np.minimum(value, len(positional[0]))]
            with np.errstate(divide="ignore"):
                total += np.log(np.ravel(chances)[counted]).sum()
        else:
            name, *parameters = _DISTRIBUTIONS[method](*positional, **named)
            columns = np.array(np.broadcast_arrays(value, *parameters), float)
            batches[name].append(columns.reshape(len(columns), -1)[:, counted])
    for name, parts in batches.items():
        total += _log_density(name)(*np.hstack(parts)).sum()
    return float(total)
