"""Envs for the old `gym` API, and classes that only look like Gymnasium's, as Gymnasium envs."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv

from vr_envs.support.checks import InputError
from vr_envs.support.classes import is_a


def is_old_wrapper(layer: Any) -> bool:
    return is_a(layer, "gym.", {"Wrapper"})


def _converted(space: Any) -> Any:
    """Another package's space is read by its attributes. One that has none of these stays as it is."""
    if isinstance(space, spaces.Space):
        return space
    if isinstance(parts := getattr(space, "spaces", None), Mapping):
        return spaces.Dict([(name, _converted(part)) for name, part in parts.items()])
    if parts is not None:
        return spaces.Tuple(map(_converted, parts))
    if hasattr(space, "nvec"):
        return spaces.MultiDiscrete(space.nvec)
    if hasattr(space, "n"):
        binary = "Binary" in type(space).__name__
        return (
            spaces.MultiBinary(space.n)
            if binary
            else spaces.Discrete(int(space.n), start=getattr(space, "start", 0))
        )
    if hasattr(space, "low") and hasattr(space, "high"):
        shape, dtype = getattr(space, "shape", np.shape(space.low)), getattr(space, "dtype", np.float32)
        low, high = (np.broadcast_to(bound, shape).astype(dtype) for bound in (space.low, space.high))
        return spaces.Box(low, high, dtype=dtype)
    return space


def _takes_seed(layer: Any) -> bool:
    return "seed" in inspect.signature(layer.reset).parameters


@functools.lru_cache(maxsize=1024)
def _needs_adapting(kind: Any) -> bool:
    if issubclass(kind, gymnasium.Env):
        parameters = inspect.signature(kind.reset).parameters.values()
        return not any(one.name == "seed" or one.kind is one.VAR_KEYWORD for one in parameters)
    several = issubclass(kind, AECEnv | ParallelEnv | gymnasium.vector.VectorEnv) or hasattr(
        kind, "step_async"
    )
    return not several and hasattr(kind, "step") and hasattr(kind, "reset")


class LegacyEnv(gymnasium.Wrapper[Any, Any, Any, Any]):
    """It keeps nothing of an episode, so one can be put around a running env."""

    constant_attributes = ("_spaces",)

    def __init__(self, env: Any) -> None:
        if getattr(env, "action_space", None) is None or callable(env.action_space):
            raise InputError(
                f"env must be one Gymnasium env or PettingZoo AEC env, or like Gymnasium's have an "
                f"action_space, unlike {type(env).__name__}"
            )
        self.env, self._spaces = env, dict[str, Any]()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    def _space(self, name: str) -> Any:
        if name not in self._spaces:
            self._spaces[name] = _converted(getattr(self.env, name))
        return self._spaces[name]

    action_space: Any = property(lambda self: self._space("action_space"))
    observation_space: Any = property(lambda self: self._space("observation_space"))
    metadata: Any = property(lambda self: getattr(self.env, "metadata", {}))
    render_mode: Any = property(lambda self: getattr(self.env, "render_mode", None))
    spec: Any = None

    @property
    def unwrapped(self) -> Any:
        return getattr(self.env, "unwrapped", self.env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        inner = self.unwrapped
        given: dict[str, Any] = {} if options is None else {"options": options}
        if _takes_seed(inner):
            given["seed"] = seed
        elif seed is not None and callable(getattr(inner, "seed", None)):
            inner.seed(seed)
        result = self.env.reset(**given)
        paired = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
        parts = getattr(getattr(self.env, "observation_space", None), "spaces", None)
        # An observation may itself be such a pair.
        if paired and not (isinstance(parts, tuple) and len(parts) == 2 and not isinstance(result[0], tuple)):
            return result
        return result, {}

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if not isinstance(result, tuple | list) or len(result) != 4:
            return result
        observation, reward, done, info = result
        cut = isinstance(info, Mapping) and bool(info.get("TimeLimit.truncated"))
        return observation, reward, bool(done) and not cut, cut, info

    def close(self) -> None:
        getattr(self.env, "close", lambda: None)()


def as_gymnasium(env: Any) -> Any:
    """Any other env, and anything that is no env, is returned as it is."""
    kind: Any = type(env)
    return LegacyEnv(env) if _needs_adapting(kind) else env
