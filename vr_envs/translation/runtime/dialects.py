"""Other generators' methods, written with a numpy `Generator`'s.

The translator reads these as it reads the user's own functions. The original env calls them as they stand
while it is checked, so both get the same draws.
"""

# mypy: disable-error-code="no-untyped-def"

import random
from typing import Any

import numpy as np

from vr_envs.translation.runtime.draws import METHODS


def rand(rng, d0=None, d1=None, d2=None):
    return rng.random() if d0 is None else rng.random(_shape(d0, d1, d2))


def randn(rng, d0=None, d1=None, d2=None):
    return rng.standard_normal() if d0 is None else rng.standard_normal(_shape(d0, d1, d2))


def _shape(d0, d1, d2):
    return (d0,) if d1 is None else (d0, d1) if d2 is None else (d0, d1, d2)


def random_sample(rng, size=None):
    return rng.random(size)


def numpys_randint(rng, low, high=None, size=None, dtype=None):
    if dtype is not None:
        return rng.integers(low, high, size, dtype)
    return rng.integers(low, high, size)


def uniform(rng, a, b):
    return a + (b - a) * rng.random()


def randint(rng, a, b):
    return int(rng.integers(a, b, endpoint=True))


def randrange(rng, start, stop=None, step=1):
    if stop is None:
        return int(rng.integers(start))
    return start + step * int(rng.integers(len(range(start, stop, step))))


def choice(rng, seq):
    return seq[int(rng.integers(len(seq)))]


def choices(rng, population, weights=None, k=1):
    if weights is None:
        return [population[at] for at in rng.integers(len(population), size=k)]
    shares = np.array(weights, np.float64)
    return [population[at] for at in rng.choice(len(population), k, p=shares / shares.sum())]


def sample(rng, population, k):
    return [population[at] for at in rng.choice(len(population), k, replace=False)]


def gauss(rng, mu=0.0, sigma=1.0):
    return mu + sigma * rng.standard_normal()


def lognormvariate(rng, mu, sigma):
    return rng.lognormal(mu, sigma)


def expovariate(rng, lambd=1.0):
    return rng.standard_exponential() / lambd


def gammavariate(rng, alpha, beta):
    return rng.gamma(alpha, beta)


def betavariate(rng, alpha, beta):
    return rng.beta(alpha, beta)


def paretovariate(rng, alpha):
    return 1 + rng.pareto(alpha)


def weibullvariate(rng, alpha, beta):
    return alpha * rng.weibull(beta)


def triangular(rng, low=0.0, high=1.0, mode=None):
    return rng.triangular(low, (low + high) / 2 if mode is None else mode, high)


def discrete(rng, shares, values, loc, scale, size):
    """A distribution of SciPy's, by its table in `quantiles.py`."""
    return values[np.searchsorted(shares, rng.random(size))] + loc


def continuous(rng, scores, values, loc, scale, size):
    return loc + scale * np.interp(rng.standard_normal(size), scores, values)


_OF_RANDOM = (uniform, randint, randrange, choice, choices, sample, gauss, lognormvariate, expovariate)
_OF_RANDOM_TOO = (gammavariate, betavariate, paretovariate, weibullvariate, triangular)
DIALECTS: dict[type, dict[str, Any]] = {
    np.random.Generator: dict.fromkeys(METHODS),
    np.random.RandomState: dict.fromkeys(METHODS.keys() - {"integers"})
    | {"rand": rand, "randn": randn, "random_sample": random_sample, "randint": numpys_randint},
    random.Random: dict.fromkeys(("random", "shuffle"))
    | {one.__name__: one for one in (*_OF_RANDOM, *_OF_RANDOM_TOO)}
    | {"normalvariate": gauss},
}
"""Each kind of generator's methods. None stands for the `Generator`'s own of that name."""


def kind_of(generator: Any) -> type | None:
    """Its key in `DIALECTS`. A user's subclass may draw otherwise, and has none."""
    own = type(generator)
    return own if own in DIALECTS else getattr(own, "stands_for", None)
