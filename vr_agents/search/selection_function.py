"""`UCT(selection=function)`: the user's own rule, where the compiled search can call it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from vr_envs.core.frame import Records
from vr_envs.jit.callbacks import compiled_callback, python_callback
from vr_envs.support.checks import InputError

ARGUMENTS = ("mean", "visits", "parent_visits", "prior", "scale")


class SelectionFunction:
    """One search's. `ucb` is that search's `UCB_STATE`."""

    def __init__(self, function: Callable[..., Any], ucb: Records) -> None:
        self._function, self._ucb, self._errors = function, ucb, list[BaseException]()
        self._compiled: Any = None
        errors = self._errors

        def in_python(*numbers: float) -> float:
            try:
                return _call(function, *numbers)
            except BaseException as error:  # An exception cannot cross a C call, and nor can Ctrl-C.
                call = ", ".join(
                    f"{name}={number:g}" for name, number in zip(ARGUMENTS, numbers, strict=True)
                )
                error.add_note(f"It came from selection({call})")
                errors.append(error)
                return math.nan

        self._in_python = python_callback(in_python)
        ucb["in_python"] = self._in_python[0]

    def refresh(self) -> None:
        """Before each decision, since a value that the function reads may have changed."""
        self._compiled = compiled_callback(self._function)
        self._ucb["function"] = self._compiled.address if self._compiled else self._in_python[0]

    @property
    def reason(self) -> str:
        return "it runs compiled" if self._compiled else "it is called in Python, since it cannot be compiled"

    def failure(self) -> BaseException:
        """Why the search has just got NaN."""
        return self._errors.pop()


def _call(function: Callable[..., Any], *numbers: float) -> float:
    mean, visits, parent_visits, prior, scale = numbers
    score = function(mean, int(visits), int(parent_visits), prior, scale)
    with contextlib.suppress(TypeError, ValueError):
        if not math.isnan(number := float(score)):
            return number
    raise InputError(f"selection must give a number, not {score!r}")
