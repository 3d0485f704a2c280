"""Steps a Gymnasium or PettingZoo AEC env through one interface, by action index."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray
from pettingzoo.utils import BaseWrapper

from vr_envs.cloning.copying.contents import key_of, quick_key_of
from vr_envs.cloning.stepping.constraints import constraint_in
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import is_passive, playing_layers
from vr_envs.cloning.stepping.protocol import NUMBERS, fresh_variate, read_finite, retire_variate, step_env
from vr_envs.core.frame import GAME_OVER, Mask
from vr_envs.spaces.actions import (
    ActionIndex,
    ActionParts,
    allows,
    reported_mask,
)
from vr_envs.support.checks import NoLegalActionError

_OF_AGENTS = frozenset({"agents", "agent_selection", "terminations", "truncations", "rewards", "infos"})


class Stepper(ABC):
    """One episode under way.

    Attributes:
        mover: the index of the player to move, or `GAME_OVER`.
        rewards, luck: each player's, from the last step. Luck is `info["control_variate"]`, or 0.
        timed_out: whether a Gymnasium episode was truncated, and has not also terminated.
        known_mask: the mask since the last step, once it has been found. A caller who knows it may set it.
    """

    observation: Any
    info: Any
    timed_out = False
    known_mask: Mask | None = None

    def __init__(self, env: Any, conventions: Conventions) -> None:
        self.env = env
        self.conventions = conventions
        self.mover = 0
        self.rewards = [0.0] * len(conventions.agents)
        self.luck = [0.0] * len(conventions.agents)
        constrained = conventions.constraint_depth is not None
        looks_inside = (
            conventions.mask_depth is not None or conventions.translates or conventions.mask_observers
        )
        self._stack = playing_layers(env) if looks_inside or constrained else []
        self.is_legal = constraint_in(self._stack, conventions.constraint_depth or 0) if constrained else None

    @abstractmethod
    def step(self, index: Any) -> None:
        """Play the mover's action with this index."""

    def action(self, index: Any) -> Any:
        """Where actions are in parts, a whole number is the seed of a random legal one."""
        actions = self.conventions.indexes[self.mover]
        if self.conventions.in_parts and type(index) is not np.ndarray and isinstance(actions, ActionParts):
            index = self.draw(np.random.default_rng(index))
        return actions.action(index)

    def draw(self, rng: np.random.Generator) -> Any:
        """A random legal action, as `step` takes it."""
        if isinstance(actions := self.conventions.indexes[self.mover], ActionParts):
            return actions.draw(rng, self.mask(), self.is_legal)
        return int((legal := self.legal())[rng.integers(len(legal))])

    def allows(self, index: Any) -> bool:
        return allows(self.conventions.indexes[self.mover], index, self.mask(), self.is_legal)

    def _read_luck(self, info: Mapping[str, Any]) -> float:
        luck = fresh_variate(info)
        self.conventions.offers_variate |= luck is not None
        return luck or 0.0

    def reported(self) -> Any:
        """The mask in the latest `info` or observation, or None."""
        observation: Any = None if self.conventions.mask_hider else self.observation
        flattened = self.conventions.flattened
        if flattened is not None and np.shape(observation) == (gymnasium.spaces.flatdim(flattened),):
            observation = gymnasium.spaces.unflatten(flattened, observation)
        return reported_mask(observation, self.info)

    def mask(self, reported: Any = None) -> Mask:
        """The actions that `action_masks`, the reported mask and, if they are listed, `is_legal` allow."""
        if reported is None and self.known_mask is not None:
            return self.known_mask
        mask, actions = self._declared_mask(reported), self.conventions.indexes[self.mover]
        if not (self.is_legal and isinstance(actions, ActionIndex)):
            return mask
        if len(actions.sizes) == 1 and mask is not self.conventions.everything[self.mover]:
            return mask  # It has said all that `is_legal` could.
        asked = (on and self.is_legal(actions.action(at)) for at, on in enumerate(mask.tolist()))
        return np.fromiter(asked, np.int8, len(mask))

    def _declared_mask(self, reported: Any) -> Mask:
        conventions = self.conventions
        reported = self.reported() if reported is None else reported
        if reported is None and conventions.mask_depth is None:
            return conventions.everything[self.mover]
        masks = []
        if reported is not None:  # An action wrapper with its own `step` is taken to have rewritten the mask.
            rewrites = [_rewrites_steps(layer) for layer in self._stack] if conventions.translates else []
            masks.append(
                self._carry_out(reported, rewrites.index(True) if any(rewrites) else len(self._stack))
            )
        if conventions.mask_depth is not None:
            own = self._stack[conventions.mask_depth].action_masks
            masks.append(self._carry_out(own() if callable(own) else own, conventions.mask_depth))
        return combine_masks(*masks) if len(masks) == 2 else masks[0]

    def _end_if_stuck(self) -> None:
        """Some envs leave no legal action, and say that they are done only after one more step."""
        self.known_mask = None
        if self.mover != GAME_OVER:
            self.known_mask = mask = self.mask()
            if mask is not self.conventions.everything[self.mover] and not np.count_nonzero(mask):
                self.mover = GAME_OVER

    def inner_actions(self, depth: int = -1) -> tuple[ActionIndex, list[int]] | None:
        """The actions of the layer at `depth`, and which one each outer action becomes; None if alike."""
        if self.conventions.translations:
            return self.conventions.translations[depth]
        wrappers = [layer for layer in self._stack[:depth] if isinstance(layer, gymnasium.ActionWrapper)]
        if not wrappers:
            return None
        outer, inner = self.conventions.indexes[0], ActionIndex(wrappers[-1].env.action_space)
        actions = [outer.action(index) for index in range(outer.count)]
        for wrapper in wrappers:
            actions = [wrapper.action(action) for action in actions]
        return inner, [inner.index(action) for action in actions]

    def _carry_out(self, mask: Any, depth: int) -> Mask:
        inner = self.inner_actions(depth) if self.conventions.translates else None
        if inner is None:
            return self.conventions.indexes[self.mover].flatten_mask(mask)
        return inner[0].flatten_mask(mask)[inner[1]]

    def outer_index(self, action: int) -> int:
        """The legal action that reaches the env as `action`. If there is none, the last legal one."""
        inner, legal = self.inner_actions() if self.conventions.translates else None, self.legal().tolist()
        return next((index for index in legal if (inner[1][index] if inner else index) == action), legal[-1])

    def legal(self) -> NDArray[np.intp]:
        legal = (mask := self.mask()).nonzero()[0]
        if not len(legal):
            require_some(mask)
        return legal

    def key(self) -> int:
        return key_of((self.mover, self.observation, self.mask()))

    def quick_key(self) -> int:
        """It is equal where `key` is, but only within this process."""
        return hash((self.mover, quick_key_of(self.observation), self.mask().tobytes()))


def combine_masks(reported: Mask, own: Mask) -> Mask:
    return both if np.count_nonzero(both := reported & own) else own


def _rewrites_steps(layer: Any) -> bool:
    return isinstance(layer, gymnasium.ActionWrapper) and type(layer).step is not gymnasium.ActionWrapper.step


def require_some(mask: Mask) -> Mask:
    if not np.count_nonzero(mask):
        raise NoLegalActionError("the env's action mask allows no action, but its episode has not ended")
    return mask


class GymStepper(Stepper):
    def __init__(self, env: Any, conventions: Conventions, observation: Any = None, info: Any = None) -> None:
        super().__init__(env, conventions)
        self.observation, self.info = observation, info
        self._stepped = False

    def step(self, index: Any) -> None:
        if self.conventions.offers_variate:
            for kept in (self.info,) if self._stepped else vars(self.env.unwrapped).values():
                retire_variate(kept)
            self._stepped = True
        self.observation, reward, terminated, truncated, self.info = step_env(self.env, self.action(index))
        self.rewards[0] = read_finite("reward", reward)
        self.luck[0] = self._read_luck(self.info)
        if terminated or truncated:
            self.mover, self.timed_out = GAME_OVER, not terminated
        self._end_if_stuck()


def _keeps_no_dicts(wrapper: Any) -> bool:
    own = (*vars(wrapper), *vars(type(wrapper)))
    return (
        _OF_AGENTS.isdisjoint(own)
        and type(wrapper).__module__.startswith("pettingzoo.")
        and is_passive(wrapper)
    )


class AECStepper(Stepper):
    def __init__(self, env: Any, conventions: Conventions) -> None:
        super().__init__(env, conventions)
        self._keeper = env  # It has the agents' dicts. Wrappers are slow to pass on a request for those.
        while isinstance(self._keeper, BaseWrapper) and _keeps_no_dicts(self._keeper):
            self._keeper = self._keeper.env
        self._find_mover()

    def step(self, index: Any) -> None:
        env, conventions = self._keeper, self.conventions
        if conventions.offers_variate:
            for info in env.infos.values():
                retire_variate(info)
        self.env.step(self.action(index))
        stale = conventions.repeats_rewards and conventions.repeats_rewards(env.unwrapped)
        rewards, infos = {} if conventions.reads_last or stale else env.rewards, env.infos
        for player, agent in enumerate(conventions.agents):
            reward, info = rewards.get(agent, 0.0), infos.get(agent)
            self.rewards[player] = (
                0.0 if type(reward) in NUMBERS and not reward else read_finite("reward", reward)
            )
            self.luck[player] = self._read_luck(info) if info else 0.0
        self._find_mover()
        self._end_if_stuck()

    def reported(self) -> Any:
        if not self.conventions.mask_observers:
            return super().reported()
        agent = self.conventions.agents[self.mover]
        seen = (self._stack[depth].observe(agent) for depth in self.conventions.mask_observers)
        return next((mask for one in seen if (mask := reported_mask(one, self.info)) is not None), None)

    def _find_mover(self) -> None:
        env = self._keeper
        reads_last = self.conventions.reads_last
        while env.agents:
            selected, ended, cut = env.agent_selection, env.terminations, env.truncations
            is_out = not reads_last and (ended.get(selected, True) or cut.get(selected, True))
            if is_out and all(ended[agent] or cut[agent] for agent in env.agents):
                break
            player = self.conventions.agents.index(selected)
            self.observation, reward, terminated, truncated, self.info = self.env.last()
            if reads_last:  # Each player's rewards then arrive when its turn comes.
                self.rewards[player] += read_finite("reward", reward)
            if not (terminated or truncated):
                self.mover = player
                return
            self.env.step(None)  # One player is out, and the others may play on.
        self.mover = GAME_OVER


def stepper_for(env: Any, conventions: Conventions, observation: Any = None, info: Any = None) -> Stepper:
    return (
        GymStepper(env, conventions, observation, info) if conventions.gym else AECStepper(env, conventions)
    )
