"""A numpy `Generator`'s methods, from addressed chance. Each function runs compiled, and in Python too.

A number's address is its place in the source, and how many were drawn there before it.
"""

# mypy: disable-error-code="no-untyped-def"

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from vr_envs.core.chance import mix
from vr_envs.jit import inlined
from vr_envs.jit.allocating import overload, register_jitable
from vr_envs.translation.runtime import samplers
from vr_envs.translation.runtime.arithmetic import as_int
from vr_envs.translation.runtime.samplers import require, unit, whole_number

# `chance` is an array of these, and then of each place's count. Place 0 is for draws that were left out.
# With `SORTS`, what is drawn from is sorted first, since Python lists a set in an order of its own.
SEED, MIRRORED, DREW, SORTS, COUNTS = range(5)
_BELOW_ONE = 1 - 2.0**-24


@inlined
def next_key(chance: Any, place: int) -> int:
    at = COUNTS + place
    chance[at], chance[DREW] = chance[at] + 1, 1
    return mix(mix(chance[SEED], at), chance[at])


@register_jitable
def _integer(key, mirrored, low, high, endpoint):
    """`high` may be 2**63, which numba holds unsigned."""
    at_the_limit = high > 0 and not endpoint and np.uint64(high) == np.uint64(2**63)
    last = 2**63 - 1 if at_the_limit else as_int(high) - (not endpoint)
    return whole_number(key, mirrored, as_int(low), last)


Sampler = Callable[..., Any]
_NEEDED: Any = ...
_CENTRED = {"loc": 0.0, "scale": 1.0}
# Each one's parameters as numpy names them, with their defaults.
_SAMPLED: dict[str, dict[str, Any]] = {
    "random": {},
    "uniform": {"low": 0.0, "high": 1.0},
    "lognormal": {"mean": 0.0, "sigma": 1.0},
    **dict.fromkeys(("normal", "gumbel", "logistic", "laplace"), _CENTRED),
    **{name: {"scale": 1.0} for name in ("exponential", "rayleigh")},
    **{name: {"a": _NEEDED} for name in ("weibull", "pareto")},
    **{name: {"df": _NEEDED} for name in ("chisquare", "standard_t")},
    **{name: {"n": _NEEDED, "p": _NEEDED} for name in ("binomial", "negative_binomial")},
    "triangular": dict.fromkeys(("left", "mode", "right"), _NEEDED),
    "gamma": {"shape": _NEEDED, "scale": 1.0},
    "beta": {"a": _NEEDED, "b": _NEEDED},
    "poisson": {"lam": 1.0},
    "geometric": {"p": _NEEDED},
}
_WHOLE = ("integers", "poisson", "binomial", "geometric", "negative_binomial")


def _named(name: str, *functions: Any) -> None:
    """Cached code is linked by name."""
    for function in functions:
        function.__qualname__ = f"{name}_{function.__name__}"


def _in_doubles(name: str) -> Sampler:
    sampler = getattr(samplers, name)

    def sample_reals(key, mirrored, a, b, c):
        return sampler(key, mirrored, np.float64(a), np.float64(b), np.float64(c))

    def sample_trials(key, mirrored, a, b, c):
        return sampler(key, mirrored, as_int(a), np.float64(b), np.float64(c))

    _named(name, chosen := sample_trials if name == "binomial" else sample_reals)
    return register_jitable(chosen)


def _broadcasting(name: str, sample: Sampler) -> Sampler:
    """`draw(chance, place, a, b, c, size)`, for numbers or arrays."""
    kind: Any = np.int64 if name in _WHOLE else np.float64

    def one(chance, place, a, b, c, size):
        return sample(next_key(chance, place), chance[MIRRORED], a, b, c)

    def alike(chance, place, a, b, c, size):
        out = np.empty(size, kind)
        flat = out.reshape(-1)
        for at in range(len(flat)):
            flat[at] = sample(next_key(chance, place), chance[MIRRORED], a, b, c)
        return out

    def each(chance, place, a, b, c, size):
        if size is not None:
            return fill(chance, place, a, b, c, np.zeros(size, np.int8))
        return fill(
            chance, place, a, b, c, np.zeros_like(np.asarray(a) + np.asarray(b) + np.asarray(c), np.int8)
        )

    @register_jitable
    def fill(chance, place, a, b, c, zeros):
        first, second = (zeros + np.asarray(a)).ravel(), (zeros + np.asarray(b)).ravel()
        third, out = (zeros + np.asarray(c)).ravel(), np.empty(zeros.size, kind)
        require(len(first) == len(second) == len(third) == len(out))
        for at in range(len(out)):
            out[at] = sample(next_key(chance, place), chance[MIRRORED], first[at], second[at], third[at])
        return out.reshape(zeros.shape)

    def draw(chance, place, a, b, c, size):
        way = each if any(map(np.ndim, (a, b, c))) else one if size is None else alike
        return way(chance, place, a, b, c, size)

    @overload(draw)
    def choose_way(chance, place, a, b, c, size):
        if not all(isinstance(parameter, types.Number | types.Boolean) for parameter in (a, b, c)):
            return each
        return one if size is types.none else alike

    _named(name, one, alike, each, fill)
    return draw


def as_dtype(drawn, dtype, below_one):
    """What a draw gives with `dtype=`. To round a number from `random` must not make it 1."""
    return np.asarray(drawn * _BELOW_ONE if below_one and dtype is np.float32 else drawn).astype(dtype)[()]


@overload(as_dtype)
def _compiled_as_dtype(drawn, dtype, below_one):
    factor = _BELOW_ONE if dtype.dtype == types.float32 else 1
    if not isinstance(dtype.dtype, types.Float):

        def whole(drawn, dtype, below_one):
            narrow = drawn.astype(dtype)
            require((narrow == drawn).all())
            return narrow

        def whole_one(drawn, dtype, below_one):
            require(dtype(drawn) == drawn)
            return dtype(drawn)

        return whole if isinstance(drawn, types.Array) else whole_one
    if isinstance(drawn, types.Array):
        return lambda drawn, dtype, below_one: (drawn * (factor if below_one else 1)).astype(dtype)
    return lambda drawn, dtype, below_one: float(dtype(drawn * (factor if below_one else 1)))


@register_jitable
def _comes_after(rows, one, other):
    for column in range(rows.shape[1]):
        if rows[one, column] != rows[other, column]:
            return rows[one, column] > rows[other, column]
    return one > other


@register_jitable
def _order_of(chance, pool):
    """The places of its items, which with `SORTS` are in the order of their values, by Shell's sort."""
    order, gap = np.arange(len(pool)), len(pool) * chance[SORTS]
    rows = np.ascontiguousarray(pool).reshape(len(pool), pool.size // max(len(pool), 1))
    while gap > 1:
        gap = gap // 3 + 1 if gap > 3 else 1
        for start in range(gap, len(order)):
            at = start
            while at >= gap and _comes_after(rows, order[at - gap], order[at]):
                order[at - gap], order[at], at = order[at], order[at - gap], at - gap
    return order


@register_jitable
def _below(chance, place, count):
    return whole_number(next_key(chance, place), chance[MIRRORED], 0, count - 1)


@register_jitable
def _evenly(chance, place, count, wanted, replace):
    """So many numbers below `count`. The time depends on `wanted` alone."""
    found = np.empty(wanted, np.int64)
    if replace:
        for at in range(wanted):
            found[at] = _below(chance, place, count)
        return found
    # Fisher and Yates's shuffle, cut short. A hash table holds the places that have been swapped into.
    places, values = np.full(2 * wanted + 1, -1), np.empty(2 * wanted + 1, np.int64)
    for at in range(wanted):
        chosen = at + _below(chance, place, count - at)
        own, slot = _slot_of(places, at), _slot_of(places, chosen)
        found[at] = values[slot] if places[slot] >= 0 else chosen
        values[slot], places[slot] = values[own] if places[own] >= 0 else at, chosen
    return found


@register_jitable
def _slot_of(places, key):
    slot = mix(key, 0) % len(places)
    while places[slot] not in (-1, key):
        slot = (slot + 1) % len(places)
    return slot


@register_jitable
def _by_weight(chance, place, weights, wanted, replace):
    """Draw so many places among `weights`.

    After a draw without replacement, their sums are taken again only when half of the weight has gone; until
    then a place that was drawn before is rejected.
    """
    require(abs(weights.sum() - 1) < 4e-4 and weights.min() >= 0)
    found, sums, gone = np.empty(wanted, np.int64), np.cumsum(weights), 0.0
    for at in range(wanted):
        if 2 * gone > sums[-1]:
            sums, gone = np.cumsum(weights), 0.0
        require(sums[-1] > 0)
        key, weight = next_key(chance, place), 0.0
        while weight == 0:
            low, high, target = 0, len(sums) - 1, unit(key, chance[MIRRORED]) * sums[-1]
            while low < high:
                middle = (low + high) // 2
                low, high = (low, middle) if sums[middle] > target else (middle + 1, high)
            found[at], weight, key = low, weights[low], mix(key, 0)
        if not replace:
            weights[found[at]], gone = 0.0, gone + weight
    return found


@register_jitable
def _places(chance, place, count, wanted, replace, p):
    if p is None:
        return _evenly(chance, place, count, wanted, replace)
    require(len(p) == count)
    return _by_weight(chance, place, np.asarray(p).astype(np.float64), wanted, replace)


def chosen_places(chance, place, a, wanted, replace, p):
    """The places of the items that `choice` takes from `a`, which is a count or an array."""
    way = _among_items if np.ndim(a) else _among_numbers
    return way(chance, place, a, wanted, replace, p)


def _among_numbers(chance, place, a, wanted, replace, p):
    return _places(chance, place, as_int(a), wanted, replace, p)


def _among_items(chance, place, a, wanted, replace, p):
    if not chance[SORTS]:
        return _places(chance, place, len(a), wanted, replace, p)
    order = _order_of(chance, np.asarray(a))
    if p is None:
        return order[_places(chance, place, len(a), wanted, replace, None)]
    require(len(p) == len(a))
    return order[_places(chance, place, len(a), wanted, replace, np.asarray(p)[order])]


@overload(chosen_places)
def _compiled_chosen_places(chance, place, a, wanted, replace, p):
    return _among_numbers if isinstance(a, types.Integer) else _among_items


def _items_at(a, places):
    return np.asarray(a)[places] if np.ndim(a) else places


@overload(_items_at)
def _compiled_items_at(a, places):
    return (
        (lambda a, places: places)
        if isinstance(a, types.Integer)
        else lambda a, places: np.asarray(a)[places]
    )


def _pool(a):
    return np.asarray(a) if np.ndim(a) else a


@overload(_pool)
def _compiled_pool(a):
    return (lambda a: a) if isinstance(a, types.Integer) else lambda a: np.asarray(a)


def choice(chance, place, a, size, replace, p):
    return (_one_choice if size is None else _choices)(chance, place, a, size, replace, p)


def _one_choice(chance, place, a, size, replace, p):
    pool = _pool(a)
    return _items_at(pool, chosen_places(chance, place, pool, 1, True, p)[0])


def _choices(chance, place, a, size, replace, p):
    pool, room = _pool(a), np.empty(size, np.int8)
    items = _items_at(pool, chosen_places(chance, place, pool, room.size, replace, p))
    return items.reshape(room.shape + items.shape[1:])


@overload(choice)
def _compiled_choice(chance, place, a, size, replace, p):
    return _one_choice if size is types.none else _choices


def _count_of(a):
    return len(a) if np.ndim(a) else a


@overload(_count_of)
def _compiled_count_of(a):
    return (lambda a: a) if isinstance(a, types.Integer) else lambda a: len(a)


@register_jitable
def permutation(chance, place, x):
    pool = _pool(x)
    return _items_at(pool, chosen_places(chance, place, pool, _count_of(pool), False, None))


@register_jitable
def shuffle(chance, place, x):
    before = x.copy()
    for at, source in enumerate(chosen_places(chance, place, np.asarray(x), len(x), False, None)):
        x[at] = before[source]


@register_jitable
def multinomial(chance, place, n, pvals):
    chances = np.asarray(pvals).astype(np.float64)
    require(n >= 0 and chances.min() >= 0 and chances.max() <= 1 and chances[:-1].sum() <= 1 + 1e-12)
    counts, trials, left = np.zeros(len(chances), np.int64), as_int(n), 1.0
    for at in range(len(counts) - 1):
        share = chances[at] / left if left > chances[at] else 1.0
        counts[at] = samplers.binomial(next_key(chance, place), chance[MIRRORED], trials, share, 0.0)
        trials, left = trials - counts[at], left - chances[at]
    counts[-1] = trials
    return counts


@register_jitable
def dirichlet(chance, place, alpha):
    logs = np.asarray(alpha).astype(np.float64)
    for at in range(len(logs)):
        logs[at] = samplers.log_gamma(next_key(chance, place), chance[MIRRORED], logs[at])
    require(logs.max() > -np.inf)
    parts = np.exp(logs - logs.max())
    return parts / parts.sum()


FUNCTIONS = {name: _broadcasting(name, _in_doubles(name)) for name in _SAMPLED}
FUNCTIONS |= {"integers": _broadcasting("integers", _integer)}
FUNCTIONS |= {one.__name__: one for one in (choice, permutation, shuffle, multinomial, dirichlet)}
_TYPED = {"size": None, "dtype": None}
METHODS = {name: own | {"size": None} for name, own in _SAMPLED.items()} | {
    **dict.fromkeys(("random", "standard_normal", "standard_exponential"), _TYPED),
    "standard_gamma": {"shape": _NEEDED, **_TYPED},
    "integers": {"low": _NEEDED, "high": None, **_TYPED, "endpoint": False},
    "choice": {"a": _NEEDED, "size": None, "replace": True, "p": None},
    "multinomial": {"n": _NEEDED, "pvals": _NEEDED},
    "dirichlet": {"alpha": _NEEDED},
    **{name: {"x": _NEEDED} for name in ("permutation", "shuffle")},
}


def call_for(method: str, positional: Any, named: dict[str, Any]) -> tuple[str, list[Any], Any]:
    """Which of `FUNCTIONS` serves a call, its arguments after the chance and the place, and the dtype.

    The arguments may be values, or their syntax.
    """
    parameters = METHODS[method]
    given = parameters | dict(zip(parameters, positional, strict=False)) | named
    if len(positional) > len(parameters) or given.keys() != parameters.keys():
        raise TypeError(f"{method} takes only {', '.join(parameters)} here")
    dtype = given.pop("dtype", None)
    name = method if method in FUNCTIONS else method.removeprefix("standard_")
    if name == "integers":
        low, high = (0, given["low"]) if given["high"] is None else (given["low"], given["high"])
        return name, [low, high, given["endpoint"], given["size"]], dtype
    if name not in _SAMPLED:
        return name, list(given.values()), dtype
    values = [given.get(parameter, default) for parameter, default in _SAMPLED[name].items()]
    return name, [*[*values, 0, 0, 0][:3], given["size"]], dtype
