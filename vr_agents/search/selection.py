"""Choosing an action inside the tree: UCB1 (Kocsis and Szepesvári, 2006)."""

import math

import numpy as np

from vr_agents.search.tree import Tree
from vr_agents.simulators.chance import FOR_CONSULTING
from vr_agents.simulators.protocol import Scenario
from vr_envs.core.chance import mix
from vr_envs.core.frame import MAX_PLAYERS, Record
from vr_envs.jit import compiled, inlined

# Most nodes have few visits, and a logarithm costs as much as a step of a dice game.
_TABULATED_COUNTS = 1024
_COUNTS = np.maximum(np.arange(_TABULATED_COUNTS), 1)
_ROOT_LOGS = np.sqrt(np.log(_COUNTS))
_INVERSE_ROOTS = 1 / np.sqrt(_COUNTS)

UCB_STATE = np.dtype(
    [
        ("exploration", np.float64),  # NaN adapts to the spread of returns.
        ("guided", np.int64),  # Whether there are batches or priors.
        ("has_prior", np.int64),
        ("prior_weight", np.float64),  # In a deep tree, that of a model's advantages as first values.
        *((name, np.float64, MAX_PLAYERS) for name in ("lowest", "highest")),  # Of each player's returns.
        ("scale", np.float64, MAX_PLAYERS),  # Each player's exploration constant.
    ]
)


@inlined
def reset_exploration(ucb: Record) -> None:
    for player in range(MAX_PLAYERS):
        ucb.lowest[player], ucb.highest[player] = math.inf, -math.inf
        ucb.scale[player] = 1.0 if math.isnan(ucb.exploration) else ucb.exploration


@inlined
def adapt_exploration(ucb: Record, returns: Record, players: int) -> None:
    """UCB1's constant for returns from 0 to 1 is √2. Scale it to the range seen so far."""
    for player in range(players):
        lowest = ucb.lowest[player] = min(ucb.lowest[player], returns.reward[player])
        highest = ucb.highest[player] = max(ucb.highest[player], returns.reward[player])
        if highest > lowest:
            ucb.scale[player] = math.sqrt(2.0) * (highest - lowest)


@inlined
def tie_seed(chance: Scenario, depth: int) -> int:
    return mix(chance[0], FOR_CONSULTING - depth)


@inlined
def _root_log(count: int) -> float:
    return _ROOT_LOGS[np.uint64(count)] if count < len(_ROOT_LOGS) else math.sqrt(math.log(count))


@inlined
def _inverse_root(count: int) -> float:
    return _INVERSE_ROOTS[np.uint64(count)] if count < len(_INVERSE_ROOTS) else 1 / math.sqrt(count)


@inlined
def select_by_ucb(tree: Tree, ucb: Record, index: int, mover: int, ties: int) -> int:
    """An untried edge if there is one, else the highest upper bound. Ties are broken by `ties`."""
    node = tree.nodes[index]
    first, count = node.first_edge, node.edges
    if node.visits < count:
        skip = ((ties & 0x7FFFFFFF) * (count - node.visits)) >> 31
        for edge in range(first, first + count):
            skip -= tree.edges[edge].visits == 0
            if skip < 0:
                break
        return edge
    bonus = ucb.scale[mover] * _root_log(node.visits)
    edge = first + (((ties & 0x7FFFFFFF) * count) >> 31)
    best, highest = edge, -math.inf
    for _ in range(count):
        own = tree.edges[np.uint64(edge)]
        bound = own.value + bonus * _inverse_root(own.visits)
        best = edge if bound > highest else best
        highest = max(bound, highest)
        edge = edge + 1 if edge + 1 < first + count else first
    return best


@compiled
def select_guided(tree: Tree, ucb: Record, index: int, mover: int, ties: int) -> int:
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
        return select_by_ucb(tree, ucb, index, mover, ties)
    bonus = ucb.scale[mover] * math.sqrt(node.visits + 1)
    best, highest = first, -math.inf
    for edge in range(first, last):
        bound = tree.edges[edge].value + bonus * tree.edges[edge].prior / (1 + tree.edges[edge].visits)
        if bound > highest:
            best, highest = edge, bound
    return best


@inlined
def select(tree: Tree, ucb: Record, index: int, mover: int, ties: int) -> int:
    if ucb.guided:
        return select_guided(tree, ucb, index, mover, ties)
    return select_by_ucb(tree, ucb, index, mover, ties)


@inlined
def enter_edge(tree: Tree, index: int, edge: int) -> int:
    """Count a visit, and return the edge's action."""
    tree.nodes[index].visits += 1
    tree.edges[edge].visits += 1
    return tree.edges[edge].action
