"""One number from each of numpy's distributions, as a function of a 64-bit key, in bounded time.

Each sampler takes `(key, mirrored, a, b, c)`. Most invert their distribution at one uniform number, so that
equal keys bring like luck, and mirrored ones the opposite. Those that reject take their later tries from the
same key, so that one rejection shifts no other draw. A parameter that numpy might refuse raises.
"""

import math
from typing import Any

import numpy as np

from vr_envs.core.chance import mix, normal_quantile
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import wide_product

_SEARCHED_MEAN = 64.0  # Below it a count is found by adding up its chances from 0.
_LARGEST_COUNT = 9.2e18
_u64: Any = np.uint64
_i64: Any = np.int64


@inlined
def require(condition: bool) -> None:
    if not condition:
        raise ValueError("a distribution's parameter is out of range")


@inlined
def unit(key: int, mirrored: int) -> float:
    """Strictly between 0 and 1."""
    number = ((key & (2**52 - 1)) + 0.5) * 2.0**-52
    return 1 - number if mirrored else number


@inlined
def whole_number(key: int, mirrored: int, first: int, last: int) -> int:
    """From `first` to `last`, exactly evenly however far apart they are (Lemire, 2019)."""
    require(first <= last)
    span, bits = _u64(last) - _u64(first), _u64(key)
    offset, count = bits, span + _u64(1)
    while count:
        offset, rest = wide_product(bits, count)
        if rest >= count or rest >= (_u64(0) - count) % count:
            break
        bits = _u64(mix(_i64(bits), 0))
    return _i64(_u64(first) + (span - offset if mirrored else offset))


@inlined
def random(key: int, mirrored: int, _a: float, _b: float, _c: float) -> float:
    return unit(key, mirrored)


@inlined
def uniform(key: int, mirrored: int, low: float, high: float, _c: float) -> float:
    require(0 <= high - low < math.inf)
    return low + (high - low) * unit(key, mirrored)


@inlined
def normal(key: int, mirrored: int, loc: float, scale: float, _c: float) -> float:
    require(scale >= 0)
    return loc + scale * normal_quantile(unit(key, mirrored))


@inlined
def lognormal(key: int, mirrored: int, mean: float, sigma: float, _c: float) -> float:
    return math.exp(normal(key, mirrored, mean, sigma, 0.0))


@inlined
def exponential(key: int, mirrored: int, scale: float, _b: float, _c: float) -> float:
    require(scale >= 0)
    return -scale * math.log1p(-unit(key, mirrored))


@inlined
def weibull(key: int, mirrored: int, a: float, _b: float, _c: float) -> float:
    require(a >= 0)
    return math.pow(exponential(key, mirrored, 1.0, 0.0, 0.0), 1 / a) if a else 0.0


@inlined
def pareto(key: int, mirrored: int, a: float, _b: float, _c: float) -> float:
    require(a > 0)
    return math.expm1(exponential(key, mirrored, 1 / a, 0.0, 0.0))


@inlined
def rayleigh(key: int, mirrored: int, scale: float, _b: float, _c: float) -> float:
    require(scale >= 0)
    return scale * math.sqrt(exponential(key, mirrored, 2.0, 0.0, 0.0))


@inlined
def gumbel(key: int, mirrored: int, loc: float, scale: float, _c: float) -> float:
    require(scale >= 0)
    return loc - scale * math.log(-math.log(unit(key, mirrored)))


@inlined
def logistic(key: int, mirrored: int, loc: float, scale: float, _c: float) -> float:
    require(scale >= 0)
    number = unit(key, mirrored)
    return loc + scale * math.log(number / (1 - number))


@inlined
def laplace(key: int, mirrored: int, loc: float, scale: float, _c: float) -> float:
    require(scale >= 0)
    number = unit(key, mirrored) - 0.5
    return loc - scale * math.copysign(1, number) * math.log(1 - 2 * abs(number))


@inlined
def triangular(key: int, mirrored: int, left: float, mode: float, right: float) -> float:
    require(left <= mode <= right and left < right)
    number, width = unit(key, mirrored), right - left
    if number * width < mode - left:
        return left + math.sqrt(number * width * (mode - left))
    return right - math.sqrt((1 - number) * width * (right - mode))


@compiled
def log_gamma(key: int, mirrored: int, shape: float) -> float:
    """The logarithm of a gamma draw (Marsaglia and Tsang, 2000). A small shape's draw would underflow."""
    require(0 <= shape < math.inf)
    if shape == 0:
        return -math.inf
    centre = shape + (shape < 1) - 1 / 3
    while True:
        bell = normal_quantile(unit(key, mirrored))
        shift = bell / math.sqrt(9 * centre)
        if shift > -1:
            log_cube, cube_less_one = 3 * math.log1p(shift), shift * (3 + shift * (3 + shift))
            if math.log(unit(mix(key, 1), 0)) < bell * bell / 2 + centre * (log_cube - cube_less_one):
                boost = math.log(unit(mix(key, 2), mirrored)) / shape if shape < 1 else 0.0
                return math.log(centre) + log_cube + boost
        key = mix(key, 0)


@inlined
def gamma(key: int, mirrored: int, shape: float, scale: float, _c: float) -> float:
    require(scale >= 0)
    return scale * math.exp(log_gamma(key, mirrored, shape))


@inlined
def chisquare(key: int, mirrored: int, df: float, _b: float, _c: float) -> float:
    require(df > 0)
    return gamma(key, mirrored, df / 2, 2.0, 0.0)


@inlined
def standard_t(key: int, mirrored: int, df: float, _b: float, _c: float) -> float:
    return normal(key, mirrored, 0.0, 1.0, 0.0) / math.sqrt(chisquare(mix(key, -1), 0, df, 0.0, 0.0) / df)


@inlined
def beta(key: int, mirrored: int, a: float, b: float, _c: float) -> float:
    require(a > 1e-300 and b > 1e-300)
    log_odds = log_gamma(key, mirrored, a) - log_gamma(mix(key, -1), mirrored, b)
    return math.exp(min(log_odds, 0.0)) / (1 + math.exp(-abs(log_odds)))


@compiled
def _log_poisson(count: float, mean: float) -> float:
    """The log of that count's chance, in the form of Loader (2000), which keeps its digits at any size."""
    if count < 16:
        return count * math.log(mean) - mean - math.lgamma(count + 1)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * count * count)) / (count * count)) / count
    deviance = count * math.log1p((count - mean) / mean) - (count - mean)
    return -0.5 * math.log(2 * math.pi * count) - stirling - deviance


@compiled
def poisson(key: int, mirrored: int, lam: float, _b: float, _c: float) -> int:
    """With a large mean it is Hörmann's transformed rejection (1993), which rises with its first number."""
    require(0 <= lam < _LARGEST_COUNT)
    if lam < _SEARCHED_MEAN:
        found, left, mass = 0, unit(key, mirrored), math.exp(-lam)
        while left > mass > 0:
            found, left = found + 1, left - mass
            mass *= lam / found
        return found
    b = 0.931 + 2.53 * math.sqrt(lam)
    a, scale, sure = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2)
    while True:
        u, v = unit(key, mirrored) - 0.5, unit(mix(key, 1), 0)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + lam + 0.43)
        if (edge >= 0.07 and v <= sure) or (
            count >= 0 and math.log(v * scale / (a / (edge * edge) + b)) <= _log_poisson(count, lam)
        ):
            return int(count)
        key = mix(key, 0)


@compiled
def _rare_successes(key: int, mirrored: int, n: float, p: float) -> int:
    """A binomial draw whose `p` is at most a half, in the two ways of `poisson`."""
    mean, odds = n * p, p / (1 - p)
    if mean < _SEARCHED_MEAN:
        found, left, mass = 0, unit(key, mirrored), math.exp(n * math.log1p(-p))
        while left > mass > 0 and found < n:
            found, left = found + 1, left - mass
            mass *= (n - found + 1) / found * odds
        return found
    deviation, mode = math.sqrt(mean * (1 - p)), np.floor(mean + p)
    b = 1.15 + 2.53 * deviation
    a, scale, sure = 0.0248 * b + 0.01 * p - 0.0873, (2.83 + 5.1 / b) * deviation, 0.92 - 4.2 / b
    while True:
        u, v = unit(key, mirrored) - 0.5, unit(mix(key, 1), 0)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.5)
        if edge >= 0.07 and v <= sure:
            return int(count)
        if 0 <= count <= n:
            log_ratio = _log_poisson(count, mean) + _log_poisson(n - count, n - mean)
            log_ratio -= _log_poisson(mode, mean) + _log_poisson(n - mode, n - mean)
            if math.log(v * scale / (a / (edge * edge) + b)) <= log_ratio:
                return int(count)
        key = mix(key, 0)


@inlined
def binomial(key: int, mirrored: int, n: int, p: float, _c: float) -> int:
    require(n >= 0 and 0 <= p <= 1)
    if p > 0.5:
        return n - _rare_successes(key, 1 - mirrored, float(n), 1 - p)
    return _rare_successes(key, mirrored, float(n), p)


@inlined
def geometric(key: int, mirrored: int, p: float, _b: float, _c: float) -> int:
    require(0 < p <= 1)
    failures = math.log1p(-unit(key, mirrored)) / math.log1p(-p)
    return 1 + int(failures) if failures < 2.0**63 else 2**63 - 1


@inlined
def negative_binomial(key: int, mirrored: int, n: float, p: float, _c: float) -> int:
    require(n > 0 and 0 < p <= 1)
    return poisson(mix(key, -1), mirrored, gamma(key, mirrored, n, (1 - p) / p, 0.0), 0.0, 0.0)
