"""The picture of a search on a box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from vr_agents.display.figures import new_figure
from vr_envs.core.frame import Floats

_COLOURS = {"remaining": "#cfe8cf", "dominated": "#e6e6e6", "unbranchable": "#ffe2a8"}


def plot_samples(points: Floats, values: Floats, promising: Floats, regions: Sequence[Any]) -> Figure:
    figure, (axes,) = new_figure(1, 6.5, 5)
    axes.grid(False)
    flat = points.shape[1] == 1
    for region in sorted(regions, key=lambda region: region.status):
        style = {"facecolor": _COLOURS[region.status], "edgecolor": "gray", "linewidth": 0.4}
        if flat:
            axes.axvspan(region.low[0], region.high[0], **style)
        else:
            axes.add_patch(Rectangle(tuple(region.low[:2]), *(region.high - region.low)[:2], **style))  # type: ignore[arg-type]
    heights = values if flat else points[:, 1]
    stars = [np.flatnonzero((points == point).all(axis=1))[0] for point in promising]
    handles = [
        axes.scatter(points[:, 0], heights, s=5, color="C0", label="samples", zorder=2),
        axes.scatter(
            points[stars, 0],
            heights[stars],
            s=110,
            color="C3",
            marker="*",
            label="promising",
            zorder=3,
        ),
    ]
    shown = {region.status for region in regions}
    handles += [Patch(color=colour, label=status) for status, colour in _COLOURS.items() if status in shown]
    figure.legend(handles=handles, loc="outside upper center", ncols=5, fontsize=8)
    axes.set(xlabel="dimension 0", ylabel="value" if flat else "dimension 1")
    return figure
