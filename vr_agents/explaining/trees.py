"""Decision trees as plain data: fitted by scikit-learn, and then walked and spelled without it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.frame import Floats

Path = tuple[tuple[int, float, bool], ...]
"""The tests that lead to a leaf: each one's feature, its threshold, and whether the value is at most that."""


@dataclass(frozen=True)
class Leaf:
    """`outcome` is whatever the fit made of its rows."""

    outcome: Any


@dataclass(frozen=True)
class Split:
    """`gain` is how much of the fit's error it removes."""

    feature: int
    threshold: float
    gain: float
    low: "Tree"
    high: "Tree"


Tree = Leaf | Split


def _threshold_between(low: float, high: float) -> float:
    """A short number from `low` to just below `high`, so that the printed rule is the rule itself."""
    if low % 1 == 0 == high % 1:
        return (low + high - 1) // 2
    high -= min(1e-6 * abs(high), (high - low) / 2)  # As a float32, 0.8 is a little more than 0.8.
    middle, digits = (low + high) / 2, -math.floor(math.log10(high - low))
    return next(
        (short for at in (digits - 1, digits, digits + 1) if low <= (short := round(middle, at)) < high), low
    )


def fit_tree(
    features: Floats, targets: Floats, weights: Floats, leaves: int, outcome_of: Callable[[NDArray[Any]], Any]
) -> Tree:
    """The splits lower the weighted squared error of `targets`. `outcome_of` is given each leaf's rows."""
    from sklearn.tree import DecisionTreeRegressor  # Slow to import.

    centred = (features - np.median(features, axis=0)).astype(np.float32)  # It works in float32.
    fitted = DecisionTreeRegressor(max_leaf_nodes=leaves, random_state=0).fit(centred, targets, weights).tree_
    errors = fitted.impurity * fitted.weighted_n_node_samples

    def grown(node: int, rows: NDArray[Any]) -> Tree:
        low, high = fitted.children_left[node], fitted.children_right[node]
        if low < 0:
            return Leaf(outcome_of(rows))
        below = centred[rows, fitted.feature[node]] <= fitted.threshold[node]
        tops, bottoms = features[rows[below]].max(axis=0), features[rows[~below]].min(axis=0)
        feature = int(np.argmax(tops < bottoms))  # The first that sorts the rows so is the simplest.
        sides = grown(low, rows[below]), grown(high, rows[~below])
        if isinstance(sides[0], Leaf) and sides[0] == sides[1]:
            return sides[0]
        for side, (leaf, other) in enumerate((sides, sides[::-1])):  # Two ranges in a row may act alike.
            if (
                isinstance(other, Split)
                and other.feature == feature
                and (other.low, other.high)[side] == leaf
            ):
                return replace(other, gain=other.gain + errors[node] - errors[low] - errors[high])
        threshold = _threshold_between(float(tops[feature]), float(bottoms[feature]))
        return Split(feature, threshold + 0.0, errors[node] - errors[low] - errors[high], *sides)

    return grown(0, np.arange(len(features)))


def outcome_at(tree: Tree, features: Floats) -> Any:
    while isinstance(tree, Split):
        tree = tree.low if features[tree.feature] <= tree.threshold else tree.high
    return tree.outcome


def nodes_of(tree: Tree, path: Path = ()) -> Iterator[tuple[Path, Tree]]:
    yield path, tree
    if isinstance(tree, Split):
        yield from nodes_of(tree.low, (*path, (tree.feature, tree.threshold, True)))
        yield from nodes_of(tree.high, (*path, (tree.feature, tree.threshold, False)))


def leaves_in(tree: Tree) -> list[tuple[Path, Any]]:
    return [(path, node.outcome) for path, node in nodes_of(tree) if isinstance(node, Leaf)]


def follows(path: Path, features: Floats) -> Any:
    """For one row of features, or a table."""
    inside = np.ones(features.shape[:-1], bool)
    for feature, threshold, at_most in path:
        inside &= (features[..., feature] <= threshold) == at_most
    return inside


def spell_path(path: Path, spell: Callable[[int], str]) -> str:
    tightest = {(feature, at_most): threshold for feature, threshold, at_most in path}
    tests = (
        f"{spell(at)} {'<=' if at_most else '>'} {value:.15g}" for (at, at_most), value in tightest.items()
    )
    return " and ".join(tests) or "anything is observed"


def spell_tree(tree: Tree, spell: Callable[[int], str], spell_leaf: Callable[[Any], str]) -> list[str]:
    if isinstance(tree, Leaf):
        return [spell_leaf(tree.outcome)]

    def branch(head: str, body: Tree) -> list[str]:
        lines = spell_tree(body, spell, spell_leaf)
        return (
            [f"{head}: {lines[0]}"]
            if isinstance(body, Leaf)
            else [f"{head}:", *(f"    {one}" for one in lines)]
        )

    lines = branch(f"if {spell(tree.feature)} <= {tree.threshold:.15g}", tree.low)
    if isinstance(tree.high, Leaf):
        return lines + branch("else", tree.high)
    first, *rest = spell_tree(tree.high, spell, spell_leaf)
    return [*lines, f"el{first}", *rest]
