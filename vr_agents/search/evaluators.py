"""What a leaf is worth to each player, and how likely each of its actions is to be best.

An `Evaluator` takes those from rollouts, from networks that run compiled, or from a `Model`. A user's
functions answer `parallel/queries.py` instead.
"""

import math
from typing import NamedTuple

from vr_agents.model.heads import Head, is_filled, value_of, write_weights
from vr_agents.model.parts import unit
from vr_agents.search.on_model import model_evaluator
from vr_agents.search.on_model.model_evaluator import ModelEvaluator
from vr_agents.search.online import hooks
from vr_agents.search.online.hooks import Online
from vr_agents.search.root import favour_likely_arms
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT, Tree, add_edges
from vr_agents.simulators.chance import FOR_NOISE
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, env, portable
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Record
from vr_envs.jit import compiled, inlined

_LEAST_PRIOR = 1e-9  # With it, a prior of all zeros still normalises.
_CONCENTRATION = 10.0  # The legal actions share it, as they roughly do in AlphaZero's three games.


class Evaluator(NamedTuple):
    """Where there are only rollouts, None stands for it."""

    prior: Head
    value: Head
    weights: Floats  # (actions,): priors, but for a factor
    rollout_share: float
    model: ModelEvaluator | None  # If there is one, it stands in place of all those.


@compiled
def set_priors(tree: Tree, index: int, weights: Floats) -> None:
    node, total = tree.nodes[index], 0.0
    for edge in range(node.first_edge, node.first_edge + node.edges):
        total += weights[tree.edges[edge].action] + _LEAST_PRIOR
    for edge in range(node.first_edge, node.first_edge + node.edges):
        tree.edges[edge].prior = (weights[tree.edges[edge].action] + _LEAST_PRIOR) / total


@compiled
def draw_gamma(shape: float, seed: int) -> float:
    """Marsaglia and Tsang's (2000) method for `shape + 1`, scaled down to `shape`."""
    d, draws = shape + 2 / 3, 0
    while True:
        normal = math.sqrt(-2 * math.log(unit(seed, draws))) * math.cos(2 * math.pi * unit(seed, draws + 1))
        root = 1 + normal / math.sqrt(9 * d)
        v, draws = root * root * root, draws + 3
        if v > 0 and math.log(unit(seed, draws - 1)) < normal * normal / 2 + d * (1 - v + math.log(v)):
            return d * v * math.exp(math.log(unit(seed, draws)) / shape)


@compiled
def take_root_priors(search: Search, weights: Floats) -> None:
    """With `root_noise`, they are mixed with a draw from a Dirichlet distribution."""
    tree, arms, state, total = search.tree, search.root.arms, search.root.state[0], 0.0
    set_priors(tree, ROOT, weights)
    noisy = tree.nodes[ROOT].edges if state.noise > 0 else 0
    for arm in range(noisy):  # `favour_likely_arms` writes the ranks again.
        arms[arm].rank_value = draw_gamma(_CONCENTRATION / noisy, mix(mix(state.seed, FOR_NOISE), arm))
        total += arms[arm].rank_value
    for arm in range(noisy):
        tree.edges[arm].prior += state.noise * (arms[arm].rank_value / total - tree.edges[arm].prior)
    favour_likely_arms(search.root, tree)


@portable
def set_root_priors(simulator: Handle, search: Search, evaluator: Evaluator | None) -> None:
    if evaluator is not None:
        model_evaluator.begin_decision(simulator, search, evaluator.model)
    if evaluator is not None and search.ucb[0].has_prior:
        env.show(simulator, AT_ROOT, evaluator.prior.features[0])
        write_weights(evaluator.prior, simulator.root_mask, evaluator.weights)
        take_root_priors(search, evaluator.weights)


@inlined
def mix_in_value(tail: Record, player: int, value: float, rollout_share: float) -> None:
    """The tail holds a rollout's gains, unless that has no share."""
    rolled = rollout_share > 0
    tail.reward[player] = (1 - rollout_share) * value + (
        rollout_share * tail.reward[player] if rolled else 0.0
    )
    tail.luck[player] = rollout_share * tail.luck[player] if rolled else 0.0


@portable
def evaluate(
    simulator: Handle, search: Search, evaluator: Evaluator | None, online: Online, batch: int
) -> None:
    """Fill in each slot's tail, and give new nodes their priors."""
    rolls_out, value = True, 0.0
    if evaluator is not None:
        if model_evaluator.evaluate(simulator, search, online, evaluator.model):
            return
        value = _consult(simulator, search, evaluator)
        rolls_out = evaluator.rollout_share > 0
    if rolls_out:
        hooks.roll_out(simulator, search, batch, *online)
    if evaluator is not None:
        players, tail = simulator.config[0].players, search.tails[0]
        for player in range(players):  # With several players, what the mover gains the others lose.
            own = value if player == tail.mover else -value / max(players - 1, 1)
            mix_in_value(tail, player, own, evaluator.rollout_share)


@portable
def after_expanding(simulator: Handle, search: Search, evaluator: Evaluator | None, node: int) -> None:
    if evaluator is not None:
        model_evaluator.set_priors(simulator, search, node, evaluator.model)


@inlined
def after_backup(search: Search, config: Record, evaluator: Evaluator | None) -> None:
    if evaluator is not None:
        model_evaluator.after_backup(search, config, evaluator.model)


@portable
def _consult(simulator: Handle, search: Search, evaluator: Evaluator) -> float:
    """Returns the leaf's value to its mover. These networks run in compiled games, which have one slot."""
    search.tails[0].mover, added = env.status(simulator, 0).mover, search.leaves[0].added
    if search.tails[0].mover == GAME_OVER:
        return 0.0
    env.look(simulator, 0)
    if search.ucb[0].has_prior and added != NONE and add_edges(search.tree, added, simulator.mask):
        env.show(simulator, 0, evaluator.prior.features[0])
        write_weights(evaluator.prior, simulator.mask, evaluator.weights)
        set_priors(search.tree, added, evaluator.weights)
    if not is_filled(evaluator.value):
        return 0.0
    env.show(simulator, 0, evaluator.value.features[0])
    return value_of(evaluator.value, simulator.mask)
