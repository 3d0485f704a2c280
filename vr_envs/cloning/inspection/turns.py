"""What an agent that does not simulate can see of any env: whose turn, the observation, the legal actions."""

import contextlib
import copy
import weakref
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.cloning.copying.cloner import CloneError, clone
from vr_envs.cloning.inspection.probing import legal_mask, probe, read_observation
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import makes_masks
from vr_envs.cloning.stepping.steppers import Stepper
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, Mask
from vr_envs.spaces.actions import (
    MOST_ACTIONS,
    MOST_CONSTRAINED,
    ActionIndex,
    ActionParts,
    Actions,
    count_of,
    reported_mask,
)
from vr_envs.support.checks import InputError

_DISCRETE_SPACES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
# It is kept with its env and kind. Copies of an agent often meet one env in turn.
_last_conventions: list[Any] = [None]


@dataclass(frozen=True)
class Turn:
    stepper: Stepper
    actions: Actions
    mask: Mask


def action_space_of(view: EnvView) -> Any:
    env = view.env
    return env.action_space if view.gym else env.action_space(env.agent_selection)


def observation_space_of(view: EnvView) -> Any:
    env = view.env
    return env.observation_space if view.gym else env.observation_space(env.agent_selection)


def has_discrete_actions(view: EnvView) -> bool:
    return isinstance(action_space_of(view), _DISCRETE_SPACES)


def conventions_of(view: EnvView, observation: Any, info: Any, cache: dict[Any, Any]) -> Conventions:
    """The env's conventions, kept in `cache`. Nothing is assumed of an env that cannot be cloned."""
    kind = (view.kind, most_listed := cache.get("most_listed", MOST_ACTIONS))
    if cache.get("kind") != kind:
        own = _last_conventions[0]
        if own is None or own[0]() is not view.identity or own[1] != kind:
            conventions = Conventions(view, most_listed)
            if view.gym and not _is_bare_game(view):
                with contextlib.suppress(CloneError):
                    conventions = probe(view, observation, info, most_listed=most_listed).conventions
            own = _last_conventions[0] = (weakref.ref(view.identity), kind, conventions)
        cache |= {"kind": kind, "conventions": own[2]}
    return cache["conventions"]


def _is_bare_game(view: EnvView) -> bool:
    return view.game_inside is not None and view.env is view.inner


def look(view: EnvView, observation: Any, info: Any, cache: dict[Any, Any]) -> Turn:
    view.require_running()
    env, conventions = view.env, conventions_of(view, observation, info, cache)
    if conventions.translates and not conventions.translations:
        env = clone(env, 0)  # To ask an action wrapper might change it.
    stepper, mask = legal_mask(conventions, env, observation, info)
    return Turn(stepper, conventions.indexes[stepper.mover], mask)


def current_observation(view: EnvView, cache: dict[Any, Any]) -> Any:
    """What the mover sees now, or None if the env has no way to tell."""
    if not view.gym:
        return view.env.last()[0]
    if _is_bare_game(view):
        match = view.inner.match
        return match.observe(view.seat if match.mover == GAME_OVER else match.mover)
    return read_observation(conventions_of(view, None, None, cache), view.env)


def require_observation(view: EnvView, given: Any, cache: dict[Any, Any]) -> Any:
    observation = current_observation(view, cache) if given is None else given
    if observation is None:
        raise InputError("this env does not show its current observation: pass act(env, observation)")
    return observation


def has_listed_actions(view: EnvView, cache: dict[Any, Any]) -> bool:
    """Whether they are discrete, and few enough for one mask."""
    space = action_space_of(view)
    if cache.get("space") is not space:
        free = isinstance(space, spaces.Discrete) or find_constraint(view.layers) is None
        most = MOST_ACTIONS if free else MOST_CONSTRAINED
        cache |= {"space": space, "listed": has_discrete_actions(view) and count_of(space) <= most}
    return cache["listed"]


def mask_of(view: EnvView, observation: Any, info: Any, cache: dict[Any, Any]) -> Any:
    """Listed actions get an entry each. Others get whatever mask the env gives, or None."""
    if has_listed_actions(view, cache):
        return look(view, observation, info, cache).mask.copy()
    if not view.gym:
        observation, *_, info = view.env.last()
    own = next((layer.action_masks for layer in view.layers if makes_masks(layer)), None)
    return reported_mask(observation, info) if own is None else own() if callable(own) else own


def action_names(view: EnvView, actions: Actions) -> list[str]:
    """The env's `action_names`, if it has one for each of these listed actions; or none."""
    own = view.declared("action_names")
    if isinstance(own, Mapping) and isinstance(actions, ActionIndex):
        own = [own.get(index, "") for index in range(actions.count)]
    fits = isinstance(actions, ActionIndex) and isinstance(own, Collection) and len(own) == actions.count
    return [str(getattr(name, "name", name)) for name in own] if fits else []


def act_at_random(view: EnvView, observation: Any, info: Any, seed: int, cache: dict[Any, Any]) -> Any:
    view.require_running()
    if has_listed_actions(view, cache):
        turn = look(view, observation, info, cache)
        legal = turn.mask.nonzero()[0]
        return turn.actions.action(int(legal[seed % len(legal)]))
    if find_constraint(view.layers) is not None or mask_of(view, observation, info, cache) is not None:
        turn = look(view, observation, info, cache)
        if isinstance(turn.actions, ActionParts):
            return turn.stepper.action(seed % 2**63)
        return turn.actions.action(turn.actions.draw(np.random.default_rng(seed % 2**63), turn.mask))
    space = copy.deepcopy(action_space_of(view))
    space.seed(seed % 2**63)
    return space.sample()
