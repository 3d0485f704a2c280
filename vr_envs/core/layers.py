"""Looks through an env's wrappers, to see whether a planner may skip them."""

import functools
import math
from typing import Any

import gymnasium
from pettingzoo import AECEnv
from pettingzoo.utils import BaseWrapper

from vr_envs.core.checks import InputError
from vr_envs.core.hosting import MatchHost
from vr_envs.core.match import Match

# Classes whose `step` passes actions, rewards and the episode's end through unchanged. They are named,
# not imported, because some are optional.
_PASSIVE_STEPS = {
    "gymnasium": {
        "Wrapper",
        "ObservationWrapper",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "HumanRendering",
        "FrameStackObservation",
        "TimeAwareObservation",
        "AddRenderObservation",
    },
    "pettingzoo": {
        "BaseWrapper",
        "OrderEnforcingWrapper",
        "AssertOutOfBoundsWrapper",
        "TerminateIllegalWrapper",
        "RecordVideo",
    },
    "stable_baselines3": {"Monitor"},
}

_AEC_OUTPUTS = {"last", "observe", "rewards", "_cumulative_rewards", "terminations", "truncations", "infos"}


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the env itself."""
    if not isinstance(env, gymnasium.Env | AECEnv):
        raise InputError(f"env must be one Gymnasium env or PettingZoo AEC env, not {type(env).__name__}")
    found = [env]
    while isinstance(found[-1], gymnasium.Wrapper | BaseWrapper):
        found.append(found[-1].env)
    return found


def makes_masks(layer: Any) -> bool:
    """Whether this layer has an `action_masks` of its own, not one that a wrapper forwards."""
    return hasattr(type(layer), "action_masks") or "action_masks" in vars(layer)


def is_passive(wrapper: Any) -> bool:
    """Whether a wrapper certainly leaves actions, masks, rewards and the horizon alone."""
    step = type(wrapper).step
    known = step.__qualname__.partition(".")[0] in _PASSIVE_STEPS.get(step.__module__.partition(".")[0], ())
    if not known or "step" in vars(wrapper) or makes_masks(wrapper):
        return False
    # A PettingZoo wrapper can also change masks, rewards and endings as they are read.
    own = [vars(base) for base in type(wrapper).__mro__ if not base.__module__.startswith("pettingzoo.")]
    return not (isinstance(wrapper, BaseWrapper) and any(_AEC_OUTPUTS & names.keys() for names in own))


def _read_time_limit(wrapper: Any) -> int:
    return wrapper._max_episode_steps - (wrapper._elapsed_steps or 0)


class _Idle(gymnasium.Env[int, int]):
    def step(self, action: int) -> Any:
        return 0, 0.0, False, False, {}


@functools.cache
def _time_limits_can_be_read() -> bool:
    """They are private to Gymnasium. If not, a planner steps through the wrapper, in Python."""
    wrapper = gymnasium.wrappers.TimeLimit(_Idle(), 3)
    wrapper.reset()
    try:
        seen = [(wrapper.step(0)[3], _read_time_limit(wrapper)) for _ in range(3)]
    except (AttributeError, TypeError):
        return False
    return seen == [(False, 2), (False, 1), (True, 0)]


def steps_left(wrapper: Any) -> float:
    """What remains of a `TimeLimit`; infinite for any other layer."""
    limits = type(wrapper).step is gymnasium.wrappers.TimeLimit.step and _time_limits_can_be_read()
    return _read_time_limit(wrapper) if limits else math.inf


def find_match(env: Any) -> tuple[Match | None, float]:
    """The compiled game that `env` amounts to, if it does, and the steps that time limits leave."""
    limit = math.inf
    *wrappers, inner = layers(env)
    compiled = isinstance(inner, MatchHost) and type(inner).step.__module__.startswith("vr_envs.core")  # type: ignore[attr-defined]
    for wrapper in wrappers:
        remaining = steps_left(wrapper)
        limit = min(limit, remaining)
        compiled = compiled and (remaining < math.inf or is_passive(wrapper))
    return (inner.match if compiled else None), limit
