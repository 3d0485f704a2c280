"""One output of a trained model, ready for compiled code: its scores for the actions, or its value."""

import math
from typing import Any, NamedTuple

import numpy as np

from vr_agents.model.extraction import Extract, extract
from vr_agents.model.learned import Model, core_of
from vr_agents.model.network import Perceptron, best_output, forward, pack
from vr_agents.model.sb3 import Network
from vr_envs.core.frame import Floats, Mask, Observation
from vr_envs.jit import compiled, inlined
from vr_envs.support.checks import InputError


class Head(NamedTuple):
    """A network with no layers stands for none."""

    network: Perceptron
    features: Observation  # (2, features): as observed, and as the network reads them
    normaliser: Floats  # `Extract` describes it.
    q_values: bool
    unit: float


def can_compile(guide: Any) -> bool:
    if isinstance(guide, Model):
        return core_of(guide).metadata.listed and not any(core_of(guide).metadata.knots)
    return isinstance(guide, Network) and extract(guide) is not None


def compile_head(guide: Any, valued: bool, features: int, actions: int) -> Head:
    """`guide` is None, or one that `can_compile`. `valued` asks for its value."""
    room, found = np.zeros((2, features), np.float32), isinstance(guide, Network) and extract(guide)
    if not isinstance(found, Extract):
        network = (
            (
                core_of(guide).networks.values if valued else core_of(guide).networks.advantages
            ).for_another_thread()
            if isinstance(guide, Model)
            else pack([])
        )
        return Head(network, room, np.zeros((3, 0)), False, 1.0)
    if found.scores[0][0].shape[1] != features or found.normaliser.shape[1] not in (0, features):
        raise InputError(
            f"the model takes observations in {guide.policy.observation_space}, but the env's have shape "
            f"{(features,)}"
        )
    if (own := len(found.scores[-1][1])) != actions:
        raise InputError(f"the model has {own} actions, but the env has {actions}")
    layers = found.values if valued and not found.q_values else found.scores
    if not all(np.isfinite(array).all() for layer in layers for array in layer[:2]):
        raise InputError("the model's weights must be finite")
    return Head(pack(layers), room, found.normaliser, found.q_values, found.value_unit)


@inlined
def is_filled(head: Head) -> bool:
    return len(head.network.layers) > 0


@compiled
def consult(head: Head) -> None:
    """Run its network on `features[0]`."""
    table, features = head.normaliser, head.features
    for index in range(table.shape[1]):
        standard = (features[0, index] - table[0, index]) / table[1, index]
        features[1, index] = min(max(standard, -table[2, index]), table[2, index])
    forward(head.network, features[1 if table.shape[1] else 0])


@inlined
def value_of(head: Head, mask: Mask) -> float:
    consult(head)
    return head.unit * head.network.work[0, best_output(head.network, mask) if head.q_values else 0]


@compiled
def write_weights(head: Head, mask: Mask, out: Floats) -> None:
    """The softmax of its scores, but for a factor. Q-values are measured in their own standard deviation."""
    consult(head)
    scores, unit = head.network.work[0], 1.0
    if head.q_values:
        mean = squares = 0.0
        for action in range(len(mask)):
            mean += scores[action] / len(mask)
        for action in range(len(mask)):
            squares += (scores[action] - mean) * (scores[action] - mean) / len(mask)
        unit = math.sqrt(squares) + 1e-12
    highest = scores[best_output(head.network, mask)]
    for action in range(len(mask)):
        out[action] = math.exp(min((scores[action] - highest) / unit, 0.0))
