"""Steps a Gymnasium or PettingZoo AEC env through one interface, by action index."""

import hashlib
import math
import pickle
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from vr_envs.core import known_envs
from vr_envs.core.actions import ActionIndex, reported_mask
from vr_envs.core.checks import InputError, NotRunningError
from vr_envs.core.frame import GAME_OVER, Mask
from vr_envs.core.hosting import MatchHost
from vr_envs.core.layers import layers, makes_masks, steps_left


def plain_bytes(value: Any) -> bytes:
    """Equal for equal observations of any type, in every process."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.tobytes()
    if isinstance(value, int | float | str | bytes | np.generic | None):
        return repr(value.item() if isinstance(value, np.generic) else value).encode()
    if isinstance(value, Mapping):
        return plain_bytes(sorted([plain_bytes(key), plain_bytes(item)] for key, item in value.items()))
    if isinstance(value, set | frozenset):
        return plain_bytes(sorted(map(plain_bytes, value)))
    if isinstance(value, tuple | list | np.ndarray):
        return b"(" + b",".join(map(plain_bytes, value)) + b")"
    if hasattr(value, "__array__"):
        return plain_bytes(np.asarray(value))
    if hasattr(value, "__dict__"):
        return plain_bytes(vars(value))
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return b""


def key_of(value: Any) -> int:
    """A signed 64-bit hash of an observation."""
    return int.from_bytes(hashlib.blake2b(plain_bytes(value), digest_size=8).digest(), "little", signed=True)


class Layout:
    """What does not change as an env is played: its players, their actions, and where masks come from.

    Attributes:
        inner_actions: where action wrappers lie outside the mask's source, the index that each action has
            there. `probing.py` fills it in.
        offers_variate: whether a step has shown `info["control_variate"]`.
    """

    def __init__(self, env: Any) -> None:
        stack = layers(env)
        self.agents = [None] if isinstance(env, gymnasium.Env) else list(env.possible_agents)
        action_spaces = (
            [env.action_space] if isinstance(env, gymnasium.Env) else map(env.action_space, self.agents)
        )
        self.indexes = [ActionIndex(space) for space in action_spaces]
        self.most_actions = max(index.count for index in self.indexes)
        self.everything = [np.ones(index.count, np.int8) for index in self.indexes]
        owners = list(map(makes_masks, stack))
        if isinstance(stack[-1], MatchHost) and not isinstance(env, gymnasium.Env):
            owners[-1] = False  # A wrapper may change the mask in the observation.
        self.has_mask_method = any(owners)
        self.inner_actions: NDArray[np.int64] | None = None
        self.inner_index: ActionIndex | None = None
        self.offers_variate = False

    def outer_index(self, inner: int, mask: Mask) -> int:
        """The action that reaches the env as `inner`. If the wrappers have none, the last legal one."""
        options = (
            [inner] if self.inner_actions is None else np.flatnonzero(self.inner_actions == inner).tolist()
        )
        return next(
            (index for index in options if index < len(mask) and mask[index]), int(mask.nonzero()[0][-1])
        )


class Walker(ABC):
    """One episode under way.

    Attributes:
        mover: the index of the player to move, or `GAME_OVER`.
        rewards, luck: each player's, from the last step. Luck is `info["control_variate"]`, or 0.
    """

    observation: Any
    info: Any

    def __init__(self, env: Any, layout: Layout) -> None:
        self.env = env
        self.layout = layout
        self.mover = 0
        self.rewards = [0.0] * len(layout.agents)
        self.luck = [0.0] * len(layout.agents)
        self._mask_owner = next(filter(makes_masks, layers(env))) if layout.has_mask_method else None

    @abstractmethod
    def step(self, index: int) -> None:
        """Play the mover's action with this index."""

    def _read_luck(self, info: Mapping[str, Any]) -> float:
        if "control_variate" not in info:
            return 0.0
        self.layout.offers_variate = True
        return _finite("control_variate", info["control_variate"])

    def raw_mask(self) -> Any:
        if self._mask_owner is not None:
            return self._mask_owner.action_masks()
        return reported_mask(self.observation, self.info)

    def mask(self, raw: Any = None) -> Mask:
        layout = self.layout
        raw = self.raw_mask() if raw is None else raw
        if raw is None:
            return layout.everything[self.mover]
        if layout.inner_index is not None:
            return layout.inner_index.flatten_mask(raw)[layout.inner_actions]
        return layout.indexes[self.mover].flatten_mask(raw)

    def legal(self) -> NDArray[np.intp]:
        return require_some(self.mask()).nonzero()[0]

    def key(self) -> int:
        return key_of((self.mover, self.observation, self.mask()))


def require_some(mask: Mask) -> Mask:
    if not np.count_nonzero(mask):
        raise InputError("the env's action mask allows no action, but its episode has not ended")
    return mask


def _finite(name: str, value: Any) -> float:
    number = float(value)
    if not math.isfinite(number):
        raise InputError(f"the env gave a {name} of {value!r}; it must be finite")
    return number


class GymWalker(Walker):
    def __init__(self, env: Any, layout: Layout, observation: Any = None, info: Any = None) -> None:
        super().__init__(env, layout)
        self.observation, self.info = observation, info
        self._action = layout.indexes[0].action

    def step(self, index: int) -> None:
        self.observation, reward, terminated, truncated, self.info = self.env.step(self._action(index))
        self.rewards[0] = _finite("reward", reward)
        self.luck[0] = self._read_luck(self.info)
        if terminated or truncated:
            self.mover = GAME_OVER


class AECWalker(Walker):
    def __init__(self, env: Any, layout: Layout) -> None:
        super().__init__(env, layout)
        self._find_mover()

    def step(self, index: int) -> None:
        env = self.env
        env.step(self.layout.indexes[self.mover].action(index))
        rewards, infos = env.rewards, env.infos
        for player, agent in enumerate(self.layout.agents):
            self.rewards[player] = _finite("reward", rewards.get(agent, 0.0))
            self.luck[player] = self._read_luck(infos.get(agent, {}))
        self._find_mover()

    def _find_mover(self) -> None:
        env = self.env
        while not all(env.terminations[agent] or env.truncations[agent] for agent in env.agents):
            agent = env.agent_selection
            if not (env.terminations[agent] or env.truncations[agent]):
                self.mover = self.layout.agents.index(agent)
                self.observation, _, _, _, self.info = env.last()
                return
            env.step(None)  # One player is out, and the others play on.
        self.mover = GAME_OVER


def walk(env: Any, layout: Layout, observation: Any = None, info: Any = None) -> Walker:
    return (
        GymWalker(env, layout, observation, info)
        if isinstance(env, gymnasium.Env)
        else AECWalker(env, layout)
    )


def require_running(env: Any) -> None:
    """Refuse an env that has not begun or has ended, as far as that can be told from outside."""
    stack = layers(env)
    if isinstance(stack[-1], MatchHost):
        stack[-1].match.require_running()
    if any(vars(layer).get("_has_reset") is False for layer in stack):
        raise NotRunningError("the env has not been reset: call env.reset() first")
    over = any(steps_left(layer) <= 0 for layer in stack)
    if not isinstance(env, gymnasium.Env):
        agent = getattr(env, "agent_selection", None)
        over = agent not in getattr(env, "agents", ()) or env.terminations[agent] or env.truncations[agent]
    elif not over:
        over = known_envs.has_ended(stack[-1])
    if over:
        raise NotRunningError("the episode is over: call env.reset() first")
