"""Choosing an action inside the tree: UCB1 (Kocsis and Szepesvári, 2006)."""

import math

import numpy as np

from vr_agents.search.tree import Tree
from vr_envs.core.compiling import compiled, inlined

# Most nodes have few visits, and a logarithm costs as much as a step of a dice game.
_TABULATED_COUNTS = 1024
_COUNTS = np.maximum(np.arange(_TABULATED_COUNTS), 1)
_ROOT_LOGS = np.sqrt(np.log(_COUNTS))
_INVERSE_ROOTS = 1 / np.sqrt(_COUNTS)


@inlined
def _root_log(count: int) -> float:
    return _ROOT_LOGS[np.uint64(count)] if count < len(_ROOT_LOGS) else math.sqrt(math.log(count))


@inlined
def _inverse_root(count: int) -> float:
    return _INVERSE_ROOTS[np.uint64(count)] if count < len(_INVERSE_ROOTS) else 1 / math.sqrt(count)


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
        own = tree.edges[np.uint64(edge)]
        bound = own.value + bonus * _inverse_root(own.visits)
        best = edge if bound > highest else best
        highest = max(bound, highest)
        edge = edge + 1 if edge + 1 < first + count else first
    return best


@compiled
def select_guided(tree: Tree, index: int, mover: int, tie_seed: int) -> int:
    """`select_by_ucb` for batches and priors. With priors it is PUCT, as in AlphaZero."""
    node = tree.nodes[index]
    first, last = node.first_edge, node.first_edge + node.edges
    # An edge with no result yet is taken to be average.
    total, count = 0.0, 0
    for edge in range(first, last):
        total += tree.edges[edge].value * tree.edges[edge].samples.count
        count += tree.edges[edge].samples.count
    for edge in range(first, last):
        if tree.edges[edge].samples.count == 0:
            tree.edges[edge].value = total / max(count, 1)
    if tree.edges[first].prior < 0:
        return select_by_ucb(tree, index, mover, tie_seed)
    bonus = tree.control[0].scale[mover] * math.sqrt(node.visits + 1)
    best, highest = first, -math.inf
    for edge in range(first, last):
        bound = tree.edges[edge].value + bonus * tree.edges[edge].prior / (1 + tree.edges[edge].visits)
        if bound > highest:
            best, highest = edge, bound
    return best


@inlined
def select(tree: Tree, index: int, mover: int, tie_seed: int) -> int:
    if tree.control[0].guided:
        return select_guided(tree, index, mover, tie_seed)
    return select_by_ucb(tree, index, mover, tie_seed)


@inlined
def enter_edge(tree: Tree, index: int, edge: int) -> int:
    """Count a visit, and return the edge's action."""
    tree.nodes[index].visits += 1
    tree.edges[edge].visits += 1
    return tree.edges[edge].action
