"""Figures of comparisons and plans. They use no pyplot, so they need no display and leave no state."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vr_agents.display import printable
from vr_agents.evaluation.comparison import Comparison, heading
from vr_agents.evaluation.curves import Curve
from vr_agents.evaluation.result import Estimate
from vr_agents.search.plan import Plan, listed, margins

_MARKERS = "osD^vP*X"
_MOST_LABELS, _LONGEST_LABEL = 26, 40


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Without this, a notebook shows a figure only once pyplot has been used."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def literal(text: str) -> str:
    """Matplotlib reads $...$ as mathematics."""
    return printable(text).replace("$", r"\$")


def saved(figure: Figure, path: Any) -> Figure:
    if path is not None:
        figure.savefig(path)
    return figure


def new_figure(columns: int = 1, width: float = 7.5, height: float = 4.5) -> tuple[Figure, list[Any]]:
    figure = _NotebookFigure(figsize=(width, height), dpi=120, layout="constrained")
    panels = [figure.add_subplot(1, columns, column + 1) for column in range(columns)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, panels


def plot_comparison(comparison: Comparison) -> Figure:
    names = list(comparison)
    figure, (left, right) = new_figure(2, 9, 1.6 + 0.4 * len(names))
    returns = [Estimate.of(result.samples) for result in comparison.values()]
    for axes, estimates in ((left, returns), (right, [comparison.difference(name) for name in names])):
        means, halves = [e.mean for e in estimates], [e.margin for e in estimates]
        axes.errorbar(means, range(len(names)), xerr=halves, fmt="o", capsize=3)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_yticks(range(len(names)), [literal(name) if axes is left else "" for name in names])
    right.axvline(0, color="gray", linewidth=1)
    left.set_xlabel("return")
    right.set_xlabel(literal(f"return minus {names[0]}'s"))
    figure.suptitle(literal(heading(comparison.title, comparison[names[0]])), fontsize=11)
    return figure


def plot_plan(plan: Plan) -> Figure:
    total, kept = plan.visits.sum(), listed(plan)
    columns = {name: getattr(plan, name)[kept] for name in ("actions", "values", "stderr", "visits")}
    plan = replace(plan, names=tuple(plan.names[index] for index in kept), **columns)
    count, halves = len(plan.names), margins(plan)
    figure, (left, right) = new_figure(2, 9, 1.6 + 0.25 * min(count, _MOST_LABELS))
    places = np.arange(count)
    chosen = np.array([np.array_equal(action, plan.action) for action in plan.actions])
    crowded = count > _MOST_LABELS
    for rows, colour, marker in ((~chosen, "#0072b2", "o"), (chosen, "#d55e00", "D")):
        size = 2.5 if crowded and rows is not chosen else 6
        style = {"fmt": marker, "color": colour, "markersize": size, "capsize": 0 if crowded else 3}
        left.errorbar(plan.values[rows], places[rows], xerr=halves[rows], elinewidth=1, **style)
        right.barh(places[rows], plan.visits[rows], height=0.7, color=colour)
    labelled = places[:: -(-count // _MOST_LABELS)]
    for axes in (left, right):
        axes.set_ylim(count - 0.5 + crowded, -0.5 - crowded)
        axes.set_yticks(labelled, [_shortened(plan.names[at]) if axes is left else "" for at in labelled])
    left.set_xlabel("value, with its 95% interval")
    right.set_xlabel("visits")
    choice = _shortened(plan.names[chosen.argmax()])
    figure.suptitle(f"The choice (◆) after {total} simulations: {choice}", fontsize=11)
    return figure


def _shortened(name: str) -> str:
    return literal(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")


def draw_curves(axes: Any, curves: Mapping[str, Mapping[Any, Estimate]], label: str = "return") -> None:
    """Estimates against simulations, with 95% intervals. The key None is drawn as a level line."""
    handles = []
    for index, curve in enumerate(curves.values()):
        colour = f"C{index % 10}"
        if None in curve:
            handles.append(axes.axhline(curve[None].mean, color=colour, linestyle="--"))
            axes.axhspan(*curve[None].interval, color=colour, alpha=0.12, linewidth=0)
        else:
            means, halves = [e.mean for e in curve.values()], [e.margin for e in curve.values()]
            style = {
                "color": colour,
                "marker": _MARKERS[index % len(_MARKERS)],
                "markersize": 4,
                "capsize": 2,
            }
            handles.append(axes.errorbar(list(curve), means, yerr=halves, **style))
    budget_axis(axes, sorted({budget for curve in curves.values() for budget in curve if budget is not None}))
    axes.set_ylabel(label)
    # Matplotlib leaves out of a legend any label that it is given with a leading underscore.
    for text, name in zip(axes.legend(handles, [""] * len(curves), fontsize=8).texts, curves, strict=True):
        text.set_text(literal(name))


def budget_axis(axes: Any, budgets: Sequence[int]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(budgets, [str(budget) for budget in budgets])
    axes.minorticks_off()
    axes.set_xlabel("simulations per decision")


def plot_curves(title: str, curves: Mapping[str, Curve]) -> Figure:
    if all(None in curve for curve in curves.values()):
        return plot_comparison(Comparison(title, {name: curve[None] for name, curve in curves.items()}))
    figure, (axes,) = new_figure()
    estimates = {
        name: {budget: Estimate.of(result.samples) for budget, result in curve.items()}
        for name, curve in curves.items()
    }
    draw_curves(axes, estimates)
    any_result = next(iter(next(iter(curves.values())).values()))
    axes.set_title(literal(heading(title, any_result)), fontsize=11)
    return figure
