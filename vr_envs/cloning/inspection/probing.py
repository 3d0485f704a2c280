"""Finds an env's `EnvSpec`. Unless its engine declares that, a few short traces of its clones show it."""

import contextlib
import dataclasses
import inspect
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
from vr_envs.cloning.copying.lending import FRESH
from vr_envs.cloning.copying.outside import STEPPING, Reach, sparing_globals
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.inspection.showing import refuse_redeals_of_what_is_shown
from vr_envs.cloning.inspection.spec import EnvSpec, spec_of_game, spec_of_position
from vr_envs.cloning.inspection.traces import STEPS, Tracer
from vr_envs.cloning.stepping.constraints import constraint_in, find_constraint
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers, playing_layers
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.steppers import Stepper, require_some, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import VARIATES, Mask
from vr_envs.spaces.actions import MOST_ACTIONS, ActionParts, JointMaskError, reported_mask
from vr_envs.spaces.observations import count_measurements
from vr_envs.support.checks import InputError, NotRunningError
from vr_envs.support.process import held_warnings, is_alone

_TRIALS = 3

# Gymnasium has no way to ask for the current observation or `info`. Methods and attributes with such
# names are tried, and trusted if they match what `reset` and `step` return all through the trials.
_MASK_NAMES = re.compile(r"_*(get_)?((\w*_)?masks?|info|obs|observation)")
_OBSERVATION_NAMES = re.compile(r"_*(get_)?(obs|observation|state|s)")


def read_observation(conventions: Conventions, env: Any) -> Any:
    """A Gymnasium env's current observation, or None if it cannot be read."""
    if conventions.observation_attribute is None:
        return None
    return _read_observation(clone(env, 0), conventions.observation_attribute)


def legal_mask(
    conventions: Conventions, env: Any, observation: Any = None, info: Any = None
) -> tuple[Stepper, Mask]:
    """Who is to move in `env`, and the legal actions."""
    stepper = stepper_for(env, conventions, observation, info)
    raw = stepper.reported()
    if raw is None:
        raw = adapter_for(inner := layers(env)[-1]).action_mask(inner)
    if raw is None and conventions.mask_attribute is not None:
        raw = _read_mask(clone(env, 0), conventions.mask_attribute)
    if (
        raw is None
        and conventions.mask_hider
        and conventions.mask_depth is None
        and not conventions.reports_masks
    ):
        raise InputError(
            f"{conventions.mask_hider} hides the action mask that is in this env's observations: give "
            'the env action_masks(), or report the mask in info["action_mask"]'
        )
    if raw is None and conventions.reports_masks and conventions.mask_depth is None:
        if conventions.in_parts:
            raise InputError(
                "this env shows its action mask only in what step() returns: pass act(env, observation, info)"
            )
        warnings.warn(
            "this env shows its action mask only in what step() returns, so every action that does not "
            "raise counts as legal; pass act(env, observation, info), or give the env action_masks()",
            stacklevel=2,
        )
        return stepper, require_some(_accepted_actions(Cloner(env), conventions))
    stepper.known_mask = require_some(stepper.mask(raw))
    return stepper, stepper.known_mask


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


def _accepted_actions(cloner: Cloner, conventions: Conventions) -> Mask:
    mask = np.zeros(conventions.most_actions, np.int8)
    for index in range(len(mask)):
        with contextlib.suppress(Exception):
            stepper_for(cloner.fork(np.random.default_rng(0)).env, conventions).step(index)
            mask[index] = 1
    return mask


def _study_action_wrappers(env: Any, conventions: Conventions) -> None:
    """Masks go through action wrappers that draw no chance, and answer alike each time."""
    if conventions.in_parts or not any(isinstance(layer, gymnasium.ActionWrapper) for layer in layers(env)):
        return
    conventions.translates = True
    stepper, chance, state = stepper_for(env, conventions), generator_marks(env), state_key(env)
    try:
        first, *others = (stepper.inner_actions() for _ in range(8))
    except InputError:  # They lead to continuous actions, which have no mask.
        first = None
    steady = first and min(first[1]) >= 0 and all(other and other[1] == first[1] for other in others)
    conventions.translates = bool(steady) and generator_marks(env) == chance
    if conventions.translates and state_key(env) != state:
        depths = range(-1, len(playing_layers(env)) + 1)
        conventions.translations = {depth: stepper.inner_actions(depth) for depth in depths}


def _starting_with(first: Mask, env: Any, conventions: Conventions) -> Stepper:
    """A clone does not know the observation and `info` in which its mask may have come."""
    stepper = stepper_for(env, conventions)
    stepper.known_mask = first
    return stepper


def repeats_exactly(cloner: Cloner, conventions: Conventions, action: int, times: int) -> bool:
    """Whether clones with one generator always do the same, when they play on from `action` alike."""
    first = (np.arange(conventions.most_actions) == action).view(np.int8)
    twins = (cloner.fork(np.random.default_rng(0)).env for _ in range(times))
    seen = [Tracer().trace(_starting_with(first, twin, conventions), 0) for twin in twins]
    shortest = min(map(len, seen))
    return len({plain_bytes(one[:shortest]) for one in seen}) == 1


class _Watcher:
    """Fills in an env's conventions from the states of its traces."""

    def __init__(self, conventions: Conventions, base: Any) -> None:
        self.conventions = conventions
        names = sorted(dir(base)) if conventions.gym else []
        self.masks = [name for name in names if _MASK_NAMES.fullmatch(name)]
        self.observations = [name for name in names if _OBSERVATION_NAMES.fullmatch(name)]

    def __call__(self, stepper: Stepper) -> None:
        mask = stepper.reported()
        self.masks = [name for name in self.masks if self._gives(_read_mask, stepper.env, name, mask)]
        self.observations = [
            name
            for name in self.observations
            if self._gives(_read_observation, stepper.env, name, stepper.observation)
        ]
        self.conventions.reports_masks |= mask is not None
        self.conventions.mask_attribute = next(iter(self.masks), None)
        self.conventions.observation_attribute = next(iter(self.observations), None)

    @staticmethod
    def _gives(read: Callable[[Any, str], Any], env: Any, name: str, expected: Any) -> bool:
        try:
            return expected is not None and plain_bytes(read(env, name)) == plain_bytes(expected)
        except Exception:  # It is only a guess at someone else's method.
            return False


def inspect_env(view: EnvView, observation: Any, info: Any, most_listed: float = MOST_ACTIONS) -> EnvSpec:
    """Nothing is played where the env's engine declares it all."""
    if view.match:
        declared = spec_of_game(view.match)
    elif position := view.position:
        declared = spec_of_position(position)
    else:
        return probe(view, observation, info, most_listed=most_listed)
    return dataclasses.replace(declared, conventions=Conventions(view, most_listed))


def probe(
    view: EnvView,
    observation: Any = None,
    info: Any = None,
    exact: bool = False,
    most_listed: float = MOST_ACTIONS,
) -> EnvSpec:
    """What an env's clones show of it. It raises if they cannot be trusted, and leaves the env alone."""
    view.require_running()
    base = view.inner
    try:
        conventions = Conventions(view, most_listed, _answers_is_legal(view))
        try:
            found = _run_trials(view, conventions, observation, info, exact)
        except JointMaskError:
            found = _run_trials(
                view, conventions := Conventions(view, constrained=False), observation, info, exact
            )
    except AttributeError as error:
        if view.env is base and getattr(base, "_np_random", 0) is None and type(error.obj) is type(base):
            raise NotRunningError(
                f"{error}; if the env has not been reset, call env.reset() first"
            ) from error
        raise
    if conventions.in_parts and not conventions.has_masks:
        conventions.use_indexes(
            [
                ActionParts(one.space, masked=False) if isinstance(one, ActionParts) else one
                for one in conventions.indexes
            ]
        )
    return _spec_of(view, conventions, found)


def _spec_of(view: EnvView, conventions: Conventions, found: dict[str, Any]) -> EnvSpec:
    """`found` has what the trials showed. A compiled game inside knows more of its own chance."""
    players, counts = len(conventions.agents), set(map(count_measurements, view.observation_spaces))
    parts = max(len(one.lows) if isinstance(one, ActionParts) else 0 for one in conventions.indexes)
    draws = found.pop("draws") or conventions.simultaneous
    if view.game_inside:
        known = spec_of_game(view.game_inside)
    else:
        known = EnvSpec(view.name, players, 0, hidden=players > 1, draws=draws, always_ends=bool(view.engine))
    if conventions.offers_variate:  # Around one of our games, a wrapper's takes the place of the game's own.
        found |= {"control_variates": dict.fromkeys(VARIATES, 0.0), "variate_helps": True}
    return dataclasses.replace(
        known,
        players=players,
        actions=conventions.most_actions,
        features=counts.pop() if len(counts) == 1 else 0,
        parts=parts,
        constrained=bool(parts) and conventions.constraint_depth is not None,
        calls_python=True,
        conventions=conventions,
        tried=True,
        **found,
    )


def _answers_is_legal(view: EnvView) -> bool:
    """An env may have a method of that name for its own use."""
    if (depth := find_constraint(playing_layers(view.env))) is None:
        return False
    twin = clone(view.env, 0)
    actions = ActionParts(twin.action_space if view.gym else twin.action_space(twin.agent_selection))
    try:
        constraint_in(playing_layers(twin), depth)(actions.action(actions.draw(np.random.default_rng(0))))
    except Exception as error:
        warnings.warn(
            f"{view.name}.is_legal is not used, because it raised {error!r} for an action", stacklevel=2
        )
        return False
    return True


def _run_trials(
    view: EnvView, conventions: Conventions, observation: Any, info: Any, exact: bool
) -> dict[str, Any]:
    """Fill in the `conventions`, and return the fields of an `EnvSpec` that trials show."""
    env, name = view.env, view.name
    Cloner(env, exact=exact).read_code_again()
    # The trials clone a stand-in, so that a table that turns out not to be constant is not the real env's.
    stand_in = Cloner(env, share_tables=False, exact=exact).fork(np.random.default_rng(0)).env
    before = state_key(env), state_key(stand_in, thorough=True)
    cloner, tracer = Cloner(stand_in, exact=exact), Tracer(watch := _Watcher(conventions, view.inner))
    clone_times, lengths = list[float](), list[int]()
    if view.gym:
        with sparing_globals(env):
            _study_action_wrappers(clone(stand_in, 0), conventions)
        # A new episode shows its first mask, which the real one may not. But planning needs no reset to work.
        with contextlib.suppress(Exception), sparing_globals(env):
            fresh = clone(stand_in, 0)
            watch(stepper := stepper_for(fresh, conventions, *reset_env(fresh, seed=0)))
            tracer.trace(stepper, 0)
            if not (exact or tracer.is_slow):
                refuse_redeals_of_what_is_shown(stand_in, conventions)
                cloner = Cloner(stand_in)
    with sparing_globals(env) as moved, held_warnings():
        _, first = legal_mask(conventions, clone(stand_in, 0), observation, info)
        differ = draws = hides_draws = False
        for trial in range(_TRIALS):
            began = time.perf_counter()
            given = [np.random.default_rng(trial) for _ in range(2)]
            twins = [_starting_with(first, cloner.fork(generator).env, conventions) for generator in given]
            clone_times.append((time.perf_counter() - began) / 2)
            one, other = (tracer.trace(twin, trial) for twin in twins)
            hides_draws |= bool(cloner.restorer) or has_other_generators(twins[0].env, given[0])
            hides_draws |= given[0].bit_generator.seed_seq.n_children_spawned > 0  # type: ignore[attr-defined]
            draws |= (
                hides_draws
                or given[0].bit_generator.state != np.random.default_rng(trial).bit_generator.state
            )
            if tracer.is_slow:
                differ |= one[: len(other)] != other[: len(one)]
                break
            differ, lengths = differ or one != other, [*lengths, len(one)]
        # A library may draw for the env. But beside other threads, it may be those that drew.
        unforeseen = {*moved(), *[FRESH] * differ} - cloner.outside.names if differ or is_alone() else set()
    if unforeseen:
        cloner.outside.names |= unforeseen
        Cloner(env, exact=exact).outside.names |= unforeseen
        return _run_trials(view, conventions, observation, info, exact)
    if (state_key(env), state_key(stand_in, thorough=True)) != before:
        raise CloneError(
            f"playing a clone of {name} changed the original, so the two share some state "
            "(if it is a table taken to be constant, set env.unwrapped.constant_attributes = ())"
        )
    reach = Reach([env], STEPPING)
    if differ:
        cause = f"two clones of {name} with equal rng differ"
        for (module, called), where in reach.uses_of_chance.items():
            if not (module.startswith(("numpy", "torch")) or (module == "random" and called.islower())):
                raise CloneError(
                    f"{cause}: {called} in {where} makes chance that no clone can replace",
                    "Give it a seed that is drawn from self.np_random, or draw from that itself",
                )
        raise CloneError(
            f"{cause}: it has chance or state that is not copied",
            "Give the env all that step() changes as its own attributes, and not as globals or a class's; "
            "and draw all chance from self.np_random",
        )
    return {
        "draws": draws,
        "hides_draws": hides_draws,
        "outside_chance": reach.makes_generators,
        "has_users_code": bool(reach.classes),
        "approximate": cloner.approximate,
        "clone_seconds": min(clone_times),
        "step_seconds": float(np.median(tracer.seconds)),
        "steps_seen": float(np.mean(lengths or [STEPS])),
    }
