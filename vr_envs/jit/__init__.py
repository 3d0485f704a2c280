"""The `compiled` decorator: numba, with a quicker first compile and a cache that notices every change."""

import functools
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from vr_envs.support.checks import UnsupportedError

F = TypeVar("F", bound=Callable[..., Any])

_TESTED_NUMBA = (0, 68)
NEWEST_TESTED = "numba {}.{}".format(*_TESTED_NUMBA)

# Without the runtime (`_nrt`) arrays carry no reference counts, which would cost more than a step.
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": False}


def compiled(function: F) -> F:
    """Compile `function` on first use. It releases the GIL, is cached on disk, and cannot allocate."""
    return _compile(function)


def inlined(function: F) -> F:
    """It is `compiled` for a small function that belongs inside its callers' loops."""
    return _compile(function, forceinline=True)


def addressed(function: F, thorough: bool = False) -> F:
    """It is `compiled` for a function that is only called through `address_of`, and never from Python.

    If `thorough`, it compiles more slowly and runs a little faster.
    """
    return _compile(function, "thorough" if thorough else "usual", no_cpython_wrapper=True)


def large(function: F, calls_python: bool = False) -> F:
    """It is `inlined` for a part of the search. With `calls_python` it keeps the GIL, for `call_python`."""
    return _compile(function, "lean", forceinline=True, nogil=not calls_python)


def calling_python(function: F) -> F:
    return large(function, calls_python=True)


class Linked(ModuleType):
    """Compiled functions and constants for a closure. numba treats a module's attributes as constants."""

    def __init__(self, **members: Any) -> None:
        super().__init__("linked")
        vars(self).update(members)


def numba_is_tested() -> bool:
    return tuple(map(int, numba.__version__.split(".")[:2])) <= _TESTED_NUMBA


def _compile(function: F, effort: str = "usual", **options: bool) -> F:
    if numba.config.DISABLE_JIT:
        return cast(F, functools.wraps(function)(lambda *arguments, **named: require_jit()))
    dispatcher = _compiler()(function, _OPTIONS | options, effort)
    dispatcher.announces_compiling = True
    return cast(F, dispatcher)


def require_jit() -> None:
    if numba.config.DISABLE_JIT:
        raise UnsupportedError(
            "vr-planning's games and planners run only compiled, which NUMBA_DISABLE_JIT forbids: unset it. "
            "To debug a game's rules, set NUMBA_BOUNDSCHECK=1, and print from them"
        )


@functools.cache
def _compiler() -> Callable[[Any, dict[str, Any], str], Any]:
    """`dispatch` builds on numba's private parts, so with another numba it must first show that it works."""
    try:
        from vr_envs.jit import dispatch

        if not numba_is_tested():
            dispatch.check_itself(_OPTIONS)
    except Exception as error:
        warnings.warn(
            f"this vr-planning cannot cache compiled code with numba {numba.__version__} ({error!r}), so "
            f"every process compiles, slowly: upgrade vr-planning, or install {NEWEST_TESTED}",
            stacklevel=4,
        )
        return lambda function, options, effort: numba.jit(**options)(function)
    return dispatch.Entry


class _CompileNotice(event.Listener):
    """Explains the wait. numba fires this event only on a cache miss."""

    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and getattr(started.data["dispatcher"], "announces_compiling", False):
            self.shown = True
            print("vr-planning: compiling for first use; later runs load it from disk.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """numba requires this hook."""


event.register("numba:compile", _CompileNotice())
