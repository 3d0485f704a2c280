"""Whatever can play, as an `Agent`: an object with `act`, a trained model, OpenSpiel's bot, or a function."""

import inspect
import pickle
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.model.sb3 import ModelAgent, is_model
from vr_envs.cloning.stepping import viewing
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.support.checks import InputError

FUNCTION = "a function (observation[, mask[, rng]])"
_POSITIONS = ("observation", "mask", "rng")
_NAMED = ("mask", "rng", "env", "info")


def arguments_of(function: Callable[..., Any]) -> list[str] | None:
    """What to pass for each required parameter: by its name if that is known, else by its position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some builtins have no signature.
        return ["observation"]
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = [p.name for p in positional if p.default is p.empty or p.name in _NAMED]
    if any(name not in _NAMED for name in names[len(_POSITIONS) :]):
        return None
    return [name if name in _NAMED else _POSITIONS[place] for place, name in enumerate(names)]


class FunctionAgent(Agent):
    """With `as_gymnasium`, it sees our PettingZoo envs' observations without the mask beside them."""

    def __init__(self, function: Callable[..., Any], as_gymnasium: bool = False) -> None:
        super().__init__(0)
        self.function, self._as_gymnasium = function, as_gymnasium
        self._arguments = arguments_of(function) or []

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        subject = Subject(env)
        given = {"env": env, "info": info if subject.gym else env.infos[env.agent_selection]}
        if "observation" in self._arguments:
            seen = viewing.require_observation(subject, observation, self._cache)
            given["observation"] = seen["observation"] if self._as_gymnasium and not subject.gym else seen
        if "mask" in self._arguments:
            given["mask"] = viewing.mask_of(subject, observation, info, self._cache)
        if "rng" in self._arguments:
            given["rng"] = np.random.default_rng(self._next_seed() % 2**64)
        return self.function(*(given[name] for name in self._arguments))

    def __repr__(self) -> str:
        return getattr(self.function, "__qualname__", None) or repr(self.function)


class _Guest(Agent):
    """Any object with `act(env)`."""

    def __init__(self, guest: Any) -> None:
        super().__init__(0)
        self.guest = guest

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        return self.guest.act(env)

    def __repr__(self) -> str:
        return repr(self.guest)

    def __getattr__(self, name: str) -> Any:
        if name != "observe":
            raise AttributeError(name)
        return self.guest.observe

    def reseed(self, episode: int) -> None:
        if hasattr(self.guest, "reseed"):
            self.guest.reseed(episode)


def as_agent(candidate: Any, argument: str) -> Agent:
    if isinstance(candidate, Agent):
        return candidate
    if "pyspiel" in sys.modules:
        from vr_envs.openspiel.bots import as_player

        candidate = as_player(candidate)
    if not isinstance(candidate, type):
        if callable(getattr(candidate, "act", None)):
            return _Guest(candidate)
        if is_model(candidate):
            return ModelAgent(candidate)
        if callable(candidate) and arguments_of(candidate) is not None:
            return FunctionAgent(candidate)
    raise InputError(
        f"{argument} must be an agent, with act(env), a trained model, or {FUNCTION}, not {candidate!r}"
    )


def as_opponent(candidate: Any) -> Agent:
    """For a Gymnasium env of ours, which finds this by name. A model is taken as it is now."""
    agent = as_agent(candidate, "opponent")
    if isinstance(agent, FunctionAgent):
        return FunctionAgent(candidate, as_gymnasium=True)
    return pickle.loads(cloudpickle.dumps(agent))


def strangers_part(agent: Any) -> Any:
    """The user's own object or function in an agent, whose chance `reseed` may not reach; or None."""
    if isinstance(agent, ModelAgent):
        return None if agent.network.from_sb3 else agent.network.policy
    if isinstance(agent, _Guest | FunctionAgent):
        return agent.guest if isinstance(agent, _Guest) else agent.function
    policy = getattr(getattr(agent, "settings", None), "rollout_policy", None)
    ours = type(agent).__module__.startswith("vr_agents.")
    return (policy if callable(policy) else None) if ours else agent
