"""An env's `is_legal(action)`: a constraint across an action's parts, such as "at most two"."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium

from vr_envs.cloning.adapters import adapter_for

Constraint = Callable[[Any], bool]


def _own_constraint(layer: Any) -> Any:
    if hasattr(type(layer), "is_legal") or "is_legal" in vars(layer):
        return layer.is_legal
    return adapter_for(layer).constraint(layer)


def find_constraint(stack: Sequence[Any]) -> int | None:
    """The depth of the outermost layer that has one. A method of that name may take other arguments."""
    for depth, layer in enumerate(stack):
        try:
            inspect.signature(_own_constraint(layer)).bind(0)
        except (TypeError, ValueError):
            continue
        return depth
    return None


def constraint_in(stack: Sequence[Any], depth: int) -> Constraint:
    """It takes the outermost layer's actions."""
    own = _own_constraint(stack[depth])
    wrappers = [layer for layer in stack[:depth] if isinstance(layer, gymnasium.ActionWrapper)]

    def is_legal(action: Any) -> bool:
        for wrapper in wrappers:
            action = wrapper.action(action)
        return bool(own(action))

    return is_legal
