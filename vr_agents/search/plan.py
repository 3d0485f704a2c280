"""What a planner found."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.frame import Floats


@dataclass(frozen=True, eq=False)
class Plan:
    """The chosen `action`, and the evidence for each legal action side by side.

    Attributes:
        values: the mover's estimated return from here on; NaN for an action that was not simulated.
        stderr: each value's standard error; NaN with fewer than two independent samples. With shared
            chance the differences between values are more accurate than these suggest.
        visits: simulations spent on each. An action with few was dropped early, on those few.
        path: "compiled" or "python", whichever ran the simulations.
        techniques: the variance-reduction settings that were used, with "auto" resolved.
    """

    action: Any
    actions: NDArray[Any]
    values: Floats
    stderr: Floats
    visits: NDArray[np.int64]
    names: tuple[str, ...]
    path: str
    techniques: dict[str, Any]

    def __str__(self) -> str:
        width = max(map(len, (*self.names, "action")))
        lines = [f"  {'action':{width}} {'value':>10} {'stderr':>10} {'visits':>8}"]
        for index, name in enumerate(self.names):
            mark = ">" if np.array_equal(self.actions[index], self.action) else " "
            value, error = _number(self.values[index], 5), _number(self.stderr[index], 3)
            lines.append(f"{mark} {name:{width}} {value:>10} {error:>10} {self.visits[index]:8}")
        used = [f"{name}={value}" for name, value in self.techniques.items() if _is_on(name, value)]
        return "\n".join([*lines, f"{self.visits.sum()} simulations, {self.path} path, {', '.join(used)}"])


def _is_on(technique: str, value: Any) -> bool:
    return value not in ("off", False) and not (
        technique in ("expand_after", "visits_per_action") and value == 1
    )


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"
