"""Figures of agents' results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vr_agents.display.figures import _NotebookFigure as _NotebookFigure  # Pickled figures name it here.
from vr_agents.display.figures import add_legend, literal, mark_peeking, new_figure
from vr_agents.evaluation.curves import Curve
from vr_agents.evaluation.result import Estimate, Result, heading

_MARKERS = "osD^vP*X"


def plot_comparison(title: str, comparison: Mapping[str, Result]) -> Figure:
    names, first = list(comparison), next(iter(comparison.values()))
    differences = [Estimate.of(result.samples - first.samples) for result in comparison.values()]
    figure, (left, right) = new_figure(2, 9, 1.6 + 0.4 * len(names))
    returns = [Estimate.of(result.samples) for result in comparison.values()]
    for axes, estimates in ((left, returns), (right, differences)):
        means, halves = [e.mean for e in estimates], [e.margin for e in estimates]
        axes.errorbar(means, range(len(names)), xerr=halves, fmt="o", capsize=3)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_yticks(range(len(names)), [literal(name) if axes is left else "" for name in names])
    right.axvline(0, color="gray", linewidth=1)
    left.set_xlabel("return")
    right.set_xlabel(literal(f"return minus {names[0]}'s"))
    figure.suptitle(literal(heading(title, first)), fontsize=11)
    return mark_peeking(figure, [result.peeking for result in comparison.values()])


def plot_distributions(title: str, comparison: Mapping[str, Result]) -> Figure:
    """The right panel is the left on a logarithmic scale, which shows the bad tail."""
    figure, panels = new_figure(2, 9, 4)
    for axes, scale in zip(panels, ("linear", "log"), strict=True):
        for result in comparison.values():
            returns = np.concatenate([one.episodes["return"] for one in result.by_seed or [result]])
            values, counts = np.unique(returns, return_counts=True)
            axes.step(
                np.append(values[0], values), np.append(0, counts.cumsum()) / len(returns), where="post"
            )
        axes.set(xlabel="return", yscale=scale)
    panels[0].set_ylabel("share of episodes with at most this return")
    add_legend(panels[0], panels[0].lines, list(comparison))
    figure.suptitle(literal(f"{title}: the distribution of returns, and its low tail"), fontsize=11)
    return mark_peeking(figure, [result.peeking for result in comparison.values()])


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
    add_legend(axes, handles, list(curves))


def budget_axis(axes: Any, budgets: Sequence[int]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(budgets, [str(budget) for budget in budgets])
    axes.minorticks_off()
    axes.set_xlabel("simulations per decision")


def plot_curves(title: str, curves: Mapping[str, Curve]) -> Figure:
    if all(None in curve for curve in curves.values()):
        return plot_comparison(title, {name: curve[None] for name, curve in curves.items()})
    figure, (axes,) = new_figure()
    estimates = {
        name: {budget: Estimate.of(result.samples) for budget, result in curve.items()}
        for name, curve in curves.items()
    }
    draw_curves(axes, estimates)
    any_result = next(iter(next(iter(curves.values())).values()))
    axes.set_title(literal(heading(title, any_result)), fontsize=11)
    return mark_peeking(figure, [result.peeking for curve in curves.values() for result in curve.values()])
