"""How the tree chooses and expands: by UCB1, or by a user's rule that the compiled search can call."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from vr_agents.search.components.component import Component, Parts, fill
from vr_agents.search.settings import SELECTION_ARGUMENTS
from vr_envs.core.frame import Records
from vr_envs.jit.callbacks import compiled_callback, python_callback
from vr_envs.support.checks import InputError


class Selection(Component):
    def __init__(self, parts: Parts) -> None:
        settings, search, has_prior = parts.settings, parts.search, parts.settings.prior is not None
        fill(
            search.tree.size,
            hidden=parts.simulator.spec.hidden,
            expand_after=parts.resolution.techniques["expand_after"],
        )
        fill(
            search.ucb,
            exploration=math.nan if settings.exploration is None else settings.exploration,
            has_prior=has_prior,
            guided=has_prior or parts.resolution.slots > 1 or settings.selection is not None,
        )
        self.function = settings.selection and SelectionFunction(settings.selection, search.ucb)
        self._horizon = 0
        parts.needs_compiling |= bool(self.function)

    def attach(self, parts: Parts, judged: bool) -> None:
        if (horizon := parts.simulator.horizon) != self._horizon:
            self._horizon, parts.search.tree.size["max_depth"] = (
                horizon,
                min(parts.resolution.deepest, horizon),
            )
        if self.function:
            self.function.refresh()

    def explain(self, parts: Parts, techniques: dict[str, Any], reasons: dict[str, str]) -> None:
        if self.function:
            techniques["selection"], reasons["selection"] = True, self.function.reason


class SelectionFunction:
    """It serves one search, whose `UCB_STATE` is `ucb`."""

    def __init__(self, function: Callable[..., Any], ucb: Records) -> None:
        self._function, self._ucb, self._errors = function, ucb, list[BaseException]()
        self._compiled: Any = None
        errors = self._errors

        def in_python(*numbers: float) -> float:
            try:
                return _call(function, *numbers)
            except BaseException as error:  # An exception cannot cross a C call, and nor can Ctrl-C.
                call = ", ".join(
                    f"{name}={number:g}" for name, number in zip(SELECTION_ARGUMENTS, numbers, strict=True)
                )
                error.add_note(f"It came from selection({call})")
                errors.append(error)
                return math.nan

        self._in_python = python_callback(in_python)
        ucb["in_python"] = self._in_python[0]

    def refresh(self) -> None:
        """Compile it again if a value that the function reads has changed."""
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
