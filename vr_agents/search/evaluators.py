"""What a leaf is worth to each player, and how likely each of its actions is to be best.

An `Evaluator` takes those from rollouts, from networks that run compiled, from a user's functions,
or from a `Model`.
"""

from typing import NamedTuple

from vr_agents.model.heads import Head, is_filled, value_of, write_weights
from vr_agents.search.on_model import model_evaluator
from vr_agents.search.on_model.model_evaluator import ModelEvaluator
from vr_agents.search.online import hooks
from vr_agents.search.online.hooks import Online
from vr_agents.search.root import favour_likely_arms
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT, Tree, add_edges
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, env, portable
from vr_envs.core.frame import GAME_OVER, Floats, Record
from vr_envs.jit import compiled, inlined

_LEAST_PRIOR = 1e-9  # With it, a prior of all zeros still normalises.
THE_ROOT_ALONE = 0  # A `Guides` gets it in place of a batch's size.


class Evaluator(NamedTuple):
    """Where there are only rollouts, None stands for it."""

    prior: Head
    value: Head
    function: int  # The `id` of a `Guides`, which then fills the next two in place of those heads; or 0.
    weights: Floats  # (slots, actions): priors, but for a factor
    values: Floats  # (slots,), to each one's mover
    rollout_share: float
    model: ModelEvaluator | None  # If there is one, it stands in place of all those.


@compiled
def _set_priors(tree: Tree, index: int, weights: Floats) -> None:
    node, total = tree.nodes[index], 0.0
    for edge in range(node.first_edge, node.first_edge + node.edges):
        total += weights[tree.edges[edge].action] + _LEAST_PRIOR
    for edge in range(node.first_edge, node.first_edge + node.edges):
        tree.edges[edge].prior = (weights[tree.edges[edge].action] + _LEAST_PRIOR) / total


@portable
def set_root_priors(simulator: Handle, search: Search, evaluator: Evaluator | None) -> None:
    if evaluator is not None:
        model_evaluator.begin_decision(simulator, search, evaluator.model)
    if evaluator is not None and search.ucb[0].has_prior:
        if not evaluator.function:
            env.show(simulator, AT_ROOT, evaluator.prior.features[0])
            write_weights(evaluator.prior, simulator.root_mask, evaluator.weights[0])
        elif not env.call(simulator, evaluator.function, THE_ROOT_ALONE):
            return
        _set_priors(search.tree, ROOT, evaluator.weights[0])
        favour_likely_arms(search.root, search.tree)


@portable
def evaluate(
    simulator: Handle, search: Search, evaluator: Evaluator | None, online: Online, batch: int
) -> None:
    """Fill in each slot's tail, and give new nodes their priors."""
    rolls_out = True
    if evaluator is not None:
        if model_evaluator.evaluate(simulator, search, online, evaluator.model):
            return
        _consult(simulator, search, evaluator, batch)
        rolls_out = evaluator.rollout_share > 0
    if rolls_out:
        hooks.roll_out(simulator, search, batch, *online)
    if evaluator is not None:
        players, share = simulator.config[0].players, evaluator.rollout_share
        for slot in range(batch):
            tail, value = search.tails[slot], (1 - share) * evaluator.values[slot]
            for player in range(players):  # With several players, what the mover gains the others lose.
                own = value if player == tail.mover else -value / max(players - 1, 1)
                tail.reward[player] = own + (share * tail.reward[player] if rolls_out else 0.0)
                tail.luck[player] = share * tail.luck[player] if rolls_out else 0.0


@portable
def after_expanding(simulator: Handle, search: Search, evaluator: Evaluator | None, node: int) -> None:
    if evaluator is not None:
        model_evaluator.set_priors(simulator, search, node, evaluator.model)


@inlined
def after_backup(search: Search, config: Record, evaluator: Evaluator | None) -> None:
    if evaluator is not None:
        model_evaluator.after_backup(search, config, evaluator.model)


@portable
def _consult(simulator: Handle, search: Search, evaluator: Evaluator, batch: int) -> None:
    for slot in range(batch):
        evaluator.values[slot], search.tails[slot].mover = 0.0, env.status(simulator, slot).mover
    if evaluator.function:
        env.call(simulator, evaluator.function, batch)
    for slot in range(batch):
        if search.tails[slot].mover == GAME_OVER:
            continue
        env.look(simulator, slot)
        added = search.leaves[slot].added
        if search.ucb[0].has_prior and added != NONE and add_edges(search.tree, added, simulator.mask):
            if is_filled(evaluator.prior):
                env.show(simulator, slot, evaluator.prior.features[0])
                write_weights(evaluator.prior, simulator.mask, evaluator.weights[slot])
            _set_priors(search.tree, added, evaluator.weights[slot])
        if is_filled(evaluator.value):
            env.show(simulator, slot, evaluator.value.features[0])
            evaluator.values[slot] = value_of(evaluator.value, simulator.mask)
