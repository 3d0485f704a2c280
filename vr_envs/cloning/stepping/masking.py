"""Finds an action mask that is part of the observation, behind wrappers that change observations."""

from collections.abc import Sequence
from typing import Any

import gymnasium

from vr_envs.cloning.stepping import gymnasium_wrappers, pettingzoo_wrappers
from vr_envs.cloning.stepping.layers import layers


def _mask_space(layer: Any) -> Any:
    space = getattr(layer, "observation_space", None)
    return space.spaces.get("action_mask") if isinstance(space, gymnasium.spaces.Dict) else None


def find_mask_hider(stack: Sequence[Any]) -> tuple[int | None, Any]:
    """The depth of a Gymnasium wrapper that loses the mask; or None, and any space to unflatten it from."""
    masks = list(map(_mask_space, stack))
    for depth in reversed(range(len(stack) - 1)):
        layer, inner, outer = stack[depth], masks[depth + 1], masks[depth]
        # Nothing is lost if this wrapper or an outer one makes a mask of its own.
        remade = outer is not None and layer.action_space != layer.env.action_space
        if (
            inner is None
            or remade
            or any(masks[at] is not None and masks[at + 1] is None for at in range(depth))
        ):
            continue
        kept = (
            outer is not None
            and outer.shape == inner.shape
            and not gymnasium_wrappers.delays_observations(layer)
        )
        if kept:
            continue
        unchanged = all(
            one.observation_space == layer.observation_space
            and not gymnasium_wrappers.changes_observations(one)
            for one in stack[:depth]
        )
        if isinstance(layer, gymnasium.wrappers.FlattenObservation) and unchanged:
            return None, layer.env.observation_space
        return depth, None
    return None, None


def mask_observers(stack: Sequence[Any]) -> list[int]:
    """The PettingZoo layers that may observe the true mask, outermost first. Empty if no wrapper matters."""
    own = [depth for depth, layer in enumerate(stack[:-1]) if pettingzoo_wrappers.has_own_observe(layer)]
    trusted = [depth for depth in own if not pettingzoo_wrappers.changes_observations(stack[depth])]
    return [*trusted, len(stack) - 1] if own else []


class _MaskKeeper(gymnasium.Wrapper[Any, Any, Any, Any]):
    def reset(self, **given: Any) -> Any:
        result = self.env.reset(**given)
        self._mask = result[0]["action_mask"]
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._mask = result[0]["action_mask"]
        return result

    def action_masks(self) -> Any:
        return self._mask


def uncover_mask(env: Any) -> None:
    """In an env of our own making, keep each mask before a wrapper loses it."""
    stack = layers(env)
    if isinstance(env, gymnasium.Env) and (depth := find_mask_hider(stack)[0]) is not None:
        stack[depth].env = _MaskKeeper(stack[depth].env)
