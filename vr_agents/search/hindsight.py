"""What the search takes from finished simulations, beyond their returns: proofs, habits and a forecast.

With no chance to cancel, sweeps of the root are wasted. So if the first sweep draws no number, the root
becomes a node like any other, and the tree grows deep.
"""

import math
from typing import NamedTuple

import numpy as np

from vr_agents.search import forecast, habits, proofs
from vr_agents.search.forecast import Forecast
from vr_agents.search.graph import NONE
from vr_agents.search.habits import Habits
from vr_agents.search.proofs import Proofs
from vr_agents.search.root import HALVING, ends_a_sweep
from vr_agents.search.sharing import FOR_HABITS, STREAM, Scenario
from vr_agents.search.tree import ROOT, Tree
from vr_envs.core.chance import mix
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import Record, Records

# Shares of the range of returns. With habits to go by, a sixth of UCB1's exploration does best.
_EXPLORATION, _CAUTION = 0.225, 0.25
_HABIT_VISITS = 5.0  # What an action's habit counts for, beside its own visits.

NOTES = np.dtype(
    [
        *((name, np.int64) for name in ("uses_proofs", "uses_habits", "uses_forecast", "may_go_deep")),
        *((name, np.int64) for name in ("own_coins", "peeks")),
        *((name, np.int64) for name in ("seat", "forming_habits", "forecasting")),  # In this decision.
    ]
)


class Hindsight(NamedTuple):
    notes: Records  # (1,)
    proofs: Proofs
    habits: Habits
    forecast: Forecast


def allocate_hindsight(tree: Tree, used: dict[str, bool], features: int, may_go_deep: bool) -> Hindsight:
    notes, players, actions = np.zeros(1, NOTES), int(tree.control[0]["players"]), len(tree.arms)
    for name in ("proofs", "habits", "forecast"):
        notes[f"uses_{name}"] = used[name]
    notes["may_go_deep"] = may_go_deep and tree.control[0]["root_rule"] == HALVING
    notes["own_coins"] = tree.control[0]["crn"] == STREAM
    return Hindsight(
        notes,
        proofs.allocate_proofs(len(tree.edges)),
        habits.allocate_habits(players, actions * used["habits"]),
        forecast.allocate_forecast(players, actions, features * used["forecast"]),
    )


@inlined
def begin_decision(past: Hindsight, mover: int, forget: bool) -> None:
    past.notes[0].seat = mover
    proofs.begin_decision(past.proofs)
    habits.begin_decision(past.habits, forget)
    forecast.begin_decision(past.forecast, forget)


@inlined
def begin_trials(past: Hindsight, tree: Tree, steered: bool) -> None:
    """A steerer knows the states, and so needs no habits. An incumbent is judged on real returns."""
    notes, control = past.notes[0], tree.control[0]
    notes.forming_habits = notes.uses_habits and not steered
    notes.forecasting = notes.uses_forecast and not steered and control.incumbent < 0
    control.deep = notes.may_go_deep and not steered and control.incumbent < 0


@inlined
def begin_simulation(past: Hindsight, chance: Scenario) -> None:
    habits.begin_simulation(past.habits, mix(chance[2] if past.notes[0].own_coins else chance[1], FOR_HABITS))
    forecast.begin_simulation(past.forecast)


@inlined
def _mean_of_node(tree: Tree, index: int) -> float:
    node, total, count = tree.nodes[index], 0.0, 0
    for edge in range(node.first_edge, node.first_edge + node.edges):
        total += tree.edges[edge].value * tree.edges[edge].samples.count
        count += tree.edges[edge].samples.count
    return total / max(count, 1)


@compiled
def _best_edge(past: Hindsight, tree: Tree, index: int, mover: int, start: int, bonus: float) -> int:
    """By each edge's value, begun from its habit, plus `bonus` over the root of its visits.

    A positive `bonus` explores, so at the root it passes over what is proven. A negative one passes over what
    is untried. The edges are read from `start`, which breaks ties.
    """
    node, marks, mean = tree.nodes[index], past.proofs.marks, _mean_of_node(tree, index)
    worth = _HABIT_VISITS if past.notes[0].forming_habits else 0.0
    best, highest = NONE, -math.inf
    for offset in range(node.edges):
        place = node.first_edge + (start + offset) % node.edges
        edge, visits = tree.edges[place], tree.edges[place].samples.count
        if marks[place]:
            if proofs.is_loss(past.proofs, tree, place, mover) or (index == ROOT and bonus > 0):
                continue
            if edge.value == highest and not marks[best]:
                best = place
            bound = edge.value
        elif visits == 0 and (bonus <= 0 or worth == 0):
            bound = math.inf if bonus > 0 else -math.inf
        else:
            expected = mean + habits.lead_of(past.habits, mover, edge.action)
            bound = (visits * edge.value + worth * expected) / (visits + worth) + bonus / math.sqrt(
                visits + 1
            )
        if bound > highest:
            best, highest = place, bound
    return best


@inlined
def _range_of_returns(past: Hindsight, mover: int) -> float:
    return max(past.proofs.tally[0].highest[mover] - past.proofs.tally[0].lowest[mover], 0.0)


@inlined
def _explore(past: Hindsight, tree: Tree, index: int, mover: int, tie_seed: int) -> int:
    control, width = tree.control[0], _range_of_returns(past, mover)
    keen = past.notes[0].forming_habits and math.isnan(control.exploration) and width > 0
    scale = _EXPLORATION * width if keen else max(control.scale[mover], 1e-300)
    bonus = scale * math.sqrt(math.log(tree.nodes[index].visits + 2))
    return _best_edge(past, tree, index, mover, tie_seed & 0x7FFFFFFF, bonus)


@inlined
def select(past: Hindsight, tree: Tree, index: int, mover: int, tie_seed: int) -> int:
    """An edge of a node below the root, or `NONE` to leave the choice to UCB1."""
    edge = proofs.solution(past.proofs, tree, index) if past.proofs.tally[0].marked else NONE
    if edge == NONE and (tree.control[0].deep or past.notes[0].forming_habits):
        return _explore(past, tree, index, mover, tie_seed)
    return edge


@inlined
def next_root_edge(past: Hindsight, tree: Tree) -> int:
    """`NONE` unless the tree is deep, and each action has been tried."""
    control = tree.control[0]
    if not control.deep or control.started < control.arms_left:
        return NONE
    edge = _explore(past, tree, ROOT, past.notes[0].seat, mix(control.seed, control.started))
    control.started += 1
    return proofs.solution(past.proofs, tree, ROOT) if edge == NONE else edge


@inlined
def finish_simulation(past: Hindsight, tree: Tree, path: Records, leaf: Record, drew: bool) -> None:
    """After its backup, and before the root's arms are ranked."""
    notes, control = past.notes[0], tree.control[0]
    if drew and control.finished < control.arms_left:
        control.deep = False
    if notes.forecasting:
        forecast.learn(past.forecast, notes.seat, control.gamma, path[0].edge)
        if ends_a_sweep(control, control.finished + 1):
            forecast.adjust_arms(past.forecast, tree)
        notes.forecasting = not (control.deep and control.finished + 1 >= control.arms_left)
    proofs.note_returns(past.proofs, control, path[0])
    if leaf.certain and notes.uses_proofs and not notes.peeks:
        proofs.prove(past.proofs, tree, path, leaf.depth)
    if notes.forming_habits:
        habits.learn(past.habits, control, path[0])


@inlined
def best_action(past: Hindsight, tree: Tree, ranked_first: int) -> int:
    """The root's solution if it has one. A proven action also beats any that has merely done as well."""
    seat, marks = past.notes[0].seat, past.proofs.marks
    best = proofs.solution(past.proofs, tree, ROOT)
    if best == NONE and tree.control[0].deep:
        best = _best_edge(past, tree, ROOT, seat, tree.order[0], -_CAUTION * _range_of_returns(past, seat))
        for arm in range(tree.nodes[ROOT].edges):  # All that were tried may be lost.
            best = arm if best == NONE and not marks[arm] else best
    if best == NONE:
        for arm in range(tree.nodes[ROOT].edges):
            best = arm if tree.edges[arm].action == ranked_first else best
        for arm in range(tree.nodes[ROOT].edges):
            if marks[arm] and tree.edges[arm].value >= past.proofs.tally[0].highest[seat] and not marks[best]:
                best = arm
    for arm in range(tree.nodes[ROOT].edges):
        if marks[arm] and marks[best] and proofs.is_better(past.proofs, tree, arm, best):
            best = arm
    return tree.edges[best].action
