"""The pictures of a plan and of its tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from vr_agents.display.figures import literal, new_figure
from vr_envs.core.frame import Floats

_MOST_LABELS, _LONGEST_LABEL, _MOST_BRANCHES = 26, 40, 150


def plot_evidence(
    names: Sequence[str],
    values: Floats,
    halves: Floats,
    visits: NDArray[Any],
    chosen: NDArray[Any],
    total: int,
) -> Figure:
    count = len(names)
    figure, (left, right) = new_figure(2, 9, 1.6 + 0.25 * min(count, _MOST_LABELS))
    places = np.arange(count)
    crowded = count > _MOST_LABELS
    for rows, colour, marker in ((~chosen, "#0072b2", "o"), (chosen, "#d55e00", "D")):
        size = 2.5 if crowded and rows is not chosen else 6
        style = {"fmt": marker, "color": colour, "markersize": size, "capsize": 0 if crowded else 3}
        left.errorbar(values[rows], places[rows], xerr=halves[rows], elinewidth=1, **style)
        right.barh(places[rows], visits[rows], height=0.7, color=colour)
    labelled = places[:: -(-count // _MOST_LABELS)]
    for axes in (left, right):
        axes.set_ylim(count - 0.5 + crowded, -0.5 - crowded)
        axes.set_yticks(labelled, [_shortened(names[at]) if axes is left else "" for at in labelled])
    left.set_xlabel("value, with its 95% interval")
    right.set_xlabel("visits")
    choice = _shortened(names[int(chosen.argmax())])
    figure.suptitle(f"The choice (◆) after {total} simulations: {choice}", fontsize=11)
    return figure


def plot_tree(rows: Sequence[tuple[int, str, float, int]]) -> Figure:
    """Each row is a branch's depth, name, value and visits, depth first. A line's width shows its visits."""
    rows, parents = rows[:_MOST_BRANCHES], {-1: -1}
    figure, (axes,) = new_figure(1, 8, 1.2 + 0.24 * len(rows))
    most = max(max(row[3] for row in rows), 1)
    for place, (depth, name, value, visits) in enumerate(rows):
        parents[depth] = place
        colour = "#d55e00" if parents[0] == 0 else "#0072b2"
        axes.plot([depth, depth], [parents[depth - 1] + 0.4, place], color="#999999", linewidth=0.8)
        width = 0.6 + 6 * (visits / most) ** 0.5
        axes.plot([depth, depth + 0.8], [place, place], color=colour, linewidth=width, solid_capstyle="butt")
        axes.text(
            depth + 0.9, place, f"{_shortened(name)}:  {value:.3g}, {visits} visits", va="center", fontsize=9
        )
    axes.set(xlim=(-0.2, max(row[0] for row in rows) + 8), ylim=(len(rows), -1))
    axes.axis("off")
    figure.suptitle(
        "The search's tree, with the choice first. Each value is to the player who moves.", fontsize=11
    )
    return figure


def _shortened(name: str) -> str:
    return literal(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")
