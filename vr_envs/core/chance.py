"""Addressed chance: a draw is a hash of a seed and an address, such as (turn 4, roll 2).

Two simulations with one seed meet the same luck at the same address, whatever happened before it.
A game must not use an address twice in one trajectory, and should order outcomes from unlucky to
lucky, so that a mirrored draw (1 - u) is the opposite luck.

Seeds are derived with SplitMix64's output function (Steele, Lea and Flood). A draw is the folded
128-bit product of Wang Yi's wyrand, which has half the latency. Released envs depend on every constant
here.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import squared, wide_product

Chance: TypeAlias = Any
"""A record of dtype `CHANCE`. Games only pass it to the draw functions."""

CHANCE = np.dtype(
    [
        ("seed", np.int64),
        ("mirror", np.int64),  # All ones turns u into 1 - u.
        ("axes", np.int64, 3),  # What each part of an address is multiplied by: zeros in a stream.
        ("stride", np.int64),  # How far a draw moves the seed: zero unless it is a stream.
    ]
)

_AXES = (0xA0761D6478BD642F - 2**64, 0xD1B54A32D192ED03 - 2**64, 0x8CB92BA72F3D8DD7 - 2**64)
_TWIST = np.uint64(0xE7037ED1A0B428DB)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))

# Arithmetic here is unsigned, because the compiler may assume that signed numbers never overflow.
_u64: Any = np.uint64
_i64: Any = np.int64


@inlined
def mix(seed: int, value: int) -> int:
    """A 64-bit hash of two integers, for deriving seeds and state keys."""
    bits = _u64(seed) + (_u64(value) + _u64(1)) * GOLDEN
    bits = (bits ^ (bits >> _u64(30))) * MIXERS[0]
    bits = (bits ^ (bits >> _u64(27))) * MIXERS[1]
    return _i64(bits ^ (bits >> _u64(31)))


@inlined
def fold(digest: int, value: int) -> int:
    """Add a small integer to a state's key. It is quicker than `mix`, but weak for values above 2**32."""
    return _i64(_u64(digest) * MIXERS[0] + _u64(value) + _u64(1))


# Acklam's rational approximation, with a relative error near 1e-9.
_CENTRE_TOP = (
    -39.69683028665376,
    220.9460984245205,
    -275.9285104469687,
    138.357751867269,
    -30.66479806614716,
    2.506628277459239,
)
_CENTRE_BOTTOM = (
    -54.47609879822406,
    161.5858368580409,
    -155.6989798598866,
    66.80131188771972,
    -13.28068155288572,
    1.0,
)
_TAIL_TOP = (
    -7.784894002430293e-3,
    -0.3223964580411365,
    -2.400758277161838,
    -2.549732539343734,
    4.374664141464968,
    2.938163982698783,
)
_TAIL_BOTTOM = (0.0, 7.784695709041462e-3, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0)
_TAIL = 0.02425


@inlined
def _ratio(top: tuple[float, ...], bottom: tuple[float, ...], x: float) -> float:
    above = below = 0.0
    for power in range(6):
        above, below = above * x + top[power], below * x + bottom[power]
    return above / below


@inlined
def normal_quantile(u: float) -> float:
    if abs(u - 0.5) < 0.5 - _TAIL:
        return (u - 0.5) * _ratio(_CENTRE_TOP, _CENTRE_BOTTOM, squared(u - 0.5))
    lower = _ratio(_TAIL_TOP, _TAIL_BOTTOM, math.sqrt(-2.0 * math.log(min(u, 1.0 - u))))
    return lower if u < 0.5 else -lower


@inlined
def seed_chance(chance: Chance, seed: int, mirrored: bool, stream: bool) -> None:
    chance.seed = seed
    chance.mirror = -1 if mirrored else 0
    chance.stride = _AXES[0] if stream else 0
    chance.axes[0], chance.axes[1], chance.axes[2] = (0, 0, 0) if stream else _AXES


@inlined
def draw_if(chance: Chance, used: int, a: int, b: int, c: int) -> Any:
    """The 64 unsigned bits at address (a, b, c), for rules that draw before they know if they need to.

    `used` comes from `ones_if`. When it is 0 the result must be ignored, and a stream does not advance.
    """
    axes = chance.axes
    point = _u64(chance.seed) + _u64(a) * _u64(axes[0]) + _u64(b) * _u64(axes[1]) + _u64(c) * _u64(axes[2])
    chance.seed = _u64(chance.seed) + _u64(chance.stride & used)
    high, low = wide_product(point, point ^ _TWIST)
    return high ^ (low ^ _u64(chance.mirror))


@inlined
def uniform(chance: Chance, a: int, b: int, c: int) -> float:
    """The number at address (a, b, c), strictly between 0 and 1."""
    return (_i64(draw_if(chance, -1, a, b, c) >> _u64(12)) + 0.5) * 2.0**-52


@inlined
def normal(chance: Chance, a: int, b: int, c: int) -> float:
    """A standard normal draw that rises with the number at address (a, b, c)."""
    return normal_quantile(uniform(chance, a, b, c))


@inlined
def happens(chance: Chance, probability: float, a: int, b: int, c: int) -> bool:
    """Whether the number at address (a, b, c) is below `probability`."""
    # Scaling the limit, not the draw, keeps a shift out of the draw's way.
    limit = _u64(-1) if probability >= 1 else _u64(_i64(max(probability, 0.0) * 2.0**53)) << _u64(11)
    return draw_if(chance, -1, a, b, c) < limit


@inlined
def scale_draw(bits: Any, count: int) -> int:
    """The integer from 0 to `count` - 1 that `draw_if`'s bits stand for."""
    return _i64(wide_product(bits, _u64(count))[0])


@inlined
def below(chance: Chance, count: int, a: int, b: int, c: int) -> int:
    """The integer from 0 to `count` - 1 at address (a, b, c)."""
    return scale_draw(draw_if(chance, -1, a, b, c), count)
