"""What a search keeps from each simulation beyond its return: MCTS-Solver, MAST and RAVE, and a TD value.

With no chance to cancel, sweeps of the root are wasted. So if the first sweep draws no number, the root
becomes a node like any other, and the tree grows deep.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from vr_agents.search.online import mast_rave, solver, td_value
from vr_agents.search.online.mast_rave import ActionStatistics
from vr_agents.search.online.solver import Solver
from vr_agents.search.online.td_value import TDValue
from vr_agents.search.root import ends_a_sweep
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT
from vr_agents.simulators.protocol import NONE
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.core.chance import mix
from vr_envs.core.frame import Record, Records
from vr_envs.jit import compiled, inlined

# Shares of the range of returns. With RAVE to go by, a sixth of UCB1's exploration does best.
_EXPLORATION, _CAUTION = 0.225, 0.25
_RAVE_VISITS = 5.0  # What an action's RAVE value counts for, beside its own visits.

STATE = np.dtype(
    [
        *((name, np.int64) for name in ("uses_solver", "uses_mast", "uses_td", "may_go_deep", "on_a_model")),
        ("unsure", np.int64),  # Whether simulations know hidden state, so that nothing can be proven.
        *((name, np.int64) for name in ("seat", "mast_is_on", "td_is_on")),  # These hold for one decision.
    ]
)


class Statistics(NamedTuple):
    state: Records  # (1,)
    solver: Solver
    actions: ActionStatistics
    value: TDValue


def allocate_statistics(
    search: Search, used: dict[str, Any], spec: EnvSpec, gamma: float, may_go_deep: bool
) -> Statistics:
    state = np.zeros(1, STATE)
    state[["uses_solver", "uses_mast", "uses_td", "may_go_deep"]] = (
        used["proofs"],
        used["habits"],
        used["forecast"],
        may_go_deep,
    )
    return Statistics(
        state,
        solver.allocate_solver(len(search.tree.edges), spec.players, gamma),
        mast_rave.allocate_action_statistics(spec.players, spec.actions * used["habits"]),
        td_value.allocate_td_value(spec.players, spec.actions, spec.features * used["forecast"]),
    )


@inlined
def begin_decision(stats: Statistics, mover: int, forget: bool) -> None:
    stats.state[0].seat = mover
    solver.begin_decision(stats.solver)
    mast_rave.begin_decision(stats.actions, forget)
    td_value.begin_decision(stats.value, forget)


@inlined
def begin_simulations(stats: Statistics, root: Record, has_learned_policy: bool) -> None:
    """A learned policy knows the states, and so needs no MAST. A default action is judged on real returns."""
    state, unsteered = stats.state[0], not has_learned_policy
    state.mast_is_on = state.uses_mast != 0 and unsteered
    state.td_is_on = state.uses_td != 0 and unsteered and root.default == NONE
    root.deep = state.may_go_deep != 0 and unsteered and root.default == NONE


@inlined
def _mean_of_node(search: Search, index: int) -> float:
    """With a model, what its best action would be worth by those that were tried."""
    node, total, count = search.tree.nodes[index], 0.0, 0
    for place in range(node.first_edge, node.first_edge + node.edges):
        edge = search.tree.edges[place]
        total += (edge.value - search.ucb[0].prior_weight * edge.prior) * edge.samples.count
        count += edge.samples.count
    return total / max(count, 1)


@inlined
def _bound(stats: Statistics, search: Search, edge: Record, mover: int, mean: float, bonus: float) -> float:
    """Its value, begun from RAVE's and a model's, plus `bonus` over the root of its visits."""
    visits, weight = edge.samples.count, search.ucb[0].prior_weight
    worth = _RAVE_VISITS if stats.state[0].mast_is_on or stats.state[0].on_a_model else 0.0
    if visits == 0 and (bonus < 0 or worth == 0 or (bonus == 0 and weight == 0)):
        return math.inf if bonus > 0 else -math.inf
    expected = mean + mast_rave.lead_of(stats.actions, mover, edge.action) + weight * edge.prior
    return (visits * edge.value + worth * expected) / (visits + worth) + bonus / math.sqrt(visits + 1)


@compiled
def _best_edge(stats: Statistics, search: Search, index: int, mover: int, start: int, bonus: float) -> int:
    """The edge with the highest `_bound`.

    A positive `bonus` explores, so at the root it passes over what is proven. A negative one passes over what
    is untried. The edges are read from `start`, which breaks ties.
    """
    tree, marks, mean = search.tree, stats.solver.marks, _mean_of_node(search, index)
    node, best, highest = tree.nodes[index], NONE, -math.inf
    for offset in range(node.edges):
        place = node.first_edge + (start + offset) % node.edges
        edge = tree.edges[place]
        if marks[place]:
            if solver.is_loss(stats.solver, tree, place, mover) or (index == ROOT and bonus > 0):
                continue
            if edge.value == highest and not marks[best]:
                best = place
        bound = edge.value if marks[place] else _bound(stats, search, edge, mover, mean, bonus)
        if bound > highest:
            best, highest = place, bound
    return best


@inlined
def _range_of_returns(stats: Statistics, mover: int) -> float:
    return max(stats.solver.tally[0].highest[mover] - stats.solver.tally[0].lowest[mover], 0.0)


@inlined
def _explore(stats: Statistics, search: Search, index: int, mover: int, tie_seed: int) -> int:
    width, ucb, state = _range_of_returns(stats, mover), search.ucb[0], stats.state[0]
    keen = math.isnan(ucb.exploration) and (state.on_a_model or (state.mast_is_on and width > 0))
    scale = max(_EXPLORATION * width if keen else ucb.scale[mover], 1e-300)
    bonus = scale * math.sqrt(math.log(search.tree.nodes[index].visits + 2))
    return _best_edge(stats, search, index, mover, tie_seed & 0x7FFFFFFF, bonus)


@inlined
def select(stats: Statistics, search: Search, index: int, mover: int, tie_seed: int) -> int:
    edge = solver.solution(stats.solver, search.tree, index) if stats.solver.tally[0].marked else NONE
    if (
        edge == NONE
        and (search.root.state[0].deep or stats.state[0].mast_is_on)
        and not search.ucb[0].function
    ):
        return _explore(stats, search, index, mover, tie_seed)
    return edge


@inlined
def select_at_root(stats: Statistics, search: Search) -> int:
    """`NONE` unless the tree is deep, and each action has been tried or a model knows of them."""
    root = search.root.state[0]
    if not root.deep or (root.started < root.arms_left and not stats.state[0].on_a_model):
        return NONE
    edge = _explore(stats, search, ROOT, stats.state[0].seat, mix(root.seed, root.started))
    return solver.solution(stats.solver, search.tree, ROOT) if edge == NONE else edge


@inlined
def after_backup(stats: Statistics, search: Search, config: Record, drew: bool) -> None:
    state, root, path, leaf = stats.state[0], search.root.state[0], search.paths[0], search.leaves[0]
    if drew and root.finished < root.arms_left and not state.on_a_model:
        root.deep = False
    if state.td_is_on:
        td_value.learn(stats.value, state.seat, config.gamma, path[0].edge)
        if ends_a_sweep(root, root.finished + 1):
            td_value.adjust_arms(stats.value, search.root, search.tree.edges)
        state.td_is_on = not (root.deep and root.finished + 1 >= root.arms_left)
    solver.note_returns(stats.solver, path[0])
    if leaf.certain and not drew and state.uses_solver and not state.unsure:
        solver.prove(stats.solver, search.tree, search.root.arms, path, leaf.depth)
    if state.mast_is_on:
        mast_rave.learn(stats.actions, config.players, search.coefficient[0].value, path[0])


@inlined
def best_action(stats: Statistics, search: Search, ranked_first: int) -> int:
    """The root's solution if it has one. A proven action also beats any that has merely done as well."""
    tree, seat, marks = search.tree, stats.state[0].seat, stats.solver.marks
    best = solver.solution(stats.solver, tree, ROOT)
    if best == NONE and search.root.state[0].deep:
        bonus, mean = -max(_CAUTION * _range_of_returns(stats, seat), 1e-300), _mean_of_node(search, ROOT)
        best = _best_edge(stats, search, ROOT, seat, search.root.order[0], bonus)
        for arm in range(tree.nodes[ROOT].edges):
            best = arm if best == NONE and not marks[arm] else best  # All that were tried may be lost.
            search.root.arms[arm].rank_value = _bound(stats, search, tree.edges[arm], seat, mean, bonus)
    if best == NONE:
        for arm in range(tree.nodes[ROOT].edges):
            best = arm if tree.edges[arm].action == ranked_first else best
        for arm in range(tree.nodes[ROOT].edges):
            if (
                marks[arm]
                and tree.edges[arm].value >= stats.solver.tally[0].highest[seat]
                and not marks[best]
            ):
                best = arm
    for arm in range(tree.nodes[ROOT].edges):
        if marks[arm] and marks[best] and solver.is_better(stats.solver, tree, arm, best):
            best = arm
    return tree.edges[best].action
