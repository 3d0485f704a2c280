"""Choosing an action inside the tree. A rule scores each action, and the highest score is tried.

Our rules have the arguments that a user's `selection` has, but for the exploration constant within `scale`.
"""

import math
from typing import Any

import numpy as np

from vr_agents.search.tree import Tree
from vr_agents.simulators.chance import FOR_CONSULTING
from vr_agents.simulators.protocol import Scenario
from vr_envs.core.chance import mix
from vr_envs.core.frame import MAX_PLAYERS, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import call_with_floats

# Most nodes have few visits, and a logarithm costs as much as a step of a dice game.
_TABULATED_COUNTS = 1024
_COUNTS = np.maximum(np.arange(_TABULATED_COUNTS), 1)
_ROOT_LOGS = np.sqrt(np.log(_COUNTS))
_INVERSE_ROOTS = 1 / np.sqrt(_COUNTS)

UCB_STATE = np.dtype(
    [
        ("exploration", np.float64),  # NaN adapts to the spread of returns.
        ("guided", np.int64),  # Whether there are batches, priors or a function.
        ("has_prior", np.int64),
        ("prior_weight", np.float64),  # A deep tree gives it to a model's advantages, as first values.
        # These bound each player's returns.
        *((name, np.float64, MAX_PLAYERS) for name in ("lowest", "highest")),
        ("scale", np.float64, MAX_PLAYERS),  # It is each player's exploration constant.
        ("function", np.int64),  # The address of the user's rule, or 0.
        ("in_python", np.int64),  # The address of that rule in Python, which decides after a NaN.
    ]
)


class ScoreIsNaN(ArithmeticError):
    """The user's rule gave NaN, or raised."""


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
            ucb.scale[player] = (1.0 if ucb.function else math.sqrt(2.0)) * (highest - lowest)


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
def ucb1(mean: float, visits: int, parent_visits: int, prior: float, scale: float) -> float:
    """Kocsis and Szepesvári (2006)."""
    return mean + scale * _root_log(parent_visits) * _inverse_root(visits)


@inlined
def puct(mean: float, visits: int, parent_visits: int, prior: float, scale: float) -> float:
    """This is AlphaZero's rule."""
    return mean + scale * math.sqrt(parent_visits + 1) * prior / (1 + visits)


@inlined
def _users_rule(mean: float, visits: int, parent_visits: int, prior: float, context: Any) -> float:
    ucb, mover, actions = context
    given = (
        mean,
        float(visits),
        float(parent_visits),
        prior if prior >= 0 else 1 / actions,
        ucb.scale[mover],
    )
    score = call_with_floats(ucb.function, given)
    if math.isnan(score):
        score = call_with_floats(ucb.in_python, given) if ucb.function != ucb.in_python else score
    if math.isnan(score):
        raise ScoreIsNaN
    return score


@inlined
def _highest(tree: Tree, index: int, ties: int, rule: Any, scale: Any) -> int:
    """The edges are read from a place that `ties` gives."""
    node = tree.nodes[index]
    first, count, visits = node.first_edge, node.edges, node.visits
    edge = first + (((ties & 0x7FFFFFFF) * count) >> 31)
    best, highest = edge, -math.inf
    for _ in range(count):
        own = tree.edges[np.uint64(edge)]
        score = rule(own.value, own.visits, visits, np.float64(own.prior), scale)
        best = edge if score > highest else best
        highest = max(score, highest)
        edge = edge + 1 if edge + 1 < first + count else first
    return best


@inlined
def _untried_or_highest(tree: Tree, index: int, ties: int, rule: Any, scale: Any) -> int:
    node = tree.nodes[index]
    if node.visits >= node.edges:
        return _highest(tree, index, ties, rule, scale)
    skip = ((ties & 0x7FFFFFFF) * (node.edges - node.visits)) >> 31
    for edge in range(node.first_edge, node.first_edge + node.edges):
        skip -= tree.edges[edge].visits == 0
        if skip < 0:
            break
    return edge


@compiled
def select_guided(tree: Tree, ucb: Record, index: int, mover: int, ties: int) -> int:
    """With priors, an untried action is scored as any other, and the first of equals is taken."""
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
    has_priors, context = tree.edges[first].prior >= 0, (ucb, mover, last - first)
    if ucb.function and has_priors:
        return _highest(tree, index, 0, _users_rule, context)
    if ucb.function:
        return _untried_or_highest(tree, index, ties, _users_rule, context)
    if has_priors:
        return _highest(tree, index, 0, puct, ucb.scale[mover])
    return _untried_or_highest(tree, index, ties, ucb1, ucb.scale[mover])


@inlined
def select(tree: Tree, ucb: Record, index: int, mover: int, ties: int) -> int:
    if ucb.guided:
        return select_guided(tree, ucb, index, mover, ties)
    return _untried_or_highest(tree, index, ties, ucb1, ucb.scale[mover])


@inlined
def enter_edge(tree: Tree, index: int, edge: int) -> int:
    """Count a visit, and return the edge's action."""
    tree.nodes[index].visits += 1
    tree.edges[edge].visits += 1
    return tree.edges[edge].action
