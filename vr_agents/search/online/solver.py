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

from vr_agents.search.tree import Tree
from vr_agents.simulators.protocol import NONE
from vr_envs.core.frame import MAX_PLAYERS, Record, Records
from vr_envs.jit import compiled, inlined

_MOST_LEVELS = 3  # A win, a draw and a loss.

TALLY = np.dtype(
    [
        ("marked", np.int64),  # No edge from this one on has a mark.
        ("wins", np.int64),
        ("players", np.int64),
        ("undiscounted", np.int64),
        ("level_count", np.int64),
        ("levels", np.float64, _MOST_LEVELS),  # The first player's returns have taken these in this decision.
        ("lowest", np.float64, MAX_PLAYERS),
        ("highest", np.float64, MAX_PLAYERS),
    ]
)


class Solver(NamedTuple):
    tally: Records  # (1,)
    marks: NDArray[np.int16]  # For each edge: 0, or its steps to the end, which are negative for a win.


def allocate_solver(edges: int, players: int, gamma: float) -> Solver:
    (tally := np.zeros(1, TALLY))["players"] = players
    tally["undiscounted"] = gamma == 1
    return Solver(tally, np.zeros(edges, np.int16))


def stands_beside(tally: Records, all_tallies: list[Records]) -> bool:
    """Whether one search's wins are still wins, given the returns that several have seen."""
    seen = np.concatenate(all_tallies)
    levels = {level for one in seen for level in one["levels"][: one["level_count"]].tolist()}
    contest = max(len(levels), seen["level_count"].max()) <= _MOST_LEVELS
    higher = (seen["highest"] > tally["highest"]) & (tally["highest"] > 0)
    return not tally[0]["wins"] or (contest and not higher.any())


@inlined
def _drop(solver: Solver) -> None:
    for edge in range(solver.tally[0].marked):
        solver.marks[edge] = 0
    solver.tally[0].marked = solver.tally[0].wins = 0


@inlined
def begin_decision(solver: Solver) -> None:
    _drop(solver)
    tally = solver.tally[0]
    tally.level_count = 0
    for player in range(MAX_PLAYERS):
        tally.lowest[player], tally.highest[player] = math.inf, -math.inf


@inlined
def _is_contest(tally: Record) -> bool:
    return tally.players > 1 and tally.undiscounted != 0 and tally.level_count <= _MOST_LEVELS


@inlined
def note_returns(solver: Solver, first: Record) -> None:
    """`first` is a simulation's first step, after its backup."""
    tally, known, higher = solver.tally[0], False, False
    for level in range(min(tally.level_count, _MOST_LEVELS)):
        known |= tally.levels[level] == first.reward[0]
    if not known:
        tally.levels[min(tally.level_count, _MOST_LEVELS - 1)] = first.reward[0]
        tally.level_count += 1
    for player in range(tally.players):
        higher |= first.reward[player] > tally.highest[player] > 0
        tally.lowest[player] = min(tally.lowest[player], first.reward[player])
        tally.highest[player] = max(tally.highest[player], first.reward[player])
    if tally.wins and (higher or not _is_contest(tally)):
        _drop(solver)


@inlined
def _is_win(tally: Record, first: Record, player: int) -> bool:
    own, least = first.reward[player], math.inf
    for other in range(tally.players):
        least = min(least, first.reward[other])
    return _is_contest(tally) and own == tally.highest[player] and own > max(least, 0.0)


@inlined
def is_loss(solver: Solver, tree: Tree, edge: int, mover: int) -> bool:
    tally = solver.tally[0]
    worst = tree.edges[edge].value <= tally.lowest[mover] < tally.highest[mover]
    return solver.marks[edge] > 0 and worst and _is_contest(tally)


@inlined
def is_better(solver: Solver, tree: Tree, edge: int, other: int) -> bool:
    """Whether one proven edge is better than another.

    A gain is taken soon, and anything else put off, since a rival may yet err.
    """
    value, theirs = tree.edges[edge].value, tree.edges[other].value
    sooner = abs(solver.marks[other]) - abs(solver.marks[edge])
    return value > theirs or (value == theirs and (sooner > 0 if value > 0 else sooner < 0))


@compiled
def solution(solver: Solver, tree: Tree, index: int) -> int:
    """The node's best edge if the node is solved; else `NONE`."""
    node, best, complete = tree.nodes[index], NONE, True
    for edge in range(node.first_edge, node.first_edge + node.edges):
        if solver.marks[edge] == 0:
            complete = False
        elif best == NONE or is_better(solver, tree, edge, best):
            best = edge
    return best if complete or (best != NONE and solver.marks[best] < 0) else NONE


@inlined
def prove(solver: Solver, tree: Tree, arms: Records, path: Records, depth: int) -> None:
    """Mark what a certain simulation has proven, after its backup.

    Its returns are exact as far up as it played best.
    """
    tally, steps = solver.tally[0], 1
    for index in range(depth - 1, -1, -1):
        step, edge = path[index], tree.edges[path[index].edge]
        won = _is_win(tally, path[0], step.mover)
        solver.marks[step.edge] = -steps if won else steps
        tally.marked, tally.wins = max(tally.marked, step.edge + 1), tally.wins + won
        edge.value = edge.samples.mean_return = step.reward[step.mover]
        edge.samples.mean_luck = edge.samples.luck_squares = edge.samples.cross_products = 0.0
        if index == 0:
            arm = arms[step.edge]
            arm.samples.mean_return, arm.return_squares, arm.adjustment = edge.value, 0.0, 0.0
            arm.samples.mean_luck = arm.samples.luck_squares = arm.samples.cross_products = 0.0
        best = solution(solver, tree, step.node)
        if best == NONE or tree.edges[best].value != edge.value:
            return
        steps = min(abs(solver.marks[best]) + 1, len(path))
