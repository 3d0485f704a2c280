"""A tuning run's state, its checkpoint file, and its result. docs/tuning.md describes the format."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.runs.store import Format, RunStore
from vr_agents.tuning.steps import Climber
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_array, check_choice, check_int

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = Format("vr-planning tuning", 2)


@dataclass(frozen=True, eq=False)
class Step:
    """It says where a run stood after an update.

    `value` is the mean of that update's own, perturbed evaluations.
    """

    update: int
    evaluations: int
    x: Floats
    value: float


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` or `tune_agent` found.

    Attributes:
        value: the objective at `x`, on scenarios that neither moved nor chose it.
        gain: that minus the objective at `x0`, paired.
        evaluations: how many were made.
        history: the `Step`s, evenly thinned to about a thousand at most.
        agent: from `tune_agent`, the agent with the parameters `x`.
    """

    x: Floats
    value: Estimate
    gain: Estimate
    evaluations: int
    history: list[Step]
    agent: Any = None

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the objective and the parameters along the run, and save the figure if `path` is given."""
        from vr_agents.display.figures import new_figure, saved

        figure, (left, right) = new_figure(2, 10, 4)
        spent = [step.evaluations for step in self.history]
        left.plot(spent, [step.value for step in self.history], linewidth=1, label="perturbed points")
        left.errorbar(
            self.evaluations, self.value.mean, self.value.margin, fmt="o", capsize=3, label="final x"
        )
        left.legend(fontsize=8)
        lines = right.plot(spent, [step.x for step in self.history], linewidth=1)
        if len(lines) <= 10:
            right.legend(lines, [f"x[{index}]" for index in range(len(lines))], fontsize=8)
        left.set(xlabel="evaluations", ylabel="objective")
        right.set(xlabel="evaluations", ylabel="parameters")
        return saved(figure, path)

    def __repr__(self) -> str:
        found = (
            f"x={np.array2string(self.x, precision=4, separator=', ', threshold=20, max_line_width=10**6)}"
        )
        return f"Tuning({found}, value {self.value}, gain {self.gain:+}, {self.evaluations} evaluations)"


@dataclass(frozen=True)
class State:
    """A run between two updates. Chance is addressed by the update's number, so no generator is kept.

    Attributes:
        antithetic: what the pilot found, if there was one.
        kept: scenarios to reuse, the latest last.
        final: once chosen, `x` and its fresh samples beside `x0`'s.
    """

    climber: Climber
    antithetic: bool | None = None
    updates: int = 0
    kept: tuple[int, ...] = ()
    history: tuple[Step, ...] = ()
    final: dict[str, Floats] = field(default_factory=dict)


def checkpoint_at(path: Any) -> RunStore:
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"checkpoint must be a file's path, not {path!r}")
    return RunStore(None if path is None else Path(path), FORMAT)


def resumed(store: RunStore, settings: dict[str, Any], fresh: State) -> State:
    """The stored state. If there is none, `fresh` is stored, which shows that the file can be written."""
    store.require_same(settings)
    try:
        if store.stored:
            return _read_state(store.stored, len(fresh.climber.x))
        store.save({"settings": settings, **vars(fresh)})
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"checkpoint {store.path} is damaged: {error!r}") from None
    except OSError as error:
        raise InputError(f"checkpoint {store.path} cannot be written: {error.strerror}") from error
    return fresh


def _read_state(stored: dict[str, Any], size: int) -> State:
    def vector(values: Any) -> Floats:
        return check_array("x", values).reshape(size)

    final = stored["final"]
    return State(
        Climber(**{name: vector(values) for name, values in stored["climber"].items()}),
        check_choice("antithetic", stored["antithetic"], [None, True, False]),
        check_int("updates", stored["updates"], 0),
        tuple(check_int("kept", scenario, 0) for scenario in stored["kept"]),
        tuple(Step(**step | {"x": vector(step["x"])}) for step in stored["history"]),
        final
        and {"x": vector(final["x"]), "samples": check_array("samples", final["samples"]).reshape(2, -1)},
    )
