"""Gymnasium's wrappers."""

import functools
import math
from typing import Any

import gymnasium

from vr_envs.support.classes import is_a


def delays_observations(layer: Any) -> bool:
    return is_a(layer, "gymnasium.", {"DelayObservation", "MaxAndSkipObservation"})


def changes_observations(wrapper: Any) -> bool:
    stacks = is_a(wrapper, "gymnasium.", {"FrameStackObservation"})
    return hasattr(type(wrapper), "observation") or stacks or delays_observations(wrapper)


def changes_only_the_score(wrapper: Any) -> bool:
    """Whether it changes no more than rewards, or when an episode ends."""
    ours = (gymnasium.RewardWrapper, gymnasium.wrappers.TimeLimit, gymnasium.wrappers.NormalizeReward)
    return any(type(wrapper).step is kind.step for kind in ours)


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


def limited(env: gymnasium.Env[Any, Any], steps: int) -> gymnasium.Env[Any, Any]:
    """An env whose episode is under way, in a time limit with so many steps left."""
    wrapper: Any = gymnasium.wrappers.TimeLimit(env, steps)
    wrapper._elapsed_steps = 0
    return wrapper


def asks_for_compiling(wrapper: Any) -> bool:
    """Whether it is the one that `compile_env` adds."""
    return type(wrapper).__module__ == "vr_envs.translation.compiled_env"


def only_watches(wrapper: Any) -> bool:
    """Whether an env that has been reset steps the same without it, but for the time limit."""
    checks = type(wrapper) in (gymnasium.wrappers.OrderEnforcing, gymnasium.wrappers.PassiveEnvChecker)
    checks = checks or asks_for_compiling(wrapper)
    limits = type(wrapper) is gymnasium.wrappers.TimeLimit and _time_limits_can_be_read()
    return (checks or limits) and not {"step", "action_masks"} & vars(wrapper).keys()
