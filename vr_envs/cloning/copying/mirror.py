"""A numpy generator that draws the opposite luck, for antithetic pairs in ordinary Python envs."""

from typing import Any

import numpy as np


def _finish(result: Any, out: Any) -> Any:
    if out is None:
        return result
    out[...] = result
    return out


def _exact(numbers: Any) -> Any:
    if isinstance(numbers, int | np.integer):
        return int(numbers)
    return np.frompyfunc(int, 1, 1)(numbers)


class MirroredGenerator(np.random.Generator):
    """Where a plain generator in the same state draws the quantile u, this draws 1 - u.

    `choice` is mirrored through `random` and `integers`. Distributions not listed here are left as
    they are: still correct, but not opposed.
    """

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        largest = 1 - (2.0**-53 if dtype is np.float64 else float(np.finfo(dtype).epsneg))
        return _finish(largest - super().random(size, dtype, out), out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return np.add(low, high, dtype=float) - super().uniform(low, high, size)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        drawn = super().integers(low, high, size, dtype, endpoint)
        first, last = (0, low) if high is None else (low, high)
        # Python's integers cannot overflow, whatever the dtype.
        mirrored = _exact(first) + _exact(last) - (not endpoint) - _exact(drawn)
        return np.asarray(mirrored, drawn.dtype) if isinstance(drawn, np.ndarray) else type(drawn)(mirrored)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return _finish(-super().standard_normal(size, dtype, out), out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return np.multiply(2, loc, dtype=float) - super().normal(loc, scale, size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        unit = super().exponential(np.ones_like(scale, float)[()], size)
        return np.multiply(scale, -np.log(-np.expm1(-np.maximum(unit, 1e-300))))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.bit_generator,)
