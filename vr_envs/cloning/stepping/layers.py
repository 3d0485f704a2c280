"""An env's wrappers, one by one."""

from typing import Any

import gymnasium
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import BaseWrapper

from vr_envs.cloning import adapters
from vr_envs.cloning.stepping import pettingzoo_wrappers
from vr_envs.cloning.stepping.legacy import as_gymnasium, is_old_wrapper
from vr_envs.support.checks import InputError


class SamplingLayer:
    """A wrapper that passes everything on, and whose clones get other hidden state."""


def sampling_layer(stack: list[Any]) -> Any:
    return next((layer for layer in stack if isinstance(layer, SamplingLayer)), None)


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the env itself."""
    if not isinstance(env := as_gymnasium(env), gymnasium.Env | AECEnv):
        hint = "; pettingzoo.utils.parallel_to_aec converts it" if isinstance(env, ParallelEnv) else ""
        raise InputError(
            f"env must be one Gymnasium env or PettingZoo AEC env, not {type(env).__name__}{hint}"
        )
    found: list[Any] = [env]
    while isinstance(found[-1], gymnasium.Wrapper | BaseWrapper) or is_old_wrapper(found[-1]):
        found.append(found[-1].env)
    return found


def playing_layers(env: Any) -> list[Any]:
    """The layers that a clone has too."""
    return [layer for layer in layers(env) if not adapters.only_records(layer)]


def makes_masks(layer: Any) -> bool:
    """Whether this layer has an `action_masks` of its own, not one that a wrapper forwards."""
    return hasattr(type(layer), "action_masks") or "action_masks" in vars(layer)


def is_passive(wrapper: Any) -> bool:
    """Whether a wrapper certainly leaves actions, masks, rewards and the horizon alone."""
    if not adapters.steps_passively(wrapper) or "step" in vars(wrapper) or makes_masks(wrapper):
        return False
    return not (isinstance(wrapper, BaseWrapper) and pettingzoo_wrappers.changes_outputs(wrapper))
