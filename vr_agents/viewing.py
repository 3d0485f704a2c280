"""What an agent that does not simulate can see of any env: whose turn, the observation, the legal actions."""

import contextlib
import copy
from dataclasses import dataclass
from typing import Any

import gymnasium

from vr_envs.core.actions import ActionIndex
from vr_envs.core.cloning import CloneError, clone
from vr_envs.core.frame import Mask
from vr_envs.core.hosting import MatchHost
from vr_envs.core.layers import layers
from vr_envs.core.probing import Profile, kind_of, probe
from vr_envs.core.walking import Layout, Walker, require_running

_DISCRETE_SPACES = (gymnasium.spaces.Discrete, gymnasium.spaces.MultiDiscrete, gymnasium.spaces.MultiBinary)


@dataclass(frozen=True)
class View:
    walker: Walker
    actions: ActionIndex
    mask: Mask


def action_space_of(env: Any) -> Any:
    return env.action_space if isinstance(env, gymnasium.Env) else env.action_space(env.agent_selection)


def has_discrete_actions(env: Any) -> bool:
    return isinstance(action_space_of(env), _DISCRETE_SPACES)


def profile_of(env: Any, observation: Any, info: Any, cache: dict[Any, Any]) -> Profile:
    """The env's profile, kept in `cache`. An env that cannot be cloned gets one that assumes nothing."""
    kind = kind_of(env)
    if cache.get("kind") != kind:
        profile = Profile(Layout(env))
        if isinstance(env, gymnasium.Env) and not isinstance(env, MatchHost):
            with contextlib.suppress(CloneError):
                profile = probe(env, observation, info)
        cache |= {"kind": kind, "profile": profile}
    return cache["profile"]


def look(env: Any, observation: Any, info: Any, cache: dict[Any, Any]) -> View:
    """For an env with discrete actions."""
    require_running(env)
    profile = profile_of(env, observation, info, cache)
    if profile.layout.translates and not profile.layout.translations:
        env = clone(env, 0)  # To ask an action wrapper might change it.
    walker, mask = profile.legal_mask(env, observation, info)
    return View(walker, profile.layout.indexes[walker.mover], mask)


def current_observation(env: Any, cache: dict[Any, Any]) -> Any:
    """What the mover sees now, or None if the env has no way to tell."""
    if not isinstance(env, gymnasium.Env):
        return env.last()[0]
    if len(layers(env)) == 1 and isinstance(env, MatchHost):
        return env._get_obs()  # type: ignore[attr-defined]
    return profile_of(env, None, None, cache).observe(env)


def act_at_random(env: Any, observation: Any, info: Any, seed: int, cache: dict[Any, Any]) -> Any:
    require_running(env)
    if has_discrete_actions(env):
        view = look(env, observation, info, cache)
        legal = view.mask.nonzero()[0]
        return view.actions.action(int(legal[seed % len(legal)]))
    space = copy.deepcopy(action_space_of(env))
    space.seed(seed % 2**63)
    return space.sample()
