"""Numbers the actions of a discrete space from 0, and reads masks under each convention."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.core.checks import InputError
from vr_envs.core.frame import Mask

MOST_ACTIONS = 1_000_000


class ActionIndex:
    """A `Discrete`, `MultiDiscrete` or `MultiBinary` space as the indexes 0 to `count` - 1."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space: Any = space
        self._single = isinstance(space, spaces.Discrete)
        if isinstance(space, spaces.Discrete):
            self.sizes, self._start = [int(space.n)], int(space.start)
        elif isinstance(space, spaces.MultiDiscrete):
            self.sizes, self._start = space.nvec.ravel().tolist(), space.start.ravel()  # type: ignore[assignment]
        elif isinstance(space, spaces.MultiBinary):
            self.sizes, self._start = [2] * math.prod(space.shape), 0
        else:
            raise InputError(f"this needs Discrete, MultiDiscrete or MultiBinary actions, not {space}")
        self.count = math.prod(self.sizes)
        if self.count > MOST_ACTIONS:
            raise InputError(f"the action space has {self.count:,} actions; the limit is {MOST_ACTIONS:,}")

    def action(self, index: int) -> Any:
        if self._single:
            return index + self._start
        parts = np.array(np.unravel_index(index, self.sizes)) + self._start
        return parts.astype(self.space.dtype).reshape(self.space.shape)

    def index(self, action: Any) -> int:
        """-1 for something outside the space."""
        parts = np.ravel(action)
        if parts.dtype.kind == "f" and np.all(np.abs(parts) < 2**53) and np.all(parts % 1 == 0):
            parts = parts.astype(np.int64)  # As Stable-Baselines3 gives `MultiBinary` actions.
        if len(parts) != len(self.sizes) or parts.dtype.kind not in "iub":
            return -1
        parts = parts - self._start
        inside = np.all((parts >= 0) & (parts < self.sizes))
        return int(np.ravel_multi_index(tuple(parts), self.sizes)) if inside else -1

    def flatten_mask(self, mask: Any) -> Mask:
        """From one entry an action, or one mask a dimension: in a tuple, or joined as in sb3-contrib."""
        nested = not self._single and isinstance(mask, tuple | list) and np.ndim(mask[0]) > 0
        flat = np.concatenate([np.ravel(part) for part in mask]) if nested else np.asarray(mask).ravel()
        flat = (flat != 0).view(np.int8)
        if not self._single and len(flat) == sum(self.sizes):
            joint = np.ones(1, np.int8)
            for part in np.split(flat, np.cumsum(self.sizes)[:-1]):
                joint = np.outer(joint, part).ravel()
            return joint
        if len(flat) != self.count:
            raise InputError(f"the action mask has {len(flat)} entries, which does not fit {self.space}")
        return flat


class BoxActions:
    """A `Box` behind `ActionIndex`'s calls. It has one legal index, 0, for a typical action.

    An array stands for itself in place of an index.
    """

    count = 1

    def __init__(self, space: spaces.Box) -> None:
        self.space: Any = space
        self._typical = np.clip(np.full(space.shape, 0.25), space.low, space.high).astype(space.dtype)

    def action(self, index: Any) -> Any:
        return (index if isinstance(index, np.ndarray) else self._typical).copy()

    def index(self, action: Any) -> Any:
        """-1 for something outside the space."""
        if np.size(action) != self._typical.size:
            return -1
        array = np.asarray(action, self.space.dtype).reshape(self.space.shape)
        return array if array in self.space else -1

    def flatten_mask(self, mask: Any) -> Mask:
        return np.ones(1, np.int8)


def index_actions(space: spaces.Space[Any]) -> Any:
    return BoxActions(space) if isinstance(space, spaces.Box) else ActionIndex(space)


def reported_mask(observation: Any, info: Any) -> Any:
    """The mask in `info` or in a dict observation, or None."""
    for source in (info, observation):
        if (type(source) is dict or isinstance(source, Mapping)) and source.get("action_mask") is not None:
            return source["action_mask"]
    return None
