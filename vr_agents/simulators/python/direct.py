"""Steps an ordinary Gymnasium env with as little Python around it as can be.

It gives the answers that a `GymStepper` would.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_agents.players import arguments_of
from vr_agents.simulators.protocol import AT_ROOT, NONE, SCRATCH
from vr_agents.simulators.python.dice import Dice
from vr_agents.simulators.python.hosted import Requests
from vr_agents.simulators.python.hosted_operations import TIMED_OUT, Host
from vr_agents.simulators.python.policies import checked_choice
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import quick_key_of
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.stepping import gymnasium_wrappers
from vr_envs.cloning.stepping.constraints import constraint_in
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers, playing_layers
from vr_envs.cloning.stepping.protocol import (
    NUMBERS,
    VARIATE,
    Counted,
    fresh_variate,
    read_finite,
    read_step,
    retire_variate,
)
from vr_envs.cloning.stepping.steppers import Stepper, combine_masks
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Observation
from vr_envs.spaces.actions import NOT_MAPPINGS, reported_mask


def suits(spec: EnvSpec) -> bool:
    conventions = spec.conventions
    plain = not (
        conventions.translates
        or conventions.mask_hider
        or conventions.flattened is not None
        or spec.hides_draws
    )
    listed_by_asking = conventions.constraint_depth is not None and not conventions.in_parts
    return conventions.gym and plain and not listed_by_asking


class DirectStepper:
    """It serves one decision, or with `move_to` each of a real episode's."""

    def __init__(self, conventions: Conventions, view: EnvView, cloner: Cloner, dice: Dice) -> None:
        self._conventions, self._dice, self.view = conventions, dice, view
        stack, depth = playing_layers(view.env), conventions.mask_depth
        # The search keeps the time limit itself, and so wrappers that only watch need no copy.
        bare = all(map(gymnasium_wrappers.only_watches, stack[:-1]))
        self._bare = bare = bare and all(redeal.layer is view.inner for redeal in cloner.redeals)
        self._cloner = Cloner(view.inner) if bare and len(stack) > 1 else cloner
        self._mask_depth = None if depth is None else 0 if bare else depth
        self._copy = self._cloner.copier()

    def move_to(self, env: Any) -> None:
        self._copy = self._cloner.later_copier(env.unwrapped if self._bare else env)

    def requests(
        self,
        host: Host,
        gains: Any,
        write: Callable[[Any, Observation], None],
        count: Callable[[], None],
        root: Callable[[], Stepper],
        opening: Callable[[], tuple[Any, Any]],
        policy: Any,
    ) -> Requests:
        """`opening` gives a new copy's observation and info.

        `policy` is a user's function of the observation and perhaps the mask, or None.
        """
        conventions, depth, inner = self._conventions, self._mask_depth, self.view.inner
        actions, generators, rows = conventions.indexes[0], self._dice.generators, host.actions
        single, shape, marks = (
            isinstance(actions.space, spaces.Discrete),
            host.mask.shape,
            host.mask.data.cast("B"),
        )
        start = int(actions.space.start) if single and not conventions.in_parts else None
        masked = conventions.has_masks or not conventions.in_parts
        takes_mask = policy is not None and len(arguments_of(policy) or ()) > 1
        everything, has_variate = conventions.everything[0].tobytes(), conventions.offers_variate
        kept_infos = [
            name for name, kept in vars(inner).items() if isinstance(kept, dict) and VARIATE in kept
        ]
        features = host.features
        env: Any = None
        observation: Any = None
        info: Any = None
        play: Any = None
        masker: Any = None

        def restart(mirrored: int) -> int:
            nonlocal env, play, masker, observation, info
            count()
            env, (observation, info) = self._copy(generators[mirrored]), opening()
            play, masker = env.step, env if not depth else layers(env)[depth]
            for name in kept_infos:
                retire_variate(vars(env.unwrapped).get(name))
            return 0

        def step(index: int) -> int:
            nonlocal observation, info
            result = play(
                actions.action(rows[index] if len(rows) else index) if start is None else index + start
            )
            if type(result) is not tuple or len(result) != 5 or type(result[4]) is not dict:
                result = read_step(result)
            observation, reward, terminated, truncated, info = result
            gains[0] = reward = float(reward) if type(reward) in NUMBERS else read_finite("reward", reward)
            if reward - reward:  # It is not finite.
                read_finite("reward", reward)
            if has_variate:
                if type(luck := info.get(VARIATE)) in NUMBERS and not (luck := float(luck)) - luck:
                    gains[MAX_PLAYERS], info[VARIATE] = luck, Counted(luck)
                else:
                    gains[MAX_PLAYERS] = fresh_variate(info) or 0.0
                    retire_variate(info)
            if terminated or truncated:
                return GAME_OVER if terminated else TIMED_OUT
            if not masked:
                return 0
            mask = info.get("action_mask")
            if mask is None and type(observation) not in NOT_MAPPINGS:
                mask = reported_mask(observation, None)
            if depth is not None:
                own = masker.action_masks
                mask = (own() if callable(own) else own) if mask is None else ...
            if mask is None:
                marks[:] = everything
            elif single and type(mask) is np.ndarray and mask.shape == shape and mask.itemsize == 1:
                marks[:] = mask.tobytes()
            elif mask is ...:
                marks[:] = self._both_masks(masker, observation, info)
            else:
                marks[:] = conventions.indexes[0].flatten_mask(mask).tobytes()
            return 0

        def key(_: int) -> int:
            return hash((0, quick_key_of(observation), marks.tobytes()))

        def show(_: int) -> int:
            write(observation, features)
            return 0

        def allows() -> bool:
            if (within := conventions.constraint_depth) is None:
                return True
            return constraint_in(layers(env), 0 if self._bare else within)(actions.action(rows[SCRATCH]))

        def is_legal(slot: int) -> int:
            return bool(root().is_legal(actions.action(rows[SCRATCH])) if slot == AT_ROOT else allows())  # type: ignore[misc]

        def choose(_: int) -> int:
            if observation is None:
                return NONE
            action = policy(observation, host.mask.copy()) if takes_mask else policy(observation)
            return checked_choice("rollout_policy", actions, action, host.mask, rows, allows)

        def take() -> tuple[Any, Any, Any]:
            return env, observation, info

        def put(state: tuple[Any, Any, Any]) -> None:
            nonlocal env, play, masker, observation, info
            env, observation, info = state
            play, masker = env.step, env if not depth else layers(env)[depth]

        own: Requests = {"restart": restart, "step": step, "key": key, "show": show, "is_legal": is_legal}
        own |= {"take": take, "put": put}
        return own if policy is None else own | {"choose": choose}

    def _both_masks(self, masker: Any, observation: Any, info: Any) -> bytes:
        own, flatten = masker.action_masks, self._conventions.indexes[0].flatten_mask
        return combine_masks(
            flatten(reported_mask(observation, info)), flatten(own() if callable(own) else own)
        ).tobytes()
