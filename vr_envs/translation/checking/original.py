"""The user's env in Python, behind the requests that its translation answers, and on the same draws."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.cloning.stepping.constraints import Constraint, constraint_in
from vr_envs.cloning.stepping.protocol import VARIATE, read_finite, read_step
from vr_envs.core.frame import GAME_OVER, TIMED_OUT, Floats
from vr_envs.spaces.actions import ActionParts, joined_mask, numbers_of, reported_mask
from vr_envs.support.checks import InputError
from vr_envs.translation.checking.same_draws import SameDraws, also_outside
from vr_envs.translation.machine import State
from vr_envs.translation.runtime import draws, serving
from vr_envs.translation.runtime.serving import ENDING, HEADER, LUCK, REWARD, VISIBLE


def seed_of(move: Floats) -> int:
    return int(move[serving.SEED_HIGH]) << 32 | int(move[serving.SEED_LOW])


def move_of(seed: int, numbers: Floats) -> Floats:
    return np.array([seed >> 32, seed & 0xFFFFFFFF, 0.0, *numbers])


class Original:
    """A copy that `copy(generator)` makes. It has the `chance`, `out` and `numbers` of a state `like` it."""

    info: Any = None

    def __init__(self, copy: Callable[[Any], Any], like: State, chance: Any, parts: ActionParts) -> None:
        self.chance, self.out, self.numbers, self._parts = chance.copy(), like.out.copy(), like.numbers, parts
        self._generator = SameDraws(self.chance, like.built.unit.places)
        self._unit, self._outside, self._told = (
            like.built.unit,
            like.built.unit.samples.outside,
            like.built.unit.samples.told,
        )
        self.env, self.out[ENDING] = copy(self._generator), 0
        constrained = like.built.module.HAS_CONSTRAINT
        self._constraint: Constraint | None = constraint_in([self.env], 0) if constrained else None
        self._functions = _linked(constrained)

    def act(self, buffers: Any, mask: Any, request: int, argument: int) -> int:
        return int(self._functions["act"](buffers, self, mask, request, argument))

    def look(self, buffers: Any, mask: Any) -> None:
        self._functions["look"](buffers, self, mask)

    def play(self, move: Floats) -> None:
        """Play a move from a state's log."""
        self._functions["take_step"](self, move[serving.MOVE_HEADER :], seed_of(move))

    def is_legal(self, numbers: Floats) -> bool:
        return self._constraint is None or self._constraint(self._parts.action(numbers))

    def _step_outside(self, action: Any) -> Any:
        with also_outside(self._generator, self._unit):
            return self.env.step(action)

    def step(self, numbers: Floats) -> None:
        env, out = self.env, self.out
        self._generator.reseed(int(self.chance[draws.SEED]) + int(self.chance[draws.COUNTS :].sum()))
        action = self._parts.action(numbers)
        if self._outside or self._unit.outside or self._unit.families:
            result = self._outside.call(
                np.random.Generator(self._generator.bit_generator), self._step_outside, action
            )
        else:
            result = env.step(action)
        observation, reward, terminated, truncated, info = read_step(result)
        out[REWARD], out[VISIBLE], self.info = read_finite("reward", reward), 1, info
        out[LUCK] = read_finite(VARIATE, info.get(VARIATE, 0.0)) if VARIATE in self._told else 0.0
        out[ENDING] = GAME_OVER if terminated else TIMED_OUT if truncated else 0
        _write(out[HEADER : HEADER + self.numbers], numbers_of(env.observation_space, observation))
        if len(mask := out[HEADER + self.numbers :]) and not out[ENDING]:
            own = getattr(env, "action_masks", None)
            masks = [
                one
                for one in (reported_mask(observation, info), own() if callable(own) else own)
                if one is not None
            ]
            masks = [joined_mask(env.action_space, one) for one in masks] or [np.ones(len(mask))]
            _write(mask, np.min([one for one in masks if len(one) == len(masks[-1])], axis=0))


def _write(out: Floats, numbers: Any) -> None:
    if len(numbers) != len(out):
        raise InputError("the env gave an observation or a mask of another size than its space")
    out[:] = numbers


@functools.cache
def _linked(constrained: bool) -> dict[str, Any]:
    own = {"step": Original.step, "is_legal": Original.is_legal, "masks": lambda state: None}
    return serving.link(own | {"HAS_CONSTRAINT": constrained}, compiles=False)
