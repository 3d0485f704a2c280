"""Reads what someone else's env returns, and names what is wrong with it."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_envs.support.checks import InputError

VARIATE = "control_variate"
NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64})

_FIVE_VALUES = "the env's step must return five values, (observation, reward, terminated, truncated, info)"
_TWO_VALUES = "the env's reset must take seed= and options=, and return two values, (observation, info)"
_OLD_GYM = "An env for the old Gym is taken if its reset has no seed=, and no new wrapper is on it"


def _count(result: Any) -> int:
    return len(result) if isinstance(result, tuple | list) else 1


def _as_info(info: Any) -> Any:
    return info if type(info) is dict or isinstance(info, Mapping) else {}


def step_env(env: Any, action: Any) -> tuple[Any, Any, Any, Any, Any]:
    try:
        result = env.step(action)
    except ValueError as error:
        if "values to unpack (expected 5, got 4)" not in str(error):  # A wrapper fails so on the old API.
            raise
        raise InputError(f"{_FIVE_VALUES}, but a wrapper got four. {_OLD_GYM}") from error
    return read_step(result)


def read_step(result: Any) -> tuple[Any, Any, Any, Any, Any]:
    try:
        observation, reward, terminated, truncated, info = result
    except (TypeError, ValueError):
        raise InputError(f"{_FIVE_VALUES}, not {_count(result)}. {_OLD_GYM}") from None
    return observation, reward, terminated, truncated, _as_info(info)


def reset_env(env: Any, **given: Any) -> tuple[Any, Any]:
    try:
        result = env.reset(**given)
    except TypeError as error:
        if not re.search(r"reset\(\) got an unexpected keyword argument '(seed|options)'", str(error)):
            raise
        raise InputError(f"{_TWO_VALUES}, but {error}. {_OLD_GYM}") from error
    # An observation of two numbers would unpack, and be taken for both.
    if _count(result) != 2 or isinstance(result[1], int | float | np.generic | np.ndarray):
        raise InputError(f"{_TWO_VALUES}, not {result!r:.80}. {_OLD_GYM}")
    return result[0], _as_info(result[1])


def read_number(name: str, value: Any) -> float:
    """It takes a number of any type, or an array that holds one."""
    if type(value) in NUMBERS:
        return float(value)
    try:
        return float(value.item() if hasattr(value, "item") else np.asarray(value).item())
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"the env gave a {name} of {value!r}; it must be one finite number") from None


def read_finite(name: str, value: Any) -> float:
    number = read_number(name, value)
    if not math.isfinite(number):
        raise InputError(f"the env gave a {name} of {value!r}; it must be one finite number")
    return number


class Counted(float):
    """It equals the variate that it replaces. An env that reports another overwrites it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


def retire_variate(info: Any) -> None:
    """Call this before a step: an env may keep its `info`, and leave an earlier step's variate in it."""
    if isinstance(info, dict) and VARIATE in info and type(info[VARIATE]) is not Counted:
        info[VARIATE] = Counted(read_number(VARIATE, info[VARIATE]))


def fresh_variate(info: Any) -> float | None:
    """The last step's control variate; None if `info` has no place for one."""
    if not info or VARIATE not in info:
        return None
    return 0.0 if type(info[VARIATE]) is Counted else read_finite(VARIATE, info[VARIATE])
