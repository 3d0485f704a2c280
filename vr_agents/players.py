"""Whatever can play, as an `Agent`: an object with `act`, a trained model, OpenSpiel's bot, or a function."""

import copy
import functools
import inspect
import itertools
import pickle
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.heuristic import Heuristic
from vr_agents.model.learned import Model
from vr_agents.model.sb3 import ModelAgent, Network, is_model
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError

FUNCTION = "a function (observation[, mask[, rng]])"
_POSITIONS = ("observation", "mask", "rng")
_SHOWN = ("observation", "obs", "info")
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


def is_plain_rule(policy: Any) -> bool:
    """Whether it is a function of the observation, and perhaps the mask, and so needs no env."""
    by_function = callable(policy) and not hasattr(policy, "act")
    return by_function and arguments_of(policy) in (["observation"], ["observation", "mask"])


class FunctionAgent(Agent):
    """With `as_gymnasium`, it sees our PettingZoo envs' observations without the mask beside them."""

    def __init__(self, function: Callable[..., Any], as_gymnasium: bool = False) -> None:
        super().__init__(0)
        self.function, self._as_gymnasium = function, as_gymnasium
        self._arguments = arguments_of(function) or []

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        view = EnvView(env)
        given = {"env": env, "info": info if view.gym else env.infos[env.agent_selection]}
        if "observation" in self._arguments:
            seen = turns.require_observation(view, observation, self._cache)
            given["observation"] = seen["observation"] if self._as_gymnasium and not view.gym else seen
        if "mask" in self._arguments:
            given["mask"] = turns.mask_of(view, observation, info, self._cache)
        if "rng" in self._arguments:
            given["rng"] = np.random.default_rng(self._next_seed() % 2**64)
        return self.function(*(given[name] for name in self._arguments))

    def __repr__(self) -> str:
        return getattr(self.function, "__qualname__", None) or repr(self.function)


class _Guest(Agent):
    """Any object with `act(env[, observation[, info]])`."""

    def __init__(self, guest: Any) -> None:
        super().__init__(0)
        self.guest = guest

    @functools.cached_property
    def _wanted(self) -> list[str]:
        """Which of the observation and the info its `act` takes after the env."""
        try:
            later = list(inspect.signature(self.guest.act).parameters.values())[1:3]
        except ValueError:
            return []
        named = [
            one for one in later if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD, one.KEYWORD_ONLY)
        ]
        return [
            one.name
            for one in itertools.takewhile(lambda one: one.default is one.empty or one.name in _SHOWN, named)
        ]

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        if self._wanted and not (view := EnvView(env)).gym:
            observation = turns.require_observation(view, None, self._cache)
            info = env.infos[env.agent_selection]
        return self.guest.act(
            env, *(info if name == "info" or at else observation for at, name in enumerate(self._wanted))
        )

    def __repr__(self) -> str:
        return repr(self.guest)

    def __getattr__(self, name: str) -> Any:
        if name != "observe":
            raise AttributeError(name)
        return self.guest.observe

    def reseed(self, episode: int) -> None:
        if hasattr(self.guest, "reseed"):
            self.guest.reseed(episode)


class Seats(Agent):
    """An opponent for each seat; or, if `relative`, for each that follows the evaluated agent's."""

    def __init__(self, members: list[Agent], relative: bool = False) -> None:
        super().__init__(0)
        self.members, self.relative, self._first = [copy.deepcopy(one) for one in members], relative, 0

    def seat(self, agent: Agent, seat: int, seed: int) -> None:
        """Begin an episode. Whoever sits in a seat gets that seat's stream, so equal agents play alike."""
        self._first, count = (seat + 1) * self.relative, len(self.members) + self.relative
        for at, member in enumerate(self.members):
            member.reseed(seed + ((self._first + at) % count << 32))
        agent.reseed(seed + (seat << 32))

    def reseed(self, episode: int) -> None:
        for at, member in enumerate(self.members):
            member.reseed(episode + (at << 32))

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        for member in self.members:
            member.prepare(env, observation, info)

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        seat = env.possible_agents.index(env.agent_selection)
        return self.members[(seat - self._first) % len(env.possible_agents)].act(env, observation, info)

    def __repr__(self) -> str:
        return repr(self.members)


class Drawn(Agent):
    """Each `reseed` draws one of its members, who plays until the next."""

    def __init__(self, members: list[Agent]) -> None:
        super().__init__(0)
        self.members, self.playing = members, members[0]

    def reseed(self, episode: int) -> None:
        super().reseed(episode)
        self.playing = self.members[self.draw_seed() % len(self.members)]
        self.playing.reseed(episode)

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        return self.playing.act(env, observation, info)

    def __repr__(self) -> str:
        return repr(self.members)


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
    hint = f". If that is a heuristic's name, pass Heuristic({candidate!r})" * isinstance(candidate, str)
    raise InputError(
        f"{argument} must be an agent, with act(env), a trained model, or {FUNCTION}, not {candidate!r}{hint}"
    )


def check_guide(name: str, guide: Any) -> Any:
    if guide is None or isinstance(guide, Network):
        return guide
    if isinstance(guide, Model):
        if name in ("prior", "leaf_value"):
            raise InputError(
                f"pass a Model as model=, which uses both its policy and its value, and not as {name}="
            )
        return guide
    if is_model(guide):
        network = Network(guide)
        if not {"prior": network.scores_actions, "leaf_value": network.values_states}.get(name, True):
            raise InputError(f"{name} needs a model with action probabilities or Q-values, or a function")
        return network
    if name not in ("prior", "leaf_value"):
        if (
            isinstance(guide, str)
            or hasattr(guide, "act")
            or (callable(guide) and arguments_of(guide) is not None)
        ):
            return guide
        kinds = f"a heuristic's name, an agent, a trained model, or {FUNCTION}"
        raise InputError(f"{name} must be {kinds}, not {guide!r}")
    if not callable(guide):
        raise InputError(f"{name} must be a trained model or a function of observations, not {guide!r}")
    return guide


def as_opponent(candidate: Any) -> Agent:
    """Make an opponent for a Gymnasium env of ours. A model is taken as it is now."""
    if isinstance(candidate, list | tuple):
        if not candidate:
            raise InputError("opponent must list at least one heuristic's name, agent, model or function")
        return Drawn([Heuristic(one) if isinstance(one, str) else as_opponent(one) for one in candidate])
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
