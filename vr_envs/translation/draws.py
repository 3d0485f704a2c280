"""A numpy `Generator`'s distributions, from addressed chance. Each function runs compiled, and in Python too.

A number's address is its place in the source, and how many were drawn there before it. Most draws invert the
distribution at one number, so that equal numbers bring like luck, and mirrored ones the opposite.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from vr_envs.core.chance import mix, normal_quantile
from vr_envs.jit.allocating import overload, register_jitable

# `chance` is an array of these, and then of each place's count. Unless `ADDRESSED`, all places are the first.
SEED, MIRRORED, DREW, ADDRESSED, COUNTS = range(5)
_CHUNK = 500  # Beyond this, the chance of 0 would underflow. Such a count is a sum of smaller ones.


@numba.njit(forceinline=True)
def unit(chance: Any, place: int) -> float:
    at = COUNTS + place * chance[ADDRESSED]
    chance[at], chance[DREW] = chance[at] + 1, 1
    number = ((mix(mix(chance[SEED], at), chance[at]) & (2**52 - 1)) + 0.5) * 2.0**-52
    return 1 - number if chance[MIRRORED] else number


@register_jitable
def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("a distribution's parameter is out of range")


@register_jitable
def _normal(chance: Any, place: int, loc: Any, scale: Any, _: Any) -> float:
    _require(scale >= 0)
    return loc + scale * normal_quantile(unit(chance, place))


@register_jitable
def _integers(chance: Any, place: int, low: Any, high: Any, endpoint: Any) -> int:
    count = int(high) + int(endpoint) - int(low)
    _require(count > 0)
    return int(low) + min(int(unit(chance, place) * count), count - 1)


@register_jitable
def _poisson(chance: Any, place: int, lam: Any, _: Any, __: Any) -> int:
    _require(0 <= lam < 1e9)
    total, chunks = 0, int(lam / _CHUNK) + 1
    mean = lam / chunks
    for _chunk in range(chunks):
        count, left, mass = 0, unit(chance, place), math.exp(-mean)
        while left > mass > 0:
            count, left = count + 1, left - mass
            mass *= mean / count
        total += count
    return total


@register_jitable
def _binomial(chance: Any, place: int, n: Any, p: Any, _: Any) -> int:
    _require(n >= 0 and 0 <= p <= 1)
    total, rare = 0, min(p, 1 - p)
    for start in range(0, int(n), _CHUNK):
        trials, count, left = min(int(n) - start, _CHUNK), 0, unit(chance, place)
        left, mass = 1 - left if p > 0.5 else left, (1.0 - rare) ** trials
        while left > mass and count < trials:
            count, left = count + 1, left - mass
            mass *= (trials - count + 1) / count * rare / (1 - rare)
        total += count
    return int(n) - total if p > 0.5 else total


@register_jitable
def _geometric(chance: Any, place: int, p: Any, _: Any, __: Any) -> int:
    _require(0 < p <= 1)
    return 1 + int(math.log1p(-unit(chance, place)) / math.log1p(-p)) if p < 1 else 1


@register_jitable
def _gamma(chance: Any, place: int, shape: Any, scale: Any, _: Any) -> float:
    """By Marsaglia and Tsang (2000)."""
    _require(shape > 0 and scale >= 0)
    centre = shape + (shape < 1) - 1 / 3
    while True:
        normal = normal_quantile(unit(chance, place))
        cube = (1 + normal / math.sqrt(9 * centre)) ** 3
        if cube > 0 and math.log(unit(chance, place)) < normal**2 / 2 + centre * (1 - cube + math.log(cube)):
            return scale * centre * cube * (unit(chance, place) ** (1 / shape) if shape < 1 else 1.0)


@register_jitable
def _beta(chance: Any, place: int, a: Any, b: Any, _: Any) -> float:
    first = _gamma(chance, place, a, 1.0, 0)
    return first / (first + _gamma(chance, place, b, 1.0, 0))


@register_jitable
def _triangular(chance: Any, place: int, left: Any, mode: Any, right: Any) -> float:
    _require(left <= mode <= right and left < right)
    number, width = unit(chance, place), right - left
    if number * width < mode - left:
        return left + math.sqrt(number * width * (mode - left))
    return right - math.sqrt((1 - number) * width * (right - mode))


@register_jitable
def _laplace(chance: Any, place: int, loc: Any, scale: Any, _: Any) -> float:
    number = unit(chance, place) - 0.5
    return loc - scale * math.copysign(1, number) * math.log(1 - 2 * abs(number))


@register_jitable
def _tail(chance: Any, place: int, scale: Any) -> float:
    _require(scale >= 0)
    return -scale * math.log1p(-unit(chance, place))


Sampler = Callable[..., Any]
_NEEDED: Any = ...
# Each one's parameters as numpy names them, with their defaults; and its sampler, which takes three.
_TABLE: dict[str, tuple[dict[str, Any], Sampler]] = {
    "random": ({}, lambda c, at, _, __, ___: unit(c, at)),
    "uniform": ({"low": 0.0, "high": 1.0}, lambda c, at, low, high, _: low + (high - low) * unit(c, at)),
    "integers": ({"low": _NEEDED, "high": None}, _integers),
    "normal": ({"loc": 0.0, "scale": 1.0}, _normal),
    "standard_normal": ({}, lambda c, at, _, __, ___: _normal(c, at, 0.0, 1.0, 0)),
    "lognormal": ({"mean": 0.0, "sigma": 1.0}, lambda c, at, a, b, _: math.exp(_normal(c, at, a, b, 0))),
    "exponential": ({"scale": 1.0}, lambda c, at, scale, _, __: _tail(c, at, scale)),
    "standard_exponential": ({}, lambda c, at, _, __, ___: _tail(c, at, 1.0)),
    "weibull": ({"a": _NEEDED}, lambda c, at, a, _, __: _tail(c, at, 1.0) ** (1 / a)),
    "pareto": ({"a": _NEEDED}, lambda c, at, a, _, __: math.expm1(_tail(c, at, 1 / a))),
    "rayleigh": ({"scale": 1.0}, lambda c, at, scale, _, __: scale * math.sqrt(_tail(c, at, 2.0))),
    "gumbel": ({"loc": 0.0, "scale": 1.0}, lambda c, at, a, b, _: a - b * math.log(-math.log(unit(c, at)))),
    "logistic": ({"loc": 0.0, "scale": 1.0}, lambda c, at, a, b, _: a - b * math.log(1 / unit(c, at) - 1)),
    "laplace": ({"loc": 0.0, "scale": 1.0}, _laplace),
    "triangular": (dict.fromkeys(("left", "mode", "right"), _NEEDED), _triangular),
    "gamma": ({"shape": _NEEDED, "scale": 1.0}, _gamma),
    "standard_gamma": ({"shape": _NEEDED}, lambda c, at, shape, _, __: _gamma(c, at, shape, 1.0, 0)),
    "chisquare": ({"df": _NEEDED}, lambda c, at, df, _, __: _gamma(c, at, df / 2, 2.0, 0)),
    "standard_t": (
        {"df": _NEEDED},
        lambda c, at, df, _, __: _normal(c, at, 0.0, 1.0, 0) / math.sqrt(_gamma(c, at, df / 2, 2 / df, 0)),
    ),
    "beta": ({"a": _NEEDED, "b": _NEEDED}, _beta),
    "poisson": ({"lam": 1.0}, _poisson),
    "binomial": ({"n": _NEEDED, "p": _NEEDED}, _binomial),
    "geometric": ({"p": _NEEDED}, _geometric),
    "negative_binomial": (
        {"n": _NEEDED, "p": _NEEDED},
        lambda c, at, n, p, _: _poisson(c, at, _gamma(c, at, n, (1 - p) / p, 0), 0, 0),
    ),
}
_WHOLE = ("integers", "poisson", "binomial", "geometric", "negative_binomial")


def _broadcasting(name: str, sampler: Sampler) -> Sampler:
    """`draw(chance, place, a, b, c, size)`, for numbers or arrays."""
    kind: Any = np.int64 if name in _WHOLE else np.float64
    if sampler.__name__ == "<lambda>":
        sampler.__name__ = sampler.__qualname__ = f"_{name}"
        register_jitable(sampler)

    def one(chance, place, a, b, c, size):  # type: ignore[no-untyped-def]
        return sampler(chance, place, a, b, c)

    def alike(chance, place, a, b, c, size):  # type: ignore[no-untyped-def]
        out = np.empty(size, kind)
        flat = out.reshape(-1)
        for at in range(len(flat)):
            flat[at] = sampler(chance, place, a, b, c)
        return out

    def each(chance, place, a, b, c, size):  # type: ignore[no-untyped-def]
        zeros = np.zeros_like(np.asarray(a) + np.asarray(b) + np.asarray(c), np.float64)
        if size is not None:
            return _fill(chance, place, a, b, c, np.zeros(size))
        return _fill(chance, place, a, b, c, zeros)

    @register_jitable
    def _fill(chance, place, a, b, c, zeros):  # type: ignore[no-untyped-def]
        first, second = (zeros + np.asarray(a)).ravel(), (zeros + np.asarray(b)).ravel()
        third, out = (zeros + np.asarray(c)).ravel(), np.empty(zeros.size, kind)
        for at in range(len(out)):
            out[at] = sampler(chance, place, first[at], second[at], third[at])
        return out.reshape(zeros.shape)

    def draw(chance, place, a, b, c, size):  # type: ignore[no-untyped-def]
        way = each if any(map(np.ndim, (a, b, c))) else one if size is None else alike
        return way(chance, place, a, b, c, size)

    @overload(draw)
    def choose_way(chance, place, a, b, c, size):  # type: ignore[no-untyped-def]
        if not all(isinstance(parameter, types.Number | types.Boolean) for parameter in (a, b, c)):
            return each
        return one if size is types.none else alike

    for function in (one, alike, each, _fill):  # Cached code is linked by name.
        function.__qualname__ = f"{name}_{function.__name__}"
    return draw


def _pool(given: Any) -> Any:
    return np.arange(given) if np.ndim(given) == 0 else np.array(given)


@overload(_pool)
def _compiled_pool(given):  # type: ignore[no-untyped-def]
    return (
        (lambda given: np.arange(given))
        if isinstance(given, types.Integer)
        else (lambda given: np.asarray(given).copy())
    )


@register_jitable
def _weighted(chance: Any, place: int, weights: Any) -> int:
    left, last = unit(chance, place) * weights.sum(), -1
    for at in range(len(weights)):
        if weights[at] > 0 and left > 0:
            left, last = left - weights[at], at
    _require(last >= 0)
    return last


@register_jitable
def choice(chance: Any, place: int, a: Any, size: Any, replace: Any, p: Any) -> Any:
    pool = _pool(a)
    weights = np.ones(len(pool))
    if p is not None:
        weights *= np.asarray(p)
        _require(abs(weights.sum() - 1) < 1e-4 and weights.min() >= 0)
    if size is None:
        return pool[_weighted(chance, place, weights)]
    places = np.empty(size, np.int64)
    for at in range(size):
        places[at] = _weighted(chance, place, weights)
        weights[places[at]] *= replace
    return pool[places]


@register_jitable
def permutation(chance: Any, place: int, x: Any) -> Any:
    pool = _pool(x)
    order = np.arange(len(pool))
    for at in range(len(order) - 1, 0, -1):
        other = _integers(chance, place, 0, at, True)
        order[at], order[other] = order[other], order[at]
    return pool[order]


@register_jitable
def shuffle(chance: Any, place: int, x: Any) -> None:
    shuffled = permutation(chance, place, x)
    for at in range(len(x)):
        x[at] = shuffled[at]


@register_jitable
def multinomial(chance: Any, place: int, n: Any, pvals: Any) -> Any:
    counts, left = np.zeros(len(pvals), np.int64), 1.0
    for at in range(len(counts) - 1):
        counts[at] = _binomial(chance, place, n - counts.sum(), min(pvals[at] / max(left, 1e-300), 1.0), 0)
        left -= pvals[at]
    counts[-1] = n - counts.sum()
    return counts


@register_jitable
def dirichlet(chance: Any, place: int, alpha: Any) -> Any:
    parts = np.array([_gamma(chance, place, one, 1.0, 0) for one in alpha])
    return parts / parts.sum()


FUNCTIONS = {name: _broadcasting(name, sampler) for name, (_, sampler) in _TABLE.items()}
FUNCTIONS |= {one.__name__: one for one in (choice, permutation, shuffle, multinomial, dirichlet)}
_PARAMETERS = {name: own | {"size": None} for name, (own, _) in _TABLE.items()} | {
    "integers": {"low": _NEEDED, "high": None, "size": None, "dtype": None, "endpoint": False},
    "choice": {"a": _NEEDED, "size": None, "replace": True, "p": None},
    "multinomial": {"n": _NEEDED, "pvals": _NEEDED},
    "dirichlet": {"alpha": _NEEDED},
    **{name: {"x": _NEEDED} for name in ("permutation", "shuffle")},
}


def arguments_for(name: str, positional: Any, named: dict[str, Any]) -> list[Any]:
    """A call's arguments, or their syntax, as `FUNCTIONS[name]` takes them after the chance and the place."""
    parameters = _PARAMETERS[name]
    given = parameters | dict(zip(parameters, positional, strict=False)) | named
    if len(positional) > len(parameters) or given.keys() != parameters.keys():
        raise TypeError(f"{name} takes only {', '.join(parameters)} here")
    if name == "integers":
        low, high = (0, given["low"]) if given["high"] is None else (given["low"], given["high"])
        return [low, high, given["endpoint"], given["size"]]
    values = list(given.values())
    return [*[*values[:-1], 0, 0, 0][:3], values[-1]] if name in _TABLE else values


class SameDraws(np.random.Generator):
    """Gives Python code the draws that its translation would get from `chance`."""

    chance: Any

    def __getattribute__(self, name: str) -> Any:
        if name not in FUNCTIONS:
            return super().__getattribute__(name)
        return lambda *own, **named: FUNCTIONS[name](self.chance, 0, *arguments_for(name, own, named))
