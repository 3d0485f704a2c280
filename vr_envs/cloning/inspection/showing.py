"""Gymnasium cannot be asked what its player sees. This finds the attributes that observations always show."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vr_envs.cloning import redealing
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.inspection.traces import random_steps
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.steppers import stepper_for
from vr_envs.core.frame import GAME_OVER

_EPISODES, _STEPS = 24, 4  # A secret coin matches a visible one in so many episodes once in 16 million.
_MOST_NUMBERS = 512  # So many are read of each array.


def numbers_in(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping | tuple | list):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from numbers_in(part)
    elif (
        isinstance(value, int | float | np.generic | np.ndarray)
        and (array := np.asarray(value)).dtype.kind in "biuf"
    ):
        yield from array.ravel()[:: array.size // _MOST_NUMBERS + 1].tolist()


def _attributes(env: Any) -> dict[str, list[float]]:
    own = vars(layers(env)[-1]).items()
    return {name: list(numbers_in(value)) for name, value in own if not isinstance(value, Mapping)}


def _is_shown(values: list[list[float]], seen: list[list[float]]) -> bool:
    """Whether it varies, and each of its numbers is always one and the same number of the observation."""
    if (
        len(set(map(len, values))) > 1
        or len(set(map(len, seen))) > 1
        or values.count(values[0]) == len(values)
    ):
        return False
    columns = {column.tobytes() for column in np.array(seen, np.float32).T}
    return all(column.tobytes() in columns for column in np.array(values, np.float32).T)


def refuse_redeals_of_what_is_shown(env: Any, conventions: Conventions) -> None:
    cloner = Cloner(env)
    own = [redeal for redeal in cloner.redeals if not redeal.shipped and redeal.layer is layers(env)[-1]]
    if not own:
        return
    held, seen, changed, rng = [], [], set(), np.random.default_rng(0)
    for episode in range(_EPISODES):
        twin = cloner.fork(np.random.default_rng(episode)).env
        stepper = stepper_for(twin, conventions, *reset_env(twin, seed=episode))
        states = itertools.chain([0.0], random_steps(stepper, episode))
        for step, _ in zip(range(_STEPS), states, strict=False):
            if stepper.mover == GAME_OVER:
                break
            held.append(_attributes(twin))
            seen.append(list(numbers_in(stepper.observation)))
            if step == episode % _STEPS or step == 0:
                dealt = _attributes(Cloner(twin).fork(rng).env)
                changed |= {name for name, value in held[-1].items() if dealt.get(name) != value}
    for name in sorted(changed):
        if _is_shown([one.get(name, []) for one in held], seen):
            redealing.refuse(own[0].layer, own[0].function, f"it changed {name!r}, which the mover sees")
            return
