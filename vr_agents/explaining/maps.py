"""A picture of a tree's action over two of the observation's numbers."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from vr_agents.display.figures import add_legend, literal, new_figure
from vr_agents.explaining.rules import TreeRule
from vr_agents.explaining.trees import Split, nodes_of, outcome_at
from vr_envs.core.frame import Floats
from vr_envs.spaces.actions import ActionIndex

_CELLS = 120


def _ticks(seen: Floats) -> Floats:
    low, high = seen.min(), seen.max()
    if (seen % 1 == 0).all() and high - low < _CELLS:
        return np.arange(low, max(high, low + 1) + 1)
    return np.linspace(low, high if high > low else low + 1, _CELLS)


def plot_map(title: str, rule: TreeRule, visited: Floats) -> Figure:
    """The other numbers stand at their medians."""
    features, gains = rule.features, np.zeros(visited.shape[1])
    for _, node in nodes_of(rule.tree):
        if isinstance(node, Split):  # A sum's gain is shared by how far each of its numbers varies.
            spread = visited[:, places := list(features.terms[node.feature])].std(axis=0)
            gains[places] += node.gain * spread / (spread.sum() or 1)
    shown, middle = np.argsort(-gains, kind="stable")[:2], np.quantile(visited, 0.5, axis=0, method="lower")
    ticks = [_ticks(visited[:, at]) for at in shown]
    rows = np.tile(middle, (math.prod(map(len, ticks)), 1))
    rows[:, shown] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(shown))
    outcomes = [outcome_at(rule.tree, row) for row in features.of(rows)]
    taken = [one[0] for one in outcomes] if isinstance(rule.actions, ActionIndex) else outcomes
    kinds = sorted(set(taken))
    colours = colormaps["Spectral_r"](np.linspace(0.08, 0.92, len(kinds)))
    cells = np.reshape([kinds.index(one) for one in taken], (-1, len(ticks[0])))
    figure, (axes,) = new_figure(1, 7.5, 4.5 if len(shown) > 1 else 2.4)
    if len(shown) == 1:
        ticks, cells = [*ticks, np.arange(2.0)], np.repeat(cells, 2, axis=0)
        axes.set_yticks([])
    axes.pcolormesh(
        *ticks, cells, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(kinds) - 0.5, shading="nearest"
    )
    points = [*visited[:, shown].T, np.full(len(visited), 0.5)][:2]
    axes.scatter(*points, s=4, color="black", alpha=0.25, linewidths=0)
    axes.grid(False)
    axes.set(
        **{label: literal(features.names[at]) for label, at in zip(("xlabel", "ylabel"), shown, strict=False)}
    )
    names = list(map(rule.spell_action, kinds))
    add_legend(axes, [Patch(color=one) for one in colours], names, loc="upper left", bbox_to_anchor=(1, 1))
    others = [f"{features.names[at]} = {middle[at]:.4g}" for at in np.flatnonzero(gains) if at not in shown]
    held = (
        f"\nwith {', '.join(others)}"
        if 0 < len(others) < 4
        else "\nwith the other numbers at their medians" * bool(others)
    )
    heading = literal(f"{title[:40]}: the tree's first choice, and dots where the agent goes")
    axes.set_title(heading + "\n".join(map(literal, held.split("\n", 1))), fontsize=10)
    return figure
