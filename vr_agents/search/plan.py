"""What a planner found."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.display.text import html_table, printable
from vr_agents.search.report.tree_view import Branch, SearchTree, Snapshot, outcomes_of
from vr_envs.cloning.copying.contents import plain_bytes
from vr_envs.core.frame import Floats
from vr_envs.support.checks import check_int

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEVER = 2**62  # No node gets so many visits.
_UNSET: Any = None
_CANDIDATES_SHOWN = 10
_MOST_LISTED, _LISTED_OF_MANY = 110, 30


@dataclass(frozen=True, eq=False)
class Plan:
    """The chosen `action`, and the evidence for each legal action side by side.

    Attributes:
        values: the mover's estimated return from here on; NaN for an action that was not simulated.
        stderr: each value's standard error; NaN with fewer than two independent samples. With shared
            chance the differences between values are more accurate than these suggest.
        visits: simulations spent on each. An action with few was dropped early, on those few.
        default_action: the rollout policy's or model's choice, which stands until it is beaten; or None.
        leads, lead_stderr: the statistic that decided: each action's paired lead over the default one, or if
            there is none over the choice, and its standard error. A dropped action keeps its last.
        action_weights: the improved policy, a target for training. It sums to 1, and is highest at `action`.
        path: "compiled" or "python", whichever ran the simulations.
        techniques: the variance-reduction settings that were used, with "auto" resolved.
        reasons: for each of those, why it is on or off.
        notes: why these values may be wrong, if there is a reason.
        peeking: whether the simulations knew hidden state: "no", "possible" or "yes".
        peeking_note: why, unless that is "no".
    """

    action: Any
    actions: NDArray[Any]
    values: Floats
    stderr: Floats
    visits: NDArray[np.int64]
    names: tuple[str, ...] = field(repr=False)
    path: str
    techniques: dict[str, Any]
    reasons: dict[str, str] = field(default_factory=dict, kw_only=True, repr=False)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    peeking: str | None = field(default=None, kw_only=True)
    peeking_note: str = field(default="", kw_only=True, repr=False)
    default_action: Any = field(default=None, kw_only=True, repr=False)
    leads: Floats = field(default=_UNSET, kw_only=True, repr=False)
    lead_stderr: Floats = field(default=_UNSET, kw_only=True, repr=False)
    action_weights: Floats = field(default=_UNSET, kw_only=True, repr=False)
    _tree: Snapshot | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        """One that was made without leads, as by an earlier release, gets them from its values."""
        vars(self).setdefault("_has_leads", self.leads is not None)
        if self.leads is None:
            weights = np.arange(len(self.values)) == (chosen := _place_of(self, self.action))
            errors = np.hypot(self.stderr, self.stderr[chosen]) * ~weights
            vars(self).update(
                leads=self.values - self.values[chosen], lead_stderr=errors, action_weights=weights * 1.0
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"reasons": {}} | state)
        self.__post_init__()

    def tree(self, depth: int = 2) -> SearchTree:
        """The most visited lines of play, so many decisions deep. It prints, and has `plot`."""
        depth, chosen = check_int("depth", depth, 1), _place_of(self, self.action)
        order = [
            chosen,
            *(at for at in np.argsort(-self.visits, kind="stable") if at != chosen and self.visits[at]),
        ]
        return SearchTree(
            [
                Branch(
                    self.action if at == chosen else self.actions[at],
                    self.names[at] if self.names else str(self.actions[at]),
                    float(self.values[at]),
                    int(self.visits[at]),
                    outcomes_of(self._tree, at, depth - 1),
                )
                for at in order
            ]
        )

    @property
    def principal_variation(self) -> list[Any]:
        """The choice, and then each most visited action after the most frequent outcome."""
        line, outcomes = [self.action], outcomes_of(self._tree, _place_of(self, self.action), 256)
        while outcomes:
            line.append(outcomes[0][0].action)
            outcomes = outcomes[0][0].outcomes
        return line

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the values with 95% intervals, and the visits, and save the figure if `path` is given."""
        from vr_agents.display.figures import mark_peeking, saved
        from vr_agents.search.report.plots import plot_evidence

        kept = listed(self)
        chosen = np.array([_is_chosen(self, index) for index in kept])
        columns = (self.values[kept], margins(self)[kept], self.visits[kept], chosen)
        figure = plot_evidence([self.names[index] for index in kept], *columns, self.visits.sum())
        return saved(mark_peeking(figure, [self.peeking]), path)

    def _repr_html_(self) -> str:
        return html_table(self._footer(), evidence_rows(self), self._remarks())

    def __str__(self) -> str:
        names = {index: printable(self.names[index]) for index in listed(self)}
        width = max(map(len, (*names.values(), "action")))
        lines = [f"  {'action':{width}} {'value':>10} {'stderr':>10} {'visits':>8}"]
        lines[0] += f" {'lead':>10} {'stderr':>10}" * vars(self)["_has_leads"]
        for index, name in names.items():
            mark = ">" if _is_chosen(self, index) else " "
            value, error = _number(self.values[index], 5), _number(self.stderr[index], 3)
            lines.append(f"{mark} {name:{width}} {value:>10} {error:>10} {self.visits[index]:8}")
            lines[-1] += "".join(f" {cell:>10}" for cell in _lead_cells(self, index)).rstrip()
        return "\n".join([*lines, *_unlisted(self), self._footer(), *self._remarks()])

    def _remarks(self) -> list[str]:
        return list(filter(None, [*self.notes, self.peeking_note]))

    def _footer(self) -> str:
        used = techniques_on(self.techniques)
        return ", ".join([f"{self.visits.sum()} simulations", f"{self.path} path", *used])


def as_array(actions: list[Any]) -> NDArray[Any]:
    """The actions of a `Dict` or `Tuple` are kept whole, as objects."""
    composite = isinstance(actions[0], dict | tuple)
    return np.fromiter(actions, object, len(actions)) if composite else np.array(actions)


def _is_at(plan: Plan, index: int, action: Any) -> bool:
    if plan.actions.dtype == object:
        return plain_bytes(plan.actions[index]) == plain_bytes(action)
    return np.array_equal(plan.actions[index], action)


def _is_chosen(plan: Plan, index: int) -> bool:
    return _is_at(plan, index, plan.action)


def _place_of(plan: Plan, action: Any) -> int:
    return next((index for index in range(len(plan.actions)) if _is_at(plan, index, action)), 0)


def _lead_cells(plan: Plan, index: int) -> list[str]:
    if not vars(plan)["_has_leads"]:
        return []
    if plan.default_action is not None and _is_at(plan, index, plan.default_action):
        return ["default", ""]
    return [_number(plan.leads[index], 3), _number(plan.lead_stderr[index], 2)]


def listed(plan: Plan) -> list[int]:
    """The actions to show: all, or of very many the choice and the most visited, best first."""
    if len(plan.names) <= _MOST_LISTED:
        return list(range(len(plan.names)))
    others = np.array(
        [not (visits and _is_chosen(plan, at)) for at, visits in enumerate(plan.visits.tolist())]
    )
    return np.lexsort((-plan.values, -plan.visits, others))[:_LISTED_OF_MANY].tolist()


def _unlisted(plan: Plan) -> list[str]:
    rest = np.delete(plan.visits[: len(plan.names)], listed(plan))
    return (
        [f"  and {len(rest):,} more, of which {np.count_nonzero(rest):,} were simulated"] if len(rest) else []
    )


def margins(plan: Plan) -> Floats:
    """Half the width of each value's 95% Student interval."""
    from scipy.special import stdtrit  # Slow to import, and planning does not need it.

    independent = plan.visits // 2 if plan.techniques.get("antithetic") else plan.visits
    return stdtrit(np.maximum(independent - 1, 1), 0.975) * plan.stderr


def evidence_rows(plan: Plan) -> list[list[str]]:
    """A table with a header. Continuous actions have no names, and only the best are listed."""
    shown = listed(plan) or np.argsort(-plan.values, kind="stable")[:_CANDIDATES_SHOWN].tolist()
    chosen = next((index for index in shown if _is_chosen(plan, index)), None)
    rows, halves = [["  action", "value", "95% interval", "visits"]], margins(plan)
    rows[0] += ["lead", "its stderr"] * vars(plan)["_has_leads"]
    for index in shown:
        name = plan.names[index] if plan.names else " ".join(f"{x:.4g}" for x in plan.actions[index].ravel())
        value, margin = plan.values[index], halves[index]
        decimals = min(max(0, 1 - math.floor(math.log10(margin))), 12) if 0 < margin < math.inf else None
        style = ".5g" if decimals is None else f".{decimals}f"
        middle = "-" if math.isnan(value) else f"{value:{style}}"
        interval = (
            "-" if math.isnan(value + margin) else f"[{value - margin:{style}}, {value + margin:{style}}]"
        )
        rows.append([f"{'>' if index == chosen else ' '} {name}", middle, interval, str(plan.visits[index])])
        rows[-1] += _lead_cells(plan, index)
    return rows + [[line, *[""] * (len(rows[0]) - 1)] for line in _unlisted(plan)]


def techniques_on(techniques: dict[str, Any]) -> list[str]:
    return [spell_technique(name, value) for name, value in techniques.items() if _is_on(name, value)]


def spell_technique(name: str, value: Any) -> str:
    return f"{name}={'never' if value == NEVER else value}"


def _is_on(technique: str, value: Any) -> bool:
    return value not in ("off", False) and not (
        technique in ("expand_after", "visits_per_action") and value == 1
    )


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"
