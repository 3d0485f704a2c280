"""A batch of actions, checked and encoded with array operations."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from vr_envs.core.frame import Floats, Mask
from vr_envs.spaces.actions import ActionIndex, ActionParts, is_real, numbers_of
from vr_envs.support.batches import each, row_of
from vr_envs.support.checks import InputError


def _all_in_each_row(table: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """numpy reduces along a short axis slowly, and an action has few parts."""
    return functools.reduce(np.logical_and, table.T, np.ones(len(table), bool))


class ActionRows:
    """What an `ActionIndex` or an `ActionParts` does for one action, for many at once."""

    def __init__(self, actions: ActionIndex | ActionParts) -> None:
        self.actions, self.space, self._parts = actions, actions.space, ActionParts(actions.space)
        levels = self._parts.levels.astype(float) if isinstance(actions, ActionIndex) else np.ones(1)
        self._strides = levels.prod() / levels.cumprod()

    def read(self, batch: Any, count: int) -> NDArray[Any]:
        """A row of numbers for each action. A `Dict` or `Tuple` may also come as Gymnasium batches it."""
        width, rows = len(self._parts.lows), batch
        try:
            if isinstance(self.space, spaces.Dict | spaces.Tuple):
                members = batch
                if isinstance(batch, Mapping | tuple):
                    batch = each(lambda column: np.reshape(column, (count, *np.shape(column)[1:])), batch)
                    members = [row_of(batch, at) for at in range(count)]
                rows = [numbers_of(self.space, member) for member in members]
            numbers = np.asarray(rows)
            if len(numbers) == count and numbers.dtype.kind in "biuf":
                numbers = numbers.reshape(count, width)
                return numbers.astype(self.space.dtype) if is_real(self.space) else numbers
        except (TypeError, ValueError, LookupError):
            pass
        raise InputError(
            f"actions must have one action in {self.space} for each of the {count} copies, not {batch!r:.200}"
        )

    def contain(self, numbers: NDArray[Any]) -> NDArray[np.bool_]:
        parts = self._parts
        inside = (numbers >= parts.lows) & (numbers <= parts.highs)
        if numbers.dtype.kind == "f":
            inside &= np.isfinite(numbers) & ((numbers == np.floor(numbers)) | (parts.levels == 0))
        return _all_in_each_row(inside)

    def encode(self, numbers: NDArray[Any]) -> Floats:
        """A listed action becomes its index. That has no meaning for numbers outside the space."""
        if isinstance(self.actions, ActionParts):
            return numbers.astype(float)
        with np.errstate(all="ignore"):
            return np.dot(numbers - self._parts.lows, self._strides)[:, None]

    def obey(self, encoded: Floats, masks: Mask) -> NDArray[np.bool_]:
        """Whether each one's mask allows it. Every row must be in the space, or all zeros."""
        places, parts = encoded, self._parts
        if isinstance(self.actions, ActionParts):
            places = (parts.starts + encoded - parts.lows)[:, (parts.starts >= 0) & (masks.shape[1] > 1)]
        places = places.astype(np.int64) + masks.shape[1] * np.arange(len(masks))[:, None]
        return _all_in_each_row(masks.take(places, mode="clip") != 0)

    def as_shown(self, masks: Mask) -> NDArray[np.bool_]:
        """The masks, with a column for each value of each whole part."""
        if isinstance(self.actions, ActionParts):
            width = int(self._parts.levels[self._parts.starts >= 0].sum())
            return masks != 0 if masks.shape[1] == width else np.ones((len(masks), width), bool)
        return self.actions.mask_by_part(masks) != 0
