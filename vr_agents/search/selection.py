"""Choosing an action inside the tree: UCB1 (Kocsis and Szepesvári, 2006)."""

import math

from vr_agents.search.tree import Tree
from vr_envs.core.chance import mix
from vr_envs.core.compiling import inlined


@inlined
def select_by_ucb(tree: Tree, index: int, mover: int, tie_seed: int) -> int:
    """An untried edge if there is one, else the highest upper bound. Ties are broken by `tie_seed`."""
    node = tree.nodes[index]
    first, count = node.first_edge, node.edges
    edge = first + (((mix(tie_seed, 0) & 0x7FFFFFFF) * count) >> 31)
    if node.visits < count:
        skip = ((mix(tie_seed, 1) & 0x7FFFFFFF) * (count - node.visits)) >> 31
        for edge in range(first, first + count):
            skip -= tree.edges[edge].visits == 0
            if skip < 0:
                break
        return edge
    bonus = tree.control[0].scale[mover] * math.sqrt(math.log(node.visits))
    best, highest = edge, -math.inf
    for _ in range(count):
        bound = tree.edges[edge].value + bonus / math.sqrt(tree.edges[edge].visits)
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
