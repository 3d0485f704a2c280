"""Choosing an action inside the tree: UCB1 (Kocsis and Szepesvári, 2006)."""

import math

import numpy as np

from vr_agents.search.tree import Tree
from vr_envs.core.compiling import inlined

# Most nodes have few visits, and a logarithm costs as much as a step of a dice game.
_COUNTS = np.maximum(np.arange(1024), 1)
_ROOT_LOGS = np.sqrt(np.log(_COUNTS))
_INVERSE_ROOTS = 1 / np.sqrt(_COUNTS)


@inlined
def _root_log(count: int) -> float:
    return _ROOT_LOGS[count] if count < len(_ROOT_LOGS) else math.sqrt(math.log(count))


@inlined
def _inverse_root(count: int) -> float:
    return _INVERSE_ROOTS[count] if count < len(_INVERSE_ROOTS) else 1 / math.sqrt(count)


@inlined
def select_by_ucb(tree: Tree, index: int, mover: int, tie_seed: int) -> int:
    """An untried edge if there is one, else the highest upper bound. Ties are broken by `tie_seed`."""
    node = tree.nodes[index]
    first, count = node.first_edge, node.edges
    if node.visits < count:
        skip = ((tie_seed & 0x7FFFFFFF) * (count - node.visits)) >> 31
        for edge in range(first, first + count):
            skip -= tree.edges[edge].visits == 0
            if skip < 0:
                break
        return edge
    bonus = tree.control[0].scale[mover] * _root_log(node.visits)
    edge = first + (((tie_seed & 0x7FFFFFFF) * count) >> 31)
    best, highest = edge, -math.inf
    for _ in range(count):
        bound = tree.edges[edge].value + bonus * _inverse_root(tree.edges[edge].visits)
        best = edge if bound > highest else best
        highest = max(bound, highest)
        edge = edge + 1 if edge + 1 < first + count else first
    return best


@inlined
def enter_edge(tree: Tree, index: int, edge: int) -> int:
    """Count a visit, and return the edge's action."""
    tree.nodes[index].visits += 1
    tree.edges[edge].visits += 1
    return tree.edges[edge].action
