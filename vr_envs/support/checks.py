"""Argument checks. Each error names the argument and says what is allowed."""

import importlib.util
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded

T = TypeVar("T")


class InputError(ValueError, TypeError):
    """The caller's mistake. The command line shows it as one line."""


class NotRunningError(InputError, ResetNeeded, RuntimeError):
    """The env has not been reset, or its episode is over."""


class NoLegalActionError(InputError):
    """The mask is empty, though the env has not said that its episode is over."""


class UnsupportedError(RuntimeError):
    """A setting of the process, or the version of another package, keeps this one from working."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def check_int(name: str, value: Any, low: int, high: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or int(value) < low or (high is not None and int(value) > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")
    return int(value)


def check_real(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` (excluded if `above`) to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return number
    limits = []
    if low > -math.inf:
        limits.append(f"{'above' if above else 'at least'} {low:g}")
    if high < math.inf:
        limits.append(f"at most {high:g}")
    raise InputError(f"{name} must be {', '.join(['a finite number', *limits])}, not {value!r}")


def check_choice(name: str, value: Any, allowed: Collection[T]) -> T:
    plain = value.item() if isinstance(value, np.generic) else value
    for choice in allowed:
        if type(plain) is type(choice) and plain == choice:
            return choice
    raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def check_list(name: str, value: Any, length: int | None = None) -> list[Any]:
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    if not listed or (length is not None and len(value) != length):
        size = "" if length is None else f" of {length} items"
        raise InputError(f"{name} must be a list{size}, not {value!r}")
    return list(value)


def check_array(name: str, value: Any) -> np.ndarray[Any, np.dtype[np.float64]]:
    """A copy, as finite floats."""
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers, not {value!r}") from None
    if not np.isfinite(array).all():
        place = [int(index) for index in np.argwhere(~np.isfinite(array))[0]]
        raise InputError(f"{name} must be finite, but {name}{place or ''} is {array[tuple(place)]}")
    return array


def check_bounds(name: str, value: Any) -> np.ndarray[Any, np.dtype[np.float64]]:
    """A (low, high) pair for each dimension."""
    bounds = np.atleast_2d(check_array(name, value))
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds) or np.any(bounds[:, 0] > bounds[:, 1]):
        raise InputError(
            f"{name} must be a (low, high) pair for each dimension, with low <= high, not {value!r}"
        )
    return bounds


def check_result(name: str, value: Any, point: Any) -> float:
    """What a user's function returned at `point`."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "fiub" or not np.isfinite(number).all():
        raise InputError(f"{name} must return one finite number, but at {point} it returned {value!r}")
    return float(number.item())


def check_keys(name: str, value: Any, required: Collection[str], optional: Collection[str] = ()) -> None:
    allowed = ", ".join([*required, *optional])
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict with the keys {allowed}, not {value!r}")
    for key in value:
        if key not in required and key not in optional:
            raise InputError(f"{name} has the unknown key {key!r}; its keys are {allowed}")
    for key in required:
        if key not in value:
            raise InputError(f"{name} lacks the key {key!r}; its keys are {allowed}")


def check_settings(owner: str, given: Collection[str], takes: Callable[..., Any]) -> None:
    """Refuse a setting that is not a named parameter of `takes`."""
    parameters = inspect.signature(takes).parameters.values()
    allowed = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name != "self"]
    for name in given:
        if name not in allowed:
            usual = f"got an unexpected keyword argument {name!r}"  # Libraries look for Python's own words.
            known = f"its settings are {', '.join(allowed)}" if allowed else "it takes none"
            raise InputError(f"{owner} has no setting {name!r} ({usual}); {known}")


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f'this needs the {extra} extra: pip install ".[{extra}]" in a clone of vr-planning'
            )


def check_seed(seed: Any) -> int | None:
    return None if seed is None else check_int("seed", seed, 0)


def warn_of_options(options: Any, known: Sequence[str]) -> None:
    """An unknown option of `reset` is no error, since a wrapper may pass on its own."""
    # Gymnasium's vector envs pass the first of these, and PettingZoo's `api_test` the second.
    if unknown := [name for name in options or () if name not in (*known, "reset_mask", "options")]:
        warnings.warn(
            f"reset ignores the option {unknown[0]!r}: this env takes {' and '.join(map(repr, known))}. "
            "Other settings are arguments for making the env.",
            stacklevel=4,
        )


def is_true(answer: Any) -> bool:
    """Whether a callback said True, as Python's or numpy's. Other values may be returned by accident."""
    return isinstance(answer, bool | np.bool_) and bool(answer)
