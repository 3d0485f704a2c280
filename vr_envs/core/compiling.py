"""The `compiled` decorator: numba with a disk cache that notices every change.

numba's own cache watches only the file of the function itself, and misses in every process for a
function that closes over other compiled functions. Here a function's cache entry is named after a
fingerprint of all the code and constants that it can reach.
"""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_CONSTANT_TYPES = (int, float, str, tuple, np.generic, np.dtype)


def compiled(function: F) -> F:
    """Compile `function` on first use. It releases the GIL, is cached on disk, and cannot allocate."""
    return _compile(function, inline=False)


def inlined(function: F) -> F:
    """Like `compiled`, for a small function that belongs inside its callers' loops."""
    return _compile(function, inline=True)


class Linked(ModuleType):
    """Compiled functions and constants for a closure to use without losing the disk cache.

    numba treats a module's attributes as constants, and keys a closure's cache entry on the pickle of
    what it closes over. This pickles as its fingerprint.
    """

    def __init__(self, **members: Any) -> None:
        digest = _digest(f"{name}={_describe(value)}" for name, value in members.items())
        super().__init__(f"linked_{digest}")
        vars(self).update(members)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (self.__name__,)


def _compile(function: F, *, inline: bool) -> F:
    function.__qualname__ = f"{function.__name__}_{_fingerprint(function)}"
    # Without the runtime (`_nrt`) arrays carry no reference counts, which would cost more than a step.
    dispatcher = numba.njit(nogil=True, error_model="numpy", forceinline=inline, _nrt=False)(function)
    with contextlib.suppress(RuntimeError):  # No folder can be written: compile in every process.
        dispatcher.enable_caching()
    dispatcher.announces_compiling = True
    return cast(F, dispatcher)


def _digest(parts: Any) -> str:
    return hashlib.blake2b("\n".join(parts).encode(), digest_size=8).hexdigest()


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.blake2b(Path(path).read_bytes(), digest_size=8).hexdigest()
    except OSError:
        return ""


_fingerprints: dict[Callable[..., Any], str] = {}


def _fingerprint(function: Callable[..., Any]) -> str:
    if function not in _fingerprints:
        _fingerprints[function] = "recursive"
        code = function.__code__
        reached = [function.__globals__.get(name) for name in code.co_names]
        for module in [value for value in reached if isinstance(value, ModuleType)]:
            reached += [vars(module).get(name) for name in code.co_names]
        reached += [cell.cell_contents for cell in function.__closure__ or ()]
        reached += [constant for constant in code.co_consts if not inspect.iscode(constant)]
        own = [function.__name__, code.co_code.hex(), _file_digest(code.co_filename)]
        own.append(f"boundscheck={numba.config.BOUNDSCHECK}")
        _fingerprints[function] = _digest(own + [_describe(value) for value in reached])
    return _fingerprints[function]


def _describe(value: Any) -> str:
    """Text that changes whenever `value` would compile differently."""
    if isinstance(value, Linked):
        return value.__name__
    if isinstance(value, np.ndarray):
        return _digest([str(value.dtype), str(value.shape), value.tobytes().hex()])
    if isinstance(value, _CONSTANT_TYPES):
        return repr(value)
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        return _fingerprint(value.py_func)
    source = getattr(value, "__wrapped__", None)  # An intrinsic.
    if isinstance(source, FunctionType) and type(value).__module__.startswith("numba"):
        return _file_digest(source.__code__.co_filename)
    return ""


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
