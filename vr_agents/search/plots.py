"""The picture of a plan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from vr_agents.display.figures import literal, new_figure
from vr_envs.core.frame import Floats

_MOST_LABELS, _LONGEST_LABEL = 26, 40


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


def _shortened(name: str) -> str:
    return literal(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")
