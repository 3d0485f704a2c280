"""Death rates by age, and a year's deaths in every cohort at once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance, uniform
from vr_envs.core.frame import Floats
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import unset_record
from vr_envs.support.checks import InputError, check_real

MOST_COHORTS = 48

_VECTOR = 8  # Cohorts are padded to a multiple of this, and the compiler draws them in vector instructions.
_DRAWS = np.dtype([("uniform", np.float64, MOST_COHORTS)])
_QUICK_DEATHS = 14  # The vector loop counts this far; the rare cohort beyond it is done alone.
_QUICK_MEAN = 16.0
_LARGEST_MEAN = 256.0
_INVERSES = 1 / np.maximum(np.arange(_QUICK_DEATHS + 1), 1)


def default_death_probability(age: int) -> float:
    """Our fit to the 2003 United States life table (Arias, 2006), within 2.4% from age 50 to 99."""
    x = (age - 75) / 25
    return 1 / (1 + math.exp(3.28647 - 2.30848 * x - 0.16224 * x * x))


def death_probabilities(mortality: Any, ages: range) -> list[float]:
    if mortality is None:
        return [default_death_probability(age) for age in ages]
    if hasattr(mortality, "items") and not isinstance(mortality, Mapping):  # Such as a pandas Series.
        mortality = dict(mortality.items())
    if not isinstance(mortality, Mapping):
        raise InputError(
            f"mortality must map each age to a death probability, not be a {type(mortality).__name__}"
        )
    for age in ages:
        if age not in mortality:
            raise InputError(
                f"mortality lacks age {age}; this fund needs whole-number ages {ages[0]} to {ages[-1]}"
            )
    return [check_real(f"mortality at age {age}", mortality[age], 0, 1) for age in ages]


@inlined
def _exp(mean: float) -> float:
    """Up to `_QUICK_MEAN`, to nine digits. The library's function would not be vectorised."""
    x = mean * (1 / 64)
    square = x * x
    low = (1.0 + x) + square * (1 / 2 + x * (1 / 6))
    high = (1 / 24 + x * (1 / 120)) + square * ((1 / 720 + x * (1 / 5040)) + square * (1 / 40320))
    total = low + square * square * high
    for _ in range(6):
        total *= total
    return total


@compiled
def _many_deaths(mean: float, u: float, chance: Chance, year: int, cohort: int) -> int:
    """A mean so large that its exponential would underflow is a sum of smaller ones."""
    parts, deaths = int(mean / _LARGEST_MEAN) + 1, 0
    for part in range(parts):
        term, count = math.exp(-mean / parts), 0
        left = (u if part == 0 else 1.0 - uniform(chance, year, 1 + cohort, part)) - term
        while left > 0.0:
            count += 1
            term *= mean / parts / count
            left -= term
            if count > mean / parts and term < 1e-18:  # Rounding has used up what was left.
                break
        deaths += count
    return deaths


@inlined
def _count_deaths(mean: float, u: float) -> float:
    """It has no branch, and gives a negative number if the mean or the count is too large for that."""
    target, term, total, deaths = u * _exp(min(mean, _QUICK_MEAN)), 1.0, 0.0, 0.0
    for more in range(1, _QUICK_DEATHS + 1):
        total += term
        deaths += 1.0 if target > total else 0.0
        term *= mean * _INVERSES[more]
    return deaths - 1e3 * ((target > total) | (mean > _QUICK_MEAN))


@inlined
def remove_the_dead(alive: Floats, count: int, rates: Floats, chance: Chance, year: int) -> float:
    """Poisson deaths in each cohort, by inversion. Returns how many live. Both arrays are padded."""
    draws, results = unset_record(_DRAWS).uniform, unset_record(_DRAWS).uniform
    padded = (count + _VECTOR - 1) & -_VECTOR
    draws[padded - _VECTOR : padded] = 0.0
    # One draw's 52 bits serve two cohorts. A high draw is lucky: few deaths.
    for pair in range((count + 1) // 2):
        bits = (1.0 - uniform(chance, year, 1 + pair, 0)) * 2.0**26
        draws[2 * pair], draws[2 * pair + 1] = (np.floor(bits) + 0.5) * 2.0**-26, bits - np.floor(bits)
    unfinished = 0
    for cohort in range(padded):
        results[cohort] = _count_deaths(alive[cohort] * rates[cohort], draws[cohort])
        unfinished += results[cohort] < 0
    for cohort in range(count if unfinished else 0):
        if results[cohort] < 0:
            results[cohort] = _many_deaths(alive[cohort] * rates[cohort], draws[cohort], chance, year, cohort)
    living = 0
    for cohort in range(padded):
        alive[cohort] = max(alive[cohort] - results[cohort], 0.0)
        living += int(alive[cohort])
    return float(living)
