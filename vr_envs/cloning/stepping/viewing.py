"""What an agent that does not simulate can see of any env: whose turn, the observation, the legal actions."""

import contextlib
import copy
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.cloning.copying.cloner import CloneError, clone
from vr_envs.cloning.stepping.actions import (
    MOST_ACTIONS,
    MOST_CONSTRAINED,
    ActionParts,
    count_of,
    reported_mask,
)
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.cloning.stepping.layers import makes_masks
from vr_envs.cloning.stepping.probing import legal_mask, probe, read_observation
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import Walker
from vr_envs.core.frame import Mask
from vr_envs.support.checks import InputError

_DISCRETE_SPACES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_last_profile: list[Any] = [None]  # With its env and kind. Copies of an agent often meet one env in turn.


@dataclass(frozen=True)
class View:
    walker: Walker
    actions: Any
    mask: Mask


def action_space_of(subject: Subject) -> Any:
    env = subject.env
    return env.action_space if subject.gym else env.action_space(env.agent_selection)


def observation_space_of(subject: Subject) -> Any:
    env = subject.env
    return env.observation_space if subject.gym else env.observation_space(env.agent_selection)


def has_discrete_actions(subject: Subject) -> bool:
    return isinstance(action_space_of(subject), _DISCRETE_SPACES)


def profile_of(subject: Subject, observation: Any, info: Any, cache: dict[Any, Any]) -> Profile:
    """The env's profile, kept in `cache`. An env that cannot be cloned gets one that assumes nothing."""
    kind = (subject.kind, most_listed := cache.get("most_listed", MOST_ACTIONS))
    if cache.get("kind") != kind:
        own = _last_profile[0]
        if own is None or own[0]() is not subject.env or own[1] != kind:
            profile = Profile(subject, most_listed)
            if subject.gym and not _is_bare_game(subject):
                with contextlib.suppress(CloneError):
                    profile = probe(subject, observation, info, most_listed=most_listed)
            own = _last_profile[0] = (weakref.ref(subject.env), kind, profile)
        cache |= {"kind": kind, "profile": own[2]}
    return cache["profile"]


def _is_bare_game(subject: Subject) -> bool:
    return subject.game_inside is not None and subject.env is subject.inner


def look(subject: Subject, observation: Any, info: Any, cache: dict[Any, Any]) -> View:
    subject.require_running()
    env, profile = subject.env, profile_of(subject, observation, info, cache)
    if profile.translates and not profile.translations:
        env = clone(env, 0)  # To ask an action wrapper might change it.
    walker, mask = legal_mask(profile, env, observation, info)
    return View(walker, profile.indexes[walker.mover], mask)


def current_observation(subject: Subject, cache: dict[Any, Any]) -> Any:
    """What the mover sees now, or None if the env has no way to tell."""
    if not subject.gym:
        return subject.env.last()[0]
    if _is_bare_game(subject):
        return subject.env._get_obs()
    return read_observation(profile_of(subject, None, None, cache), subject.env)


def require_observation(subject: Subject, given: Any, cache: dict[Any, Any]) -> Any:
    observation = current_observation(subject, cache) if given is None else given
    if observation is None:
        raise InputError("this env does not show its current observation: pass act(env, observation)")
    return observation


def has_listed_actions(subject: Subject, cache: dict[Any, Any]) -> bool:
    """Whether they are discrete, and few enough for one mask."""
    space = action_space_of(subject)
    if cache.get("space") is not space:
        free = isinstance(space, spaces.Discrete) or find_constraint(subject.layers) is None
        most = MOST_ACTIONS if free else MOST_CONSTRAINED
        cache |= {"space": space, "listed": has_discrete_actions(subject) and count_of(space) <= most}
    return cache["listed"]


def mask_of(subject: Subject, observation: Any, info: Any, cache: dict[Any, Any]) -> Any:
    """One entry for each listed action. For others, whatever mask the env gives, or None."""
    if has_listed_actions(subject, cache):
        return look(subject, observation, info, cache).mask.copy()
    if not subject.gym:
        observation, *_, info = subject.env.last()
    own = next((layer.action_masks for layer in subject.layers if makes_masks(layer)), None)
    return reported_mask(observation, info) if own is None else own() if callable(own) else own


def act_at_random(subject: Subject, observation: Any, info: Any, seed: int, cache: dict[Any, Any]) -> Any:
    subject.require_running()
    if has_listed_actions(subject, cache):
        view = look(subject, observation, info, cache)
        legal = view.mask.nonzero()[0]
        return view.actions.action(int(legal[seed % len(legal)]))
    if find_constraint(subject.layers) is not None or mask_of(subject, observation, info, cache) is not None:
        view = look(subject, observation, info, cache)
        if isinstance(view.actions, ActionParts):
            return view.walker.action(seed % 2**63)
        return view.actions.action(view.actions.draw(np.random.default_rng(seed % 2**63), view.mask))
    space = copy.deepcopy(action_space_of(subject))
    space.seed(seed % 2**63)
    return space.sample()
