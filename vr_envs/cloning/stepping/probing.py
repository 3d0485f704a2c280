"""Tries a few short episodes on clones of an unknown env, to learn what a planner may rely on."""

import contextlib
import inspect
import random
import re
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.cloner import Cloner, clone
from vr_envs.cloning.copying.contents import has_other_generators, plain_bytes, state_key
from vr_envs.cloning.copying.generators import generator_marks
from vr_envs.cloning.copying.outside import STEPPING, Reach, sparing_globals
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.hidden.showing import refuse_redeals_of_what_is_shown
from vr_envs.cloning.stepping.actions import MOST_ACTIONS, ActionParts, JointMaskError, reported_mask
from vr_envs.cloning.stepping.constraints import constraint_in, find_constraint
from vr_envs.cloning.stepping.layers import layers, playing_layers
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import (
    Walker,
    require_some,
    walk,
)
from vr_envs.core.frame import GAME_OVER, Mask
from vr_envs.support.checks import InputError, NotRunningError
from vr_envs.support.process import held_warnings, is_alone

_TRIALS, _STEPS = 3, 20
_SECONDS_A_TRIAL = 0.5  # In an env so slow, there is one short trial.

# Gymnasium has no way to ask for the current observation or `info`. Methods and attributes with such
# names are tried, and trusted if they match what `reset` and `step` return all through the trials.
_MASK_NAMES = re.compile(r"_*(get_)?((\w*_)?masks?|info|obs|observation)")
_OBSERVATION_NAMES = re.compile(r"_*(get_)?(obs|observation|state|s)")


def read_observation(profile: Profile, env: Any) -> Any:
    """A Gymnasium env's current observation, or None if it cannot be read."""
    if profile.observation_attribute is None:
        return None
    return _read_observation(clone(env, 0), profile.observation_attribute)


def legal_mask(profile: Profile, env: Any, observation: Any = None, info: Any = None) -> tuple[Walker, Mask]:
    """Who is to move in `env`, and the legal actions."""
    walker = walk(env, profile, observation, info)
    raw = walker.reported()
    if raw is None:
        raw = adapter_for(inner := layers(env)[-1]).action_mask(inner)
    if raw is None and profile.mask_attribute is not None:
        raw = _read_mask(clone(env, 0), profile.mask_attribute)
    if raw is None and profile.mask_hider and profile.mask_depth is None and not profile.reports_masks:
        raise InputError(
            f"{profile.mask_hider} hides the action mask that is in this env's observations: give "
            'the env action_masks(), or report the mask in info["action_mask"]'
        )
    if raw is None and profile.reports_masks and profile.mask_depth is None:
        if profile.in_parts:
            raise InputError(
                "this env shows its action mask only in what step() returns: pass act(env, observation, info)"
            )
        warnings.warn(
            "this env shows its action mask only in what step() returns, so every action that does not "
            "raise counts as legal; pass act(env, observation, info), or give the env action_masks()",
            stacklevel=2,
        )
        return walker, require_some(_accepted_actions(Cloner(env), profile))
    walker._mask = require_some(walker.mask(raw))
    return walker, walker._mask


def _read(env: Any, name: str) -> Any:
    value = getattr(layers(env)[-1], name, None)
    return value() if inspect.ismethod(value) else value


def _read_mask(env: Any, name: str) -> Any:
    value = _read(env, name)
    return reported_mask(value, None) if isinstance(value, dict) else value


def _read_observation(env: Any, name: str) -> Any:
    observation = _read(env, name)
    for layer in reversed(layers(env)):
        if isinstance(layer, gymnasium.ObservationWrapper):
            observation = layer.observation(observation)
    return observation


def _accepted_actions(cloner: Cloner, profile: Profile) -> Mask:
    mask = np.zeros(profile.most_actions, np.int8)
    for index in range(len(mask)):
        with contextlib.suppress(Exception):
            walk(cloner.fork(np.random.default_rng(0)).env, profile).step(index)
            mask[index] = 1
    return mask


def _study_action_wrappers(env: Any, profile: Profile) -> None:
    """Masks go through action wrappers that draw no chance, and answer alike each time."""
    if profile.in_parts or not any(isinstance(layer, gymnasium.ActionWrapper) for layer in layers(env)):
        return
    profile.translates = True
    walker, chance, state = walk(env, profile), generator_marks(env), state_key(env)
    try:
        first, *others = (walker.inner_actions() for _ in range(8))
    except InputError:  # They lead to continuous actions, which have no mask.
        first = None
    steady = first and min(first[1]) >= 0 and all(other and other[1] == first[1] for other in others)
    profile.translates = bool(steady) and generator_marks(env) == chance
    if profile.translates and state_key(env) != state:
        depths = range(-1, len(playing_layers(env)) + 1)
        profile.translations = {depth: walker.inner_actions(depth) for depth in depths}


def _is_slow(times: list[float]) -> bool:
    """A first step may compile, so the quickest counts."""
    return len(times) > 1 and min(times) * _STEPS > _SECONDS_A_TRIAL


def play_trial(
    walker: Walker, first: Mask, seed: int, steps: int, watch: Callable[[Walker], Any], times: list[float]
) -> list[Any]:
    """Play at random, and return all that was seen. `times` gets each step's."""
    choices, legal, seen = random.Random(seed), first.nonzero()[0], []
    if walker.profile.in_parts:
        walker._mask = first
    for _ in range(steps):
        action = (
            choices.getrandbits(30)
            if walker.profile.in_parts and isinstance(walker.profile.indexes[walker.mover], ActionParts)
            else int(choices.choice(legal))
        )
        began = time.perf_counter()
        walker.step(action)
        times.append(time.perf_counter() - began)
        over = walker.mover == GAME_OVER
        seen.append((action, tuple(walker.rewards), 0 if over else walker.key()))
        if over or _is_slow(times):
            break
        watch(walker)
        legal = walker.legal()
    return seen


def repeats_exactly(cloner: Cloner, profile: Profile, action: int, times: int) -> bool:
    """Whether clones with one generator always do the same, when they play on from `action` alike."""
    first = np.arange(profile.most_actions) == action
    seen = [
        play_trial(walk(cloner.fork(np.random.default_rng(0)).env, profile), first, 0, _STEPS, id, [])
        for _ in range(times)
    ]
    shortest = min(map(len, seen))
    return len({plain_bytes(one[:shortest]) for one in seen}) == 1


class _Watcher:
    """Fills in a profile from the states of trials."""

    def __init__(self, profile: Profile, base: Any) -> None:
        self.profile = profile
        names = sorted(dir(base)) if profile.gym else []
        self.masks = [name for name in names if _MASK_NAMES.fullmatch(name)]
        self.observations = [name for name in names if _OBSERVATION_NAMES.fullmatch(name)]

    def __call__(self, walker: Walker) -> None:
        mask = walker.reported()
        self.masks = [name for name in self.masks if self._gives(_read_mask, walker.env, name, mask)]
        self.observations = [
            name
            for name in self.observations
            if self._gives(_read_observation, walker.env, name, walker.observation)
        ]
        self.profile.reports_masks |= mask is not None
        self.profile.mask_attribute = next(iter(self.masks), None)
        self.profile.observation_attribute = next(iter(self.observations), None)

    @staticmethod
    def _gives(read: Callable[[Any, str], Any], env: Any, name: str, expected: Any) -> bool:
        try:
            return expected is not None and plain_bytes(read(env, name)) == plain_bytes(expected)
        except Exception:  # It is only a guess at someone else's method.
            return False


def probe(
    subject: Subject,
    observation: Any = None,
    info: Any = None,
    exact: bool = False,
    most_listed: float = MOST_ACTIONS,
) -> Profile:
    """Profile an env, or raise `CloneError` if its clones cannot be trusted. The env is not changed."""
    subject.require_running()
    base = subject.inner
    try:
        constrained = _answers_is_legal(subject)
        try:
            profile = _run_trials(
                subject, Profile(subject, most_listed, constrained), observation, info, exact
            )
        except JointMaskError:
            profile = _run_trials(subject, Profile(subject, constrained=False), observation, info, exact)
    except AttributeError as error:
        if subject.env is base and getattr(base, "_np_random", 0) is None and type(error.obj) is type(base):
            raise NotRunningError(
                f"{error}; if the env has not been reset, call env.reset() first"
            ) from error
        raise
    if profile.in_parts and not profile.has_masks:
        profile.use_indexes(
            [
                ActionParts(one.space, masked=False) if isinstance(one, ActionParts) else one
                for one in profile.indexes
            ]
        )
    return profile


def _answers_is_legal(subject: Subject) -> bool:
    """An env may have a method of that name for its own use."""
    if (depth := find_constraint(playing_layers(subject.env))) is None:
        return False
    twin = clone(subject.env, 0)
    actions = ActionParts(twin.action_space if subject.gym else twin.action_space(twin.agent_selection))
    try:
        constraint_in(playing_layers(twin), depth)(actions.action(actions.draw(np.random.default_rng(0))))
    except Exception as error:
        warnings.warn(
            f"{subject.name}.is_legal is not used, because it raised {error!r} for an action", stacklevel=2
        )
        return False
    return True


def _run_trials(subject: Subject, profile: Profile, observation: Any, info: Any, exact: bool) -> Profile:
    env, name = subject.env, subject.name
    # The trials clone a stand-in, so that a table that turns out not to be constant is not the real env's.
    stand_in = Cloner(env, share_tables=False, exact=exact).fork(np.random.default_rng(0)).env
    before = state_key(env), state_key(stand_in, thorough=True)
    cloner = Cloner(stand_in, exact=exact)
    watch = _Watcher(profile, subject.inner)
    times, clone_times, lengths = list[float](), list[float](), list[int]()
    if subject.gym:
        with sparing_globals(env):
            _study_action_wrappers(clone(stand_in, 0), profile)
        # A new episode shows its first mask, which the real one may not. But planning needs no reset to work.
        with contextlib.suppress(Exception), sparing_globals(env):
            fresh = clone(stand_in, 0)
            walker = walk(fresh, profile, *reset_env(fresh, seed=0))
            watch(walker)
            play_trial(walker, require_some(walker.mask()), 0, _STEPS, watch, times)
            if not (exact or _is_slow(times)):
                refuse_redeals_of_what_is_shown(stand_in, profile)
                cloner = Cloner(stand_in)
    with sparing_globals(env) as moved, held_warnings():
        _, first = legal_mask(profile, clone(stand_in, 0), observation, info)
        differ = profile.draws = profile.hides_draws = False
        for trial in range(_TRIALS):
            began = time.perf_counter()
            given = [np.random.default_rng(trial) for _ in range(2)]
            walkers = [walk(cloner.fork(generator).env, profile) for generator in given]
            clone_times.append((time.perf_counter() - began) / 2)
            one, other = (play_trial(walker, first, trial, _STEPS, watch, times) for walker in walkers)
            profile.hides_draws |= bool(cloner.restorer) or has_other_generators(walkers[0].env, given[0])
            profile.hides_draws |= given[0].bit_generator.seed_seq.n_children_spawned > 0  # type: ignore[attr-defined]
            unused = np.random.default_rng(trial).bit_generator.state
            profile.draws |= profile.hides_draws or given[0].bit_generator.state != unused
            if _is_slow(times):
                differ |= one[: len(other)] != other[: len(one)]
                break
            differ, lengths = differ or one != other, [*lengths, len(one)]
        if (sources := " or ".join(moved())) and (differ or is_alone()):  # Or another thread may have drawn.
            raise CloneError(
                f"{name} draws from a global generator ({sources}), which a clone cannot replace"
            )
    reach = Reach([env], STEPPING)
    profile.outside_chance, profile.is_users = reach.has_chance, bool(reach.classes)
    profile.clone_seconds, profile.step_seconds = min(clone_times), float(np.median(times))
    profile.steps_seen = float(np.mean(lengths or [_STEPS]))
    if (state_key(env), state_key(stand_in, thorough=True)) != before:
        raise CloneError(
            f"playing a clone of {name} changed the original, so the two share some state "
            "(if it is a table taken to be constant, set env.unwrapped.constant_attributes = ())"
        )
    if differ:
        raise CloneError(
            f"two clones of {name} with equal rng differ: it has chance or state that is not copied"
        )
    return profile
