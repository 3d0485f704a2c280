"""The most visited part of a search's tree, as a plan keeps it, prints it and draws it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vr_agents.display.text import printable
from vr_agents.search.tree import Tree
from vr_agents.simulators.backend import Backend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NODES = 256
_MOST_AT_THE_ROOT, _MOST_BELOW, _MOST_OUTCOMES = 12, 4, 2  # That are shown.


class Snapshot(NamedTuple):
    """Nodes below the root that have actions: each one's parent edge and visits, and its own edges."""

    parents: Any
    arrivals: Any
    owners: Any  # It has each edge's node here.
    places: Any  # It has each edge's index in the search's tree.
    columns: Any  # They have each edge's action, value and visits.
    actions: dict[int, tuple[Any, str]]


def snapshot(tree: Tree, simulator: Backend) -> Snapshot | None:
    return (
        snapshots(Tree._make(array[None] for array in tree), simulator)[0]
        if tree.size[0]["nodes"] > 1
        else None
    )


def snapshots(trees: Tree, simulator: Backend) -> list[Snapshot | None]:
    """Each of the arrays in `trees` has a row for each tree."""
    sizes = trees.size["nodes"]
    nodes = trees.nodes[:, : sizes.max()]
    visits = nodes["visits"] * (np.arange(nodes.shape[1]) < sizes)
    visits[:, 0] = 0
    if visits.shape[1] > _MOST_NODES:
        np.put_along_axis(visits, np.argpartition(-visits, _MOST_NODES, axis=1)[:, _MOST_NODES:], 0, axis=1)
    kept = rows, _ = visits.nonzero()
    counts = nodes["edges"][kept]
    owners = np.repeat(np.arange(len(rows)), counts)
    places = (nodes["first_edge"][kept] - (np.cumsum(counts) - counts))[owners] + np.arange(len(owners))
    tried = trees.edges["visits"][rows[owners], places] > 0
    owners, places = owners[tried], places[tried]
    columns = np.array([trees.edges[name][rows[owners], places] for name in ("action", "value", "visits")])
    actions = {  # Another player may have more actions than the root's.
        at: (simulator.action_at(at), simulator.name_of(at))
        if at < simulator.actions.count
        else (at, str(at))
        for at in np.unique(columns[0]).astype(int).tolist()
    }
    parents, arrivals, starts = (
        trees.parents[kept],
        visits[kept],
        np.searchsorted(rows, np.arange(len(sizes) + 1)),
    )
    spans = (map(slice, own, own[1:]) for own in (starts.tolist(), np.searchsorted(owners, starts).tolist()))
    owners = owners - starts[rows[owners]]
    return [
        Snapshot(parents[own], arrivals[own], owners[its], places[its], columns[:, its], actions)
        if own.start < own.stop
        else None
        for own, its in zip(*spans, strict=True)
    ]


@dataclass(frozen=True)
class Branch:
    """An action, with its value to the player who takes it.

    Attributes:
        outcomes: for each state that it led to, most frequent first, the actions tried there, most visited
            first. Without chance there is one.
    """

    action: Any
    name: str
    value: float
    visits: int
    outcomes: list[list["Branch"]] = field(repr=False)


def outcomes_of(kept: Snapshot | None, edge: int, depth: int) -> list[list[Branch]]:
    if kept is None or depth < 1:
        return []
    nodes, found = np.flatnonzero(kept.parents == edge), []
    for node in nodes[np.argsort(-kept.arrivals[nodes], kind="stable")]:
        own = np.flatnonzero(kept.owners == node)
        branches = []
        for at in own[np.lexsort((-kept.columns[1, own], -kept.columns[2, own]))]:
            action, value, visits = kept.columns[:, at].tolist()
            below = outcomes_of(kept, kept.places[at], depth - 1)
            branches.append(Branch(*kept.actions[int(action)], value, int(visits), below))
        found.append(branches)
    return found


@dataclass(frozen=True, repr=False)
class SearchTree:
    """What `Plan.tree` gives. `branches` has the root's tried actions: the choice, then the most visited."""

    branches: list[Branch]

    def rows(self) -> Iterator[tuple[int, str, Branch]]:
        """Each shown branch, depth first: its depth, which of several outcomes it follows, and it."""
        return _rows(self.branches[:_MOST_AT_THE_ROOT], 0, "")

    def __repr__(self) -> str:
        lines = [
            f"{'    ' * depth}{outcome}{printable(one.name)}: value {one.value:.4g}, {one.visits} visits"
            for depth, outcome, one in self.rows()
        ]
        rest = len(self.branches) - _MOST_AT_THE_ROOT
        return "\n".join(lines + [f"and {rest} more"] * (rest > 0))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw it, and save the figure if `path` is given."""
        from vr_agents.display.figures import saved
        from vr_agents.search.report.plots import plot_tree

        rows = [(depth, outcome + one.name, one.value, one.visits) for depth, outcome, one in self.rows()]
        return saved(plot_tree(rows), path)


def _rows(branches: list[Branch], depth: int, outcome: str) -> Iterator[tuple[int, str, Branch]]:
    for branch in branches:
        yield depth, outcome, branch
        for number, below in enumerate(branch.outcomes[:_MOST_OUTCOMES], 1):
            label = f"(outcome {number} of {len(branch.outcomes)}) " * (len(branch.outcomes) > 1)
            yield from _rows(below[:_MOST_BELOW], depth + 1, label)
