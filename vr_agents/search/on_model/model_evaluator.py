"""A `Model` as an evaluator. Its advantages are each node's priors, and its values are read at the leaves.

Under chance the tree is one decision deep: see `lookahead.py`. Without chance it grows deep. There, against a
rival, a leaf is worth a mix of its value and a rollout. The value's share and the priors' weight follow how
well values have predicted those rollouts, so a wrong model fades.
"""

from typing import Any, NamedTuple

import numpy as np

from vr_agents.model.greedy import Networks
from vr_agents.model.learned import Model, core_of
from vr_agents.model.network import as_gap, forward, value_to
from vr_agents.model.parts import score_of, total_score
from vr_agents.search.auto.situation import DEEP_TREE
from vr_agents.search.on_model import lookahead as flat
from vr_agents.search.on_model.lookahead import Lookahead
from vr_agents.search.online import hooks
from vr_agents.search.online.hooks import Online
from vr_agents.search.settings import Settings
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT, Tree
from vr_agents.simulators import guided
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, env, portable, root_mover
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Floats, Observation, Records
from vr_envs.jit import compiled, inlined

STATE = np.dtype(
    [
        *((name, np.int64) for name in ("deep", "rolls_out", "draws", "timeless")),
        # These are Welford's sums of this decision's values and rollouts' returns, for the root's mover.
        *((name, np.float64) for name in ("count", "value", "rollout", "values", "rollouts", "products")),
        ("shift", np.float64, MAX_PLAYERS),  # What the value added to the last leaf's rollout.
    ]
)
_VALUE_SHARE = 0.5  # The model's value has at most this share in a leaf's.
# Rollouts are poor play, so their returns rise by only so much with a good value. And the doubt about that.
_GOOD_SLOPE, _SLOPE_ERROR = 0.2, 0.15


class ModelEvaluator(NamedTuple):
    networks: Networks
    state: Records  # (1,)
    lookahead: Lookahead
    q_estimates: Observation  # `choose_by_value` writes them.


def evaluator_of(model: Model, settings: Settings, spec: EnvSpec, use: str, arms: int) -> ModelEvaluator:
    about, state, readings = core_of(model).metadata, np.zeros(1, STATE), np.zeros(1, flat.STATE)
    state[["deep", "rolls_out"]] = use == DEEP_TREE, use == DEEP_TREE and spec.players > 1
    state[["draws", "timeless"]] = (
        about.draws * (spec.has_afterstates or not about.afterstates),
        about.timeless,
    )
    levels = flat.levels_for(settings.expected_simulations)
    trust = about.trust * (1 - about.reversal * flat.UNSEEN_REVERSAL[levels - 1])
    readings[["levels", "error", "noise", "trust"]] = levels, about.error, about.noise, trust
    readings["gamma"] = min(settings.gamma, about.gamma)
    lookahead = Lookahead(readings, np.zeros(arms, flat.LEAD))
    q_estimates = np.zeros(arms + MAX_PLAYERS, np.float32)
    return ModelEvaluator(core_of(model).networks.with_memo(), state, lookahead, q_estimates)


@compiled
def _write_priors(model: ModelEvaluator, tree: Tree, index: int, rows: Floats, by_value: bool) -> int:
    """Each edge gets its advantage beside the best, whose action is returned."""
    networks, node, best = model.networks, tree.nodes[index], NONE
    edges, scores = tree.edges[node.first_edge : node.first_edge + node.edges], networks.advantages.work[0]
    for at in range(len(edges)):
        action = edges[at].action
        if len(rows):
            edges[at].prior = total_score(networks.parts, scores, rows[action])
        else:
            edges[at].prior = (
                model.q_estimates[action] if by_value else score_of(networks.parts[0], scores, action)
            )
        if best == NONE or (edges[at].prior > edges[best].prior and not len(rows)):  # The first row is it.
            best = at
    top = edges[best].prior
    for edge in edges:
        edge.prior = as_gap(edge.prior - top, 0.0 if by_value else networks.metadata[0].asinh_scale)
    return edges[best].action


@portable
def begin_decision(simulator: Handle, search: Search, model: ModelEvaluator | None) -> None:
    if model is not None:
        state, networks = model.state[0], model.networks
        if state.draws:
            chance, ending = (search.root.state[0].seed + 1, state.draws), (False, state.timeless != 0)
            guided.choose_by_value(simulator, networks, chance, ending, model.q_estimates)
        else:
            env.show(simulator, AT_ROOT, networks.features)
            forward(networks.advantages, networks.features)
        choice = _write_priors(model, search.tree, ROOT, simulator.actions, state.draws != 0)
        state.count = state.value = state.rollout = state.values = state.rollouts = state.products = 0.0
        search.ucb[0].prior_weight = state.deep
        if not state.deep:
            flat.rank_arms(model.lookahead, search.root, search.tree, choice, len(simulator.actions) == 0)


@portable
def set_priors(simulator: Handle, search: Search, node: int, model: ModelEvaluator | None) -> None:
    if model is not None and model.state[0].deep:
        env.show(simulator, 0, model.networks.features)
        forward(model.networks.advantages, model.networks.features)
        _write_priors(model, search.tree, node, simulator.actions, False)


@inlined
def _credit(state: Any, value: float, rollout: float) -> float:
    """Take in a leaf. Returns how far the model is to be believed, from 0 to 1.

    That follows the slope of rollouts' returns on values, taken to be good until they show otherwise.
    """
    state.count += 1
    value_gap, rollout_gap = value - state.value, rollout - state.rollout
    state.value += value_gap / state.count
    state.rollout += rollout_gap / state.count
    state.values += value_gap * (value - state.value)
    state.rollouts += rollout_gap * (rollout - state.rollout)
    state.products += value_gap * (rollout - state.rollout)
    prior = state.rollouts / state.count / (_SLOPE_ERROR * _SLOPE_ERROR)
    if prior + state.values <= 0:
        return 1.0
    return min(max((prior + state.products / _GOOD_SLOPE) / (prior + state.values), 0.0), 1.0)


@portable
def evaluate(simulator: Handle, search: Search, online: Online, model: ModelEvaluator | None) -> bool:
    """Fill in the tail. Returns whether there is a model to do so."""
    if model is None:
        return False
    state, networks, tail, config = model.state[0], model.networks, search.tails[0], simulator.config[0]
    if not state.deep:
        flat.read_values(simulator, search, model.lookahead, networks)
        return True
    mover, seat = env.status(simulator, 0).mover, root_mover(simulator)
    goes_on = mover != GAME_OVER and env.status(simulator, 0).steps < config.horizon
    if goes_on:
        env.show(simulator, 0, networks.features)
        forward(networks.values, networks.features)
    for player in range(config.players):
        state.shift[player] = value_to(networks.values, player, mover, config.players) if goes_on else 0.0
        tail.reward[player] = tail.luck[player] = 0.0
    share = 1.0
    if state.rolls_out and goes_on:
        hooks.roll_out(simulator, search, 1, *online)
        credit = _credit(state, state.shift[seat], tail.reward[seat])
        share, search.ucb[0].prior_weight = credit * _VALUE_SHARE, credit
    for player in range(config.players):
        state.shift[player] = share * (state.shift[player] - tail.reward[player])
        tail.reward[player] += state.shift[player]
    return True


@inlined
def after_backup(search: Search, config: Any, model: ModelEvaluator | None) -> None:
    if model is not None:
        state, first = model.state[0], search.paths[0, 0]
        if not state.deep:
            flat.revalue_arm(model.lookahead, search.root, search.tree, first.edge)
        # The solver tells a win from the few levels that returns have, so it gets the rollout's own.
        for player in range(config.players * state.rolls_out):
            if state.shift[player]:
                own = first.reward[player] - state.shift[player] * config.gamma ** search.leaves[0].depth
                first.reward[player] = np.floor(own * 2.0**30 + 0.5) / 2.0**30
