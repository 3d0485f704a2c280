"""Exact values, for lines of play that reach the episode's end without drawing a number (MCTS-Solver).

With no draw since the root, the actions alone fix the state, whatever an observation leaves out. A node is
solved when all its actions are, or when one of them wins. An env declares no highest return, so a win is
the highest return seen, in a contest whose returns have at most three levels. If that ceases to hold, every
proof is dropped.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.graph import NONE
from vr_agents.search.tree import Tree
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import MAX_PLAYERS, Record, Records

_MOST_LEVELS = 3  # A win, a draw and a loss.

TALLY = np.dtype(
    [
        ("marked", np.int64),  # No edge from this one on has a mark.
        ("wins", np.int64),
        ("level_count", np.int64),
        ("levels", np.float64, _MOST_LEVELS),  # Of the first player's returns in this decision.
        ("lowest", np.float64, MAX_PLAYERS),
        ("highest", np.float64, MAX_PLAYERS),
    ]
)


class Proofs(NamedTuple):
    tally: Records  # (1,)
    marks: NDArray[np.int16]  # For each edge: 0, or its steps to the end, which are negative for a win.


def allocate_proofs(edges: int) -> Proofs:
    return Proofs(np.zeros(1, TALLY), np.zeros(edges, np.int16))


def stands_beside(tally: Records, all_tallies: list[Records]) -> bool:
    """Whether one search's wins are still wins, given the returns that several have seen."""
    seen = np.concatenate(all_tallies)
    levels = {level for one in seen for level in one["levels"][: one["level_count"]].tolist()}
    contest = max(len(levels), seen["level_count"].max()) <= _MOST_LEVELS
    higher = (seen["highest"] > tally["highest"]) & (tally["highest"] > 0)
    return not tally[0]["wins"] or (contest and not higher.any())


@inlined
def _drop(proofs: Proofs) -> None:
    for edge in range(proofs.tally[0].marked):
        proofs.marks[edge] = 0
    proofs.tally[0].marked = proofs.tally[0].wins = 0


@inlined
def begin_decision(proofs: Proofs) -> None:
    _drop(proofs)
    tally = proofs.tally[0]
    tally.level_count = 0
    for player in range(MAX_PLAYERS):
        tally.lowest[player], tally.highest[player] = math.inf, -math.inf


@inlined
def _is_contest(tally: Record, control: Record) -> bool:
    return control.players > 1 and control.gamma == 1 and tally.level_count <= _MOST_LEVELS


@inlined
def note_returns(proofs: Proofs, control: Record, first: Record) -> None:
    """`first` is a simulation's first step, after its backup."""
    tally, known, higher = proofs.tally[0], False, False
    for level in range(min(tally.level_count, _MOST_LEVELS)):
        known |= tally.levels[level] == first.reward[0]
    if not known:
        tally.levels[min(tally.level_count, _MOST_LEVELS - 1)] = first.reward[0]
        tally.level_count += 1
    for player in range(control.players):
        higher |= first.reward[player] > tally.highest[player] > 0
        tally.lowest[player] = min(tally.lowest[player], first.reward[player])
        tally.highest[player] = max(tally.highest[player], first.reward[player])
    if tally.wins and (higher or not _is_contest(tally, control)):
        _drop(proofs)


@inlined
def _is_win(tally: Record, control: Record, first: Record, player: int) -> bool:
    own, least = first.reward[player], math.inf
    for other in range(control.players):
        least = min(least, first.reward[other])
    return _is_contest(tally, control) and own == tally.highest[player] and own > max(least, 0.0)


@inlined
def is_loss(proofs: Proofs, tree: Tree, edge: int, mover: int) -> bool:
    tally = proofs.tally[0]
    worst = tree.edges[edge].value <= tally.lowest[mover] < tally.highest[mover]
    return proofs.marks[edge] > 0 and worst and _is_contest(tally, tree.control[0])


@inlined
def is_better(proofs: Proofs, tree: Tree, edge: int, other: int) -> bool:
    """Of two proven edges. A gain is taken soon, and anything else put off, since a rival may yet err."""
    value, theirs = tree.edges[edge].value, tree.edges[other].value
    sooner = abs(proofs.marks[other]) - abs(proofs.marks[edge])
    return value > theirs or (value == theirs and (sooner > 0 if value > 0 else sooner < 0))


@compiled
def solution(proofs: Proofs, tree: Tree, index: int) -> int:
    """The node's best edge if the node is solved; else `NONE`."""
    node, best, complete = tree.nodes[index], NONE, True
    for edge in range(node.first_edge, node.first_edge + node.edges):
        if proofs.marks[edge] == 0:
            complete = False
        elif best == NONE or is_better(proofs, tree, edge, best):
            best = edge
    return best if complete or (best != NONE and proofs.marks[best] < 0) else NONE


@inlined
def prove(proofs: Proofs, tree: Tree, path: Records, depth: int) -> None:
    """After the backup of a certain simulation. Its returns are exact as far up as it played best."""
    tally, steps = proofs.tally[0], 1
    for index in range(depth - 1, -1, -1):
        step, edge = path[index], tree.edges[path[index].edge]
        won = _is_win(tally, tree.control[0], path[0], step.mover)
        proofs.marks[step.edge] = -steps if won else steps
        tally.marked, tally.wins = max(tally.marked, step.edge + 1), tally.wins + won
        edge.value = edge.samples.mean_return = step.reward[step.mover]
        edge.samples.mean_luck = edge.samples.luck_squares = edge.samples.cross_products = 0.0
        if index == 0:
            arm = tree.arms[step.edge]
            arm.samples.mean_return, arm.return_squares, arm.adjustment = edge.value, 0.0, 0.0
            arm.samples.mean_luck = arm.samples.luck_squares = arm.samples.cross_products = 0.0
        best = solution(proofs, tree, step.node)
        if best == NONE or tree.edges[best].value != edge.value:
            return
        steps = min(abs(proofs.marks[best]) + 1, len(path))
