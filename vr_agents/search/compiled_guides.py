"""Rollout policies, priors and leaf values that are perceptrons, on the compiled path."""

import math
from typing import Any, NamedTuple

import numpy as np

from vr_agents.model.extraction import Extract, extract
from vr_agents.model.learned import Model
from vr_agents.model.network import Perceptron, best_output, forward, pack
from vr_agents.model.sb3 import Network
from vr_agents.search.guides import LEAST_PRIOR
from vr_agents.search.settings import Settings
from vr_agents.search.traits import Traits
from vr_agents.search.tree import Tree
from vr_envs.core.checks import InputError
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import Floats, Mask, Observation


class Role(NamedTuple):
    """A network with no layers is a role that nobody fills."""

    network: Perceptron
    normaliser: Floats  # See `Extract`.
    q_values: bool
    unit: float


class Guides(NamedTuple):
    policy: Role
    prior: Role
    value: Role
    features: Observation  # (2, features): as observed, and as a network reads them
    rollout_share: float


def _roles(settings: Settings) -> tuple[Any, Any, Any]:
    policy = settings.rollout_policy if settings.learned else settings.model or settings.rollout_policy
    return None if isinstance(policy, str) else policy, settings.prior, settings.leaf_value


def can_compile(settings: Settings) -> bool:
    """Someone who sets `batch_size` wants their model called in batches, which is the Python path."""
    readable = (
        guide is None
        or isinstance(guide, Model)
        or (isinstance(guide, Network) and extract(guide) is not None)
        for guide in _roles(settings)
    )
    return settings.batch_size is None and all(readable)


def _role(guide: Any, valued: bool, traits: Traits) -> Role:
    if isinstance(guide, Model):
        return Role(guide._fresh_networks()[0], np.zeros((3, 0)), False, 1.0)
    found: Extract | None = guide and extract(guide)
    if found is None:
        return Role(pack([]), np.zeros((3, 0)), False, 1.0)
    features, actions = found.scores[0][0].shape[1], len(found.scores[-1][1])
    if features != traits.features or found.normaliser.shape[1] not in (0, features):
        raise InputError(
            f"the model takes observations in {guide.policy.observation_space}, but the env's have shape "
            f"{(traits.features,)}"
        )
    if actions != traits.actions:
        raise InputError(f"the model has {actions} actions, but the env has {traits.actions}")
    layers = found.values if valued and not found.q_values else found.scores
    if not all(np.isfinite(array).all() for layer in layers for array in layer[:2]):
        raise InputError("the model's weights must be finite")
    return Role(pack(layers), found.normaliser, found.q_values, found.value_unit)


def compile_guides(settings: Settings, traits: Traits) -> Guides | None:
    policy, prior, value = _roles(settings)
    if policy is None and prior is None and value is None:
        return None
    roles = _role(policy, False, traits), _role(prior, False, traits), _role(value, True, traits)
    return Guides(*roles, np.zeros((2, traits.features), np.float32), settings.rollout_share)


@inlined
def is_filled(role: Role) -> bool:
    return len(role.network.layers) > 0


@compiled
def consult(role: Role, features: Observation) -> None:
    """Run its network on `features[0]`."""
    table = role.normaliser
    for index in range(table.shape[1]):
        standard = (features[0, index] - table[0, index]) / table[1, index]
        features[1, index] = min(max(standard, -table[2, index]), table[2, index])
    forward(role.network, features[1 if table.shape[1] else 0])


@inlined
def value_of(role: Role, features: Observation, mask: Mask) -> float:
    consult(role, features)
    return role.unit * role.network.work[0, best_output(role.network, mask) if role.q_values else 0]


@compiled
def set_priors(role: Role, features: Observation, mask: Mask, tree: Tree, index: int) -> None:
    """The softmax of its scores. Q-values are measured in their own standard deviation."""
    consult(role, features)
    scores, node, unit = role.network.work[0], tree.nodes[index], 1.0
    if role.q_values:
        mean = squares = 0.0
        for action in range(len(mask)):
            mean += scores[action] / len(mask)
        for action in range(len(mask)):
            squares += (scores[action] - mean) * (scores[action] - mean) / len(mask)
        unit = math.sqrt(squares) + 1e-12
    highest, total = scores[best_output(role.network, mask)], 0.0
    for edge in range(node.first_edge, node.first_edge + node.edges):
        tree.edges[edge].prior = math.exp((scores[tree.edges[edge].action] - highest) / unit) + LEAST_PRIOR
        total += tree.edges[edge].prior
    for edge in range(node.first_edge, node.first_edge + node.edges):
        tree.edges[edge].prior /= total
