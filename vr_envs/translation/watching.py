"""Plays copies of an env in Python, to see its attributes' types and to check its translation."""

import copy
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.stepping.constraints import constraint_in, find_constraint
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.protocol import read_step, reset_env
from vr_envs.spaces.actions import ActionParts, index_actions, reported_mask
from vr_envs.translation.refusal import Line, NotCompilable

_EPISODES, _FEWEST_EPISODES, _STEPS, _MOST_SECONDS = 24, 6, 1500, 5.0
_LONGEST, _LARGE_BYTES, _MOST_MEGABYTES = 250, 2**20, 32


class Moment(NamedTuple):
    """A copy of the env that nothing else holds, as it stood before `action`. That is None at the end."""

    env: Any
    observation: Any
    info: Any
    action: Any


def copy_of(env: Any, generator: np.random.Generator | None = None) -> Any:
    return Cloner(env, use_hook=False, lends=False).fork(generator or np.random.default_rng(0)).env


def with_own_chance(env: Any, seed: int, function: Callable[..., Any], *given: Any) -> Any:
    """Meanwhile any generators outside the env are seeded, and afterwards they are as they were."""
    outside = Cloner(env, use_hook=False).outside
    return (outside.of_resets or outside).call(np.random.default_rng([seed, 1]), function, *given)


def mask_of(env: Any, observation: Any, info: Any) -> Any:
    own = getattr(env, "action_masks", None)
    return reported_mask(observation, info) if own is None else own() if callable(own) else own


def lines_run(play: Callable[[], Any]) -> set[Line]:
    found = set[Line]()

    def note(frame: Any, event: str, _: Any) -> Any:
        found.add(Line(frame.f_code.co_filename, frame.f_lineno))
        return note

    earlier = sys.gettrace()
    sys.settrace(note)
    try:
        play()
    finally:
        sys.settrace(earlier)
    return found


def lines_of_steps(moments: list[Moment]) -> set[Line]:
    """The lines that run when each moment's action is taken again."""

    def play() -> None:
        if find_constraint([env]) is not None:
            constraint_in([env], 0)(copy.deepcopy(action))
        result = read_step(env.step(copy.deepcopy(action)))
        if not any(result[2:4]):
            mask_of(env, result[0], result[4])

    found = set[Line]()
    for seed, moment in enumerate(moments):
        if (action := moment.action) is not None:
            env = copy_of(moment.env, np.random.default_rng(seed))
            found |= with_own_chance(env, seed, lines_run, play)
    return found


def watch(env: Any) -> list[list[Moment]]:
    """Episodes of an unwrapped env, by policies that range from random ones to those that hold an action."""
    episodes, deadline = list[list[Moment]](), time.thread_time() + _MOST_SECONDS
    tables = dict[str, Any]()
    _copy_to_keep(env, tables)
    if (megabytes := sum(one.nbytes for one in tables.values()) >> 20) > _MOST_MEGABYTES:
        raise NotCompilable(
            f"Its arrays {', '.join(tables)} take {megabytes} MB. It is checked on many copies, so the limit "
            f"is {_MOST_MEGABYTES}: keep a table that never changes in the class or the module."
        )
    while len(episodes) < _FEWEST_EPISODES or (
        len(episodes) < _EPISODES and sum(map(len, episodes)) < _STEPS and time.thread_time() < deadline
    ):
        episode = _episode(copy_of(env), len(episodes), deadline, tables)
        episodes.append(with_own_chance(env, len(episodes), list, episode))
    return episodes


def _copy_to_keep(env: Any, tables: dict[str, Any]) -> Any:
    """Moments share a large array for as long as it is unchanged, or its copies would fill the memory."""
    for layer in layers(twin := copy_of(env)):
        for name, value in vars(layer).items():
            if type(value) is np.ndarray and value.nbytes > _LARGE_BYTES:
                known = tables.get(name, value)
                same = known.dtype == value.dtype and np.array_equal(known, value)
                vars(layer)[name] = tables[name] = known if same else value
    return twin


def _episode(env: Any, seed: int, deadline: float, tables: dict[str, Any]) -> Iterator[Moment]:
    rng, (observation, info) = np.random.default_rng(seed), copy.deepcopy(reset_env(env, seed=seed))
    actions, parts, action = index_actions(env.action_space), ActionParts(env.action_space), None
    is_legal = None if find_constraint([env]) is None else constraint_in([env], 0)
    holding = (0.0, 0.9, 0.5, 1.0)[seed % 4]
    for step in range(_LONGEST):
        mask = mask_of(env, observation, info)
        free = mask is None and is_legal is None
        if action is None or not free or rng.random() >= holding:
            if isinstance(actions, ActionParts) or is_legal:
                numbers = parts.draw(rng, mask, is_legal)
                if free and holding and parts.bounded and rng.random() < 0.5:
                    numbers = np.where(rng.random(len(numbers)) < 0.5, parts.lows, parts.highs)
                action = parts.action(numbers)
            elif mask is not None and not np.any(actions.flatten_mask(mask)):
                break
            else:
                action = actions.action(actions.draw(rng, mask))
        yield Moment(_copy_to_keep(env, tables), observation, info, action)
        observation, _, terminated, truncated, info = read_step(env.step(copy.deepcopy(action)))
        observation, info = copy.deepcopy((observation, info))
        if terminated or truncated or (step > 20 and time.thread_time() > deadline):
            break
    yield Moment(_copy_to_keep(env, tables), observation, info, None)
