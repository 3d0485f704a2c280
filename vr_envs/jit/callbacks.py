"""A user's function of a few numbers, at an address that compiled code can call with `call_with_floats`."""

import ctypes
import math
import weakref
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.extending import is_jitted

from vr_envs.jit import Linked
from vr_envs.jit.fingerprint import entry_key
from vr_envs.support.process import held_warnings

_SIGNATURE = numba.float64(*[numba.float64] * 5)
_PROTOTYPE = ctypes.CFUNCTYPE(*[ctypes.c_double] * 6)
# numba draws from a generator that the user's seed does not reach, and is given every number as a float.
_NEED_PYTHON = {"random", "isinstance", "type"}

_compiled = weakref.WeakKeyDictionary[Any, tuple[str, Any]]()


def compiled_callback(function: Callable[..., Any]) -> Any:
    """A numba `cfunc` of five floats, which gives NaN where Python must answer; or None if it always must.

    numba freezes the values that a function reads, so it is compiled again whenever one of them has changed.
    """
    plain = function.py_func if is_jitted(function) else function  # type: ignore[attr-defined]
    if not isinstance(plain, FunctionType) or _NEED_PYTHON & set(plain.__code__.co_names):
        return None
    if (key := entry_key(plain)) is None:
        return None
    if _compiled.get(plain, ("", None))[0] != key:
        _compiled[plain] = key, _compile(plain)
    return _compiled[plain][1]


def _strict(value: Any, names: tuple[str, ...]) -> Any:
    """Compiled, `math`'s functions give NaN or infinity where Python's raise. These raise too."""
    if value is math:
        return Linked(**{name: _strict(getattr(math, name), ()) for name in names if hasattr(math, name)})
    if getattr(value, "__module__", None) != "math":
        return value

    def checked(*arguments: Any) -> Any:
        result = value(*arguments)
        if not math.isfinite(float(result)):
            raise ArithmeticError
        return result

    return numba.njit(checked)


def _compile(function: FunctionType) -> Any:
    names = function.__code__.co_names
    scope = {
        name: _strict(function.__globals__[name], names) for name in names if name in function.__globals__
    }
    strict = FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    own = numba.njit(strict, boundscheck=True)

    def guarded(a: float, b: float, c: float, d: float, e: float) -> float:
        try:
            return float(own(a, b, c, d, e))
        except Exception:
            return math.nan

    try:
        with held_warnings():
            return numba.cfunc(_SIGNATURE)(guarded)
    except Exception:  # numba has no common class for what it cannot compile.
        return None


def python_callback(function: Callable[..., float]) -> tuple[int, Any]:
    """The address of a function of five floats that never raises, and what must live while that is used.

    It takes the GIL by itself, so code that has released that can call it.
    """
    callback = _PROTOTYPE(function)
    return ctypes.cast(callback, ctypes.c_void_p).value or 0, callback
