"""Reads the layers of a Stable-Baselines3 `MlpPolicy`, so that it can run compiled."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from vr_agents.model.network import LINEAR, RELU, TANH, Layer
from vr_agents.model.sb3 import Network, is_theirs
from vr_envs.core.frame import Floats

_ACTIVATIONS = {"Tanh": TANH, "ReLU": RELU}
# A subclass may compute anything, so only these, which are plain stacks of layers.
_POLICIES = {"ActorCriticPolicy", "MaskableActorCriticPolicy", "DQNPolicy", "ARSPolicy", "ARSLinearPolicy"}
_METHODS = {
    "predict",
    "_predict",
    "forward",
    "get_distribution",
    "predict_values",
    "extract_features",
    "obs_to_tensor",
    "forward_actor",
    "forward_critic",
}


class Extract(NamedTuple):
    """With no `values`, the `scores` are Q-values if `q_values`, and else there are none."""

    scores: list[Layer]
    values: list[Layer]
    q_values: bool
    normaliser: Floats  # (3, features): means, units and limits; or no columns
    value_unit: float


def _is_theirs(value: Any, names: set[str]) -> bool:
    kind = type(value)
    return kind.__name__ in names and is_theirs(kind)


def _is_unaltered(network: Network) -> bool:
    """Whether no hook and no patched method has a part in what it plays."""
    import torch

    modules, shared = list(network.policy.modules()), vars(torch.nn.modules.module)
    hooks = ("_forward_hooks", "_forward_pre_hooks")
    if network.has_own_predict or any(shared.get(f"_global{name}") for name in hooks):
        return False
    if any(own.get(name) for own in map(vars, modules) for name in hooks):
        return False
    if any(not _METHODS.isdisjoint(vars(module)) for module in modules):
        return False
    kinds = {type(module) for module in modules if is_theirs(type(module))}
    return all(is_theirs(getattr(kind, name, kind)) for kind in kinds for name in _METHODS)


def _layers(*modules: Any) -> list[Layer] | None:
    layers: list[Layer] = []
    for module in modules:
        kind = type(module).__name__ if type(module).__module__.startswith("torch.") else None
        if kind == "Linear":
            weights = module.weight.detach().cpu().numpy().copy()
            biases = (
                np.zeros(len(weights), np.float32)
                if module.bias is None
                else module.bias.detach().cpu().numpy().copy()
            )
            layers.append((weights, biases, LINEAR))
        elif kind in _ACTIVATIONS and layers and layers[-1][2] == LINEAR:
            layers[-1] = (*layers[-1][:2], _ACTIVATIONS[kind])
        else:
            return None
    return layers if layers and layers[-1][2] == LINEAR else None


def extract(network: Network) -> Extract | None:
    """Its weights as they are now; None unless it is a plain perceptron from a flat `Box` to a `Discrete`."""
    policy, normaliser = network.policy, network.normaliser
    if not _is_theirs(policy, _POLICIES) or not isinstance(policy.action_space, spaces.Discrete):
        return None
    if not _is_unaltered(network):
        return None
    body, space = getattr(policy, "q_net", policy), policy.observation_space
    extractors = [getattr(body, f"{part}features_extractor", None) for part in ("", "pi_", "vf_")]
    flat = all(one is None or _is_theirs(one, {"FlattenExtractor"}) for one in extractors)
    if not (flat and isinstance(space, spaces.Box) and len(space.shape) == 1):
        return None
    values: list[Layer] | None = []
    if hasattr(policy, "mlp_extractor"):
        scores = _layers(*policy.mlp_extractor.policy_net, policy.action_net)
        values = _layers(*policy.mlp_extractor.value_net, policy.value_net)
    else:
        scores = _layers(*(policy.action_net if body is policy else body.q_net))
    if scores is None or values is None:
        return None
    table, unit = np.zeros((3, 0)), 1.0
    if normaliser is not None and normaliser.norm_obs:
        mean, variance = normaliser.obs_rms.mean, normaliser.obs_rms.var
        table = np.array(
            [mean, np.sqrt(variance + normaliser.epsilon), np.full_like(mean, normaliser.clip_obs)], float
        )
    if normaliser is not None and normaliser.norm_reward:
        unit = float(normaliser.unnormalize_reward(np.ones(1))[0])
    return Extract(scores, values, body is not policy, table, unit)
