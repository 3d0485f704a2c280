"""Numbers the actions of a discrete space from 0, and reads masks under each convention."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.core.frame import Mask
from vr_envs.support.checks import InputError

MOST_ACTIONS = 1_000_000
_MOST_COMPOSITE = (
    4096  # Listed actions of an integer `Box`, `Dict` or `Tuple`. Beyond, sampling is far quicker.
)

_FIRST_CANDIDATES = 16

NOT_MAPPINGS = frozenset({np.ndarray, int, np.int64, tuple, type(None)})
_LISTED = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def _leaves(space: Any) -> list[Any]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return [leaf for part in parts for leaf in _leaves(part)]
    if not isinstance(space, (*_LISTED, spaces.Box)):
        raise InputError(f"actions must be discrete, a Box, or a Dict or Tuple of those, not {space}")
    return [space]


def _range_of(leaf: Any) -> tuple[list[int], list[int]]:
    """Each dimension's lowest value, and how many it has."""
    if isinstance(leaf, spaces.MultiBinary):
        return [0] * math.prod(leaf.shape), [2] * math.prod(leaf.shape)
    if isinstance(leaf, spaces.Box):
        lows, highs = (list(map(int, bound.ravel().tolist())) for bound in (leaf.low, leaf.high))
        return lows, [high - low + 1 for low, high in zip(lows, highs, strict=True)]
    return np.ravel(leaf.start).tolist(), np.ravel(
        leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec
    ).tolist()


def is_real(space: Any) -> bool:
    return isinstance(space, spaces.Box) and space.dtype.kind == "f"


def _assemble(space: Any, numbers: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _assemble(part, numbers) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, numbers) for part in space.spaces)
    if isinstance(space, spaces.Discrete):
        return int(next(numbers))
    return np.array(list(islice(numbers, math.prod(space.shape))), space.dtype).reshape(space.shape)


def _take_apart(space: Any, action: Any) -> Any:
    """Its numbers in a row; none if it has another form."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return np.ravel(action)
    keys = list(space.spaces) if isinstance(space, spaces.Dict) else range(len(space.spaces))
    try:
        parts = [_take_apart(space[key], action[key]) for key in keys]  # type: ignore[index]
        return np.concatenate(parts if len(action) == len(keys) else [[]])
    except (TypeError, LookupError):
        return np.zeros(0)


class ActionIndex:
    """A space of whole numbers as the indexes 0 to `count` - 1."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space: Any = space
        self._single = isinstance(space, spaces.Discrete)
        if any(map(is_real, leaves := _leaves(space))):
            raise InputError(f"this needs actions that are whole numbers, not {space}")
        starts, self.sizes = (
            [value for part in parts for value in part] for parts in zip(*map(_range_of, leaves), strict=True)
        )
        self._start: Any = starts[0] if self._single else np.array(starts)
        self.count = math.prod(self.sizes)
        if self.count > MOST_ACTIONS:
            raise InputError(f"the action space has {self.count:,} actions; the limit is {MOST_ACTIONS:,}")

    def action(self, index: int) -> Any:
        if self._single:
            return index + self._start
        return _assemble(
            self.space, iter((np.array(np.unravel_index(index, self.sizes)) + self._start).tolist())
        )

    def draw(self, rng: np.random.Generator, mask: Any = None) -> Any:
        legal = range(self.count) if mask is None else self.flatten_mask(mask).nonzero()[0]
        return int(legal[rng.integers(len(legal))]) if len(legal) else 0

    def index(self, action: Any) -> int:
        """-1 for something outside the space."""
        if self._single and isinstance(action, int | np.integer):
            return int(action) - self._start if 0 <= int(action) - self._start < self.count else -1
        parts = _take_apart(self.space, action)
        if parts.dtype.kind == "f" and np.all(np.abs(parts) < 2**53) and np.all(parts % 1 == 0):
            parts = parts.astype(np.int64)  # As Stable-Baselines3 gives `MultiBinary` actions.
        if len(parts) != len(self.sizes) or parts.dtype.kind not in "iub":
            return -1
        parts = parts - self._start
        inside = np.all((parts >= 0) & (parts < self.sizes))
        return int(np.ravel_multi_index(tuple(parts), self.sizes)) if inside else -1

    def flatten_mask(self, mask: Any) -> Mask:
        """From one entry an action, or one mask a dimension: in a tuple, or joined as in sb3-contrib."""
        if self._single and type(mask) is np.ndarray and mask.shape == (self.count,):
            return mask.astype(bool).view(np.int8)
        if isinstance(mask, Mapping) and isinstance(self.space, spaces.Dict):
            mask = [mask[key] for key in self.space.spaces]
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

    def draw(self, rng: np.random.Generator, mask: Any = None) -> Any:
        return rng.uniform(np.maximum(self.space.low, -1e3), np.minimum(self.space.high, 1e3)).astype(
            self.space.dtype
        )


class SampledActions:
    """A space too large to list. Its indexes are those of a few `candidates`, which a planner draws.

    An array of any action's numbers stands for itself in place of an index.
    """

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space, lows, widths, whole = space, list[float](), list[float](), list[bool]()
        for leaf in _leaves(space):
            if isinstance(leaf, spaces.Box) and not leaf.is_bounded():
                raise InputError(f"actions must be bounded, unlike {leaf}")
            low, width = (
                (leaf.low.ravel(), (leaf.high - leaf.low).ravel()) if is_real(leaf) else _range_of(leaf)
            )
            lows, widths, whole = [*lows, *low], [*widths, *width], whole + [not is_real(leaf)] * len(low)
        self._lows, self._widths, self._whole = (
            np.array(lows, float),
            np.array(widths, float),
            np.array(whole),
        )
        self.widen(_FIRST_CANDIDATES, np.random.default_rng(0))

    def widen(self, count: int, rng: np.random.Generator) -> None:
        """Draw `count` new candidates, evenly spread in each dimension (a Latin hypercube)."""
        strata = rng.permuted(np.tile(np.arange(count)[:, None], len(self._lows)), axis=0)
        self.count, self.candidates = count, self._scale((strata + rng.random(strata.shape)) / count)

    def _scale(self, shares: Any) -> Any:
        offsets = shares * self._widths
        return self._lows + np.where(self._whole, np.floor(offsets), offsets)

    def action(self, index: Any) -> Any:
        return _assemble(
            self.space, iter((index if isinstance(index, np.ndarray) else self.candidates[index]).tolist())
        )

    def draw(self, rng: np.random.Generator, mask: Any = None) -> Any:
        return self._scale(rng.random(len(self._lows)))

    def nearest(self, numbers: Any) -> int:
        return int((abs(self.candidates - numbers) / np.maximum(self._widths, 1e-300)).sum(axis=1).argmin())

    def index(self, action: Any) -> Any:
        """-1 for something outside the space."""
        numbers = _take_apart(self.space, action)
        if len(numbers) != len(self._lows) or numbers.dtype.kind not in "iubf":
            return -1
        offsets = numbers - self._lows
        inside = (
            (offsets >= 0) & (offsets <= self._widths - self._whole) & ~(self._whole & (offsets % 1 != 0))
        )
        return numbers.astype(float) if inside.all() else -1

    def flatten_mask(self, mask: Any) -> Mask:
        raise InputError(f"an action mask needs few enough actions to list, unlike {self.space}")


def count_of(space: spaces.Space[Any]) -> float:
    leaves = _leaves(space)
    return (
        math.inf if any(map(is_real, leaves)) else math.prod(math.prod(_range_of(leaf)[1]) for leaf in leaves)
    )


def index_actions(space: spaces.Space[Any]) -> Any:
    if is_real(space):
        return BoxActions(space)  # type: ignore[arg-type]
    count = count_of(space)
    listed = isinstance(space, spaces.Discrete) or count <= (
        MOST_ACTIONS if isinstance(space, _LISTED) else _MOST_COMPOSITE
    )
    return ActionIndex(space) if listed else SampledActions(space)


def reported_mask(observation: Any, info: Any) -> Any:
    """The mask in `info` or in a dict observation, or None."""
    for source in (info, observation):
        if type(source) in NOT_MAPPINGS:  # Quicker than to ask.
            continue
        if (type(source) is dict or isinstance(source, Mapping)) and source.get("action_mask") is not None:
            return source["action_mask"]
    return None
