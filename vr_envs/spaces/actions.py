"""An action space as numbered actions, or as parts; and its masks, under each convention."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.core.frame import Mask
from vr_envs.support.checks import InputError, NoLegalActionError

MOST_ACTIONS = 1_000_000
MOST_CONSTRAINED = 256  # Listed actions of an env with `is_legal`, which is asked of each one at each step.
_MOST_COMPOSITE = 4096  # Listed actions of an integer `Box`, `Dict` or `Tuple`.
_FARTHEST_DRAW = 1e3  # A part that has no bound is drawn within this.
MOST_DRAWS = 2000  # It limits the search for an action that `is_legal` allows.
NOT_MAPPINGS = frozenset({np.ndarray, int, np.int64, tuple, type(None)})
_LISTED = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def leaves_of(space: Any, role: str = "actions") -> list[Any]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return [leaf for part in parts for leaf in leaves_of(part, role)]
    if not isinstance(space, (*_LISTED, spaces.Box)):
        raise InputError(f"{role} must be discrete, a Box, or a Dict or Tuple of those, not {space}")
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


def assemble(space: Any, numbers: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: assemble(part, numbers) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(part, numbers) for part in space.spaces)
    if isinstance(space, spaces.Discrete):
        return int(next(numbers))
    return np.array(list(islice(numbers, math.prod(space.shape))), space.dtype).reshape(space.shape)


def numbers_of(space: Any, action: Any) -> Any:
    """Its numbers in a row; none if it has another form."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return np.ravel(action)
    keys = list(space.spaces) if isinstance(space, spaces.Dict) else range(len(space.spaces))
    try:
        parts = [numbers_of(space[key], action[key]) for key in keys]  # type: ignore[index]
        return np.concatenate(parts if len(action) == len(keys) else [[]])
    except (TypeError, LookupError):
        return np.zeros(0)


class ActionIndex:
    """A space of whole numbers as the indexes 0 to `count` - 1."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space: Any = space
        self._single = isinstance(space, spaces.Discrete)
        if any(map(is_real, leaves := leaves_of(space))):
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
        return assemble(
            self.space, iter((np.array(np.unravel_index(index, self.sizes)) + self._start).tolist())
        )

    def draw(self, rng: np.random.Generator, mask: Any = None) -> Any:
        legal = range(self.count) if mask is None else self.flatten_mask(mask).nonzero()[0]
        return int(legal[rng.integers(len(legal))]) if len(legal) else 0

    def index(self, action: Any) -> int:
        """-1 for something outside the space."""
        if self._single and isinstance(action, int | np.integer):
            return int(action) - self._start if 0 <= int(action) - self._start < self.count else -1
        parts = numbers_of(self.space, action)
        if parts.dtype.kind == "f" and np.all(np.abs(parts) < 2**53) and np.all(parts % 1 == 0):
            parts = parts.astype(np.int64)  # Stable-Baselines3 gives `MultiBinary` actions as floats.
        if len(parts) != len(self.sizes) or parts.dtype.kind not in "iub":
            return -1
        parts = parts - self._start
        inside = np.all((parts >= 0) & (parts < self.sizes))
        return int(np.ravel_multi_index(tuple(parts), self.sizes)) if inside else -1

    def mask_by_part(self, masks: Mask) -> Mask:
        """One mask or a batch, with an entry for each value of each part that some legal action has."""
        joint, axes = masks.reshape(*masks.shape[:-1], *self.sizes), range(-len(self.sizes), 0)
        return np.concatenate(
            [joint.max(axis=tuple(one for one in axes if one != axis)) for axis in axes], -1
        )

    def flatten_mask(self, mask: Any) -> Mask:
        """It takes an entry for each action, or a mask for each dimension: in a tuple, or joined."""
        if self._single and type(mask) is np.ndarray and mask.shape == (self.count,):
            return mask.astype(bool).view(np.int8)
        flat = joined_mask(self.space, mask)
        if not self._single and len(flat) == sum(self.sizes):
            joint = np.ones(1, np.int8)
            for part in np.split(flat, np.cumsum(self.sizes)[:-1]):
                joint = np.outer(joint, part).ravel()
            return joint
        if len(flat) != self.count:
            raise InputError(f"the action mask has {len(flat)} entries, which does not fit {self.space}")
        return flat


def moving_share(attempt: int) -> float:
    """The share of its parts that an attempt at a legal action draws. The others rest."""
    return math.inf if attempt < 4 or attempt % 8 == 0 else 0.75 ** (attempt % 32 - 2)


class JointMaskError(InputError):
    """A mask has an entry for each combination of the parts, so the actions must be listed."""


class ActionParts:
    """Any space as a row of numbers, one for each part, behind `ActionIndex`'s calls.

    That row stands in place of an index. A mask has an entry for each level of each whole part.

    Attributes:
        levels: how many values each part has; 0 for a real one.
        quantities: which parts come from a `Box`, and so are known to lie on a scale.
        starts: where each part's entries begin in a mask; -1 if it has none.
        count: the length of a mask. One of length 1 allows everything.
        default: the numbers of the action that does nothing, if the env declares one.
    """

    default: Any = 0

    def __init__(self, space: spaces.Space[Any], masked: bool = True) -> None:
        self.space: Any = space
        columns = list[tuple[float, float, int, bool]]()
        for leaf in leaves_of(space):
            if is_real(leaf):
                columns += [
                    (low, high, 0, True) for low, high in zip(leaf.low.flat, leaf.high.flat, strict=True)
                ]
            else:
                quantity = isinstance(leaf, spaces.Box)
                columns += [
                    (low, low + n - 1, min(n, 2**62), quantity)
                    for low, n in zip(*_range_of(leaf), strict=True)
                ]
        self.lows, self.highs, self.levels, self.quantities = (
            np.array(column, kind)
            for column, kind in zip(zip(*columns, strict=True), (float, float, np.int64, bool), strict=True)
        )
        self.bounded = bool(np.isfinite(self.highs - self.lows).all()) and all(
            leaf.is_bounded() for leaf in leaves_of(space) if isinstance(leaf, spaces.Box)
        )
        if not (self.bounded or is_real(space)):
            raise InputError(f"actions must be bounded, unlike {space}")
        self._widths = self.levels * (self.levels <= MOST_ACTIONS)
        self.starts = np.where(self._widths > 0, np.cumsum(self._widths) - self._widths, -1)
        self.count = max(int(self._widths.sum()) * masked, 1)
        self._array = isinstance(space, spaces.Box | spaces.MultiDiscrete | spaces.MultiBinary)

    def action(self, numbers: Any) -> Any:
        if self._array:
            return numbers.astype(self.space.dtype).reshape(self.space.shape)
        return assemble(self.space, iter(numbers.tolist()))

    def index(self, action: Any) -> Any:
        """-1 for something outside the space."""
        numbers = numbers_of(self.space, action)
        if len(numbers) != len(self.lows) or numbers.dtype.kind not in "iubf":
            return -1
        numbers = (numbers.astype(self.space.dtype) if is_real(self.space) else numbers).astype(float)
        inside = (numbers >= self.lows) & (numbers <= self.highs) & ((numbers % 1 == 0) | (self.levels == 0))
        return numbers if inside.all() else -1

    def obeys(self, numbers: Any, mask: Mask) -> bool:
        places = (self.starts + numbers - self.lows)[self.starts >= 0]
        return len(mask) == 1 or bool(mask[places.astype(np.int64)].all())

    def draw(self, rng: np.random.Generator, mask: Any = None, is_legal: Any = None) -> Any:
        """Evenly, unless `is_legal` allows too few. Then most parts are left at `rest`."""
        mask = np.ones(1, np.int8) if mask is None else self.flatten_mask(mask)
        for attempt in range(MOST_DRAWS):
            numbers = self._draw_evenly(rng, mask)
            if (share := moving_share(attempt)) < math.inf:
                numbers = np.where(rng.random(len(numbers)) < share, numbers, self.rest(mask))
            if is_legal is None or is_legal(self.action(numbers)):
                return numbers
        raise NoLegalActionError(f"the env's is_legal allowed none of {MOST_DRAWS:,} actions that were tried")

    def rest(self, mask: Mask) -> Any:
        """Each part's allowed value that is nearest to its `default`."""
        numbers = np.clip(self.default, self.lows, self.highs)
        for part, allowed in self._allowed(mask):
            numbers[part] = allowed[abs(allowed - numbers[part]).argmin()]
        return numbers

    def _draw_evenly(self, rng: np.random.Generator, mask: Mask) -> Any:
        shares = rng.random(len(self.lows))
        lows, highs = self.lows, self.highs
        if not self.bounded:
            lows, highs = np.maximum(lows, -_FARTHEST_DRAW), np.minimum(highs, _FARTHEST_DRAW)
        numbers = lows + np.where(self.levels > 0, np.floor(shares * self.levels), shares * (highs - lows))
        for part, allowed in self._allowed(mask):
            numbers[part] = allowed[int(shares[part] * len(allowed))]
        return numbers

    def _allowed(self, mask: Mask) -> Iterator[tuple[int, Any]]:
        """The values of each part that the mask restricts."""
        for part in np.flatnonzero(self.starts >= 0).tolist() if not mask.all() else ():
            own = mask[self.starts[part] : self.starts[part] + self.levels[part]]
            if not own.all():
                yield part, self.lows[part] + own.nonzero()[0]

    def flatten_mask(self, mask: Any) -> Mask:
        """It takes a mask for each part: in a tuple or a dict, or joined as in sb3-contrib.

        A `Box` needs none.
        """
        if not self._widths.any() or (np.shape(mask) == (1,) if type(mask) is np.ndarray else False):
            return np.ones(self.count, np.int8)
        flat, needed = joined_mask(self.space, mask), np.repeat(~self.quantities, self._widths)
        if len(flat) == needed.sum() < len(needed):
            (whole := np.ones(len(needed), np.int8))[needed] = flat
            flat = whole
        if len(flat) != len(needed):
            error = JointMaskError if len(flat) == count_of(self.space) else InputError
            raise error(
                f"the action mask has {len(flat)} entries, but {self.space} needs {len(needed)}: one for "
                "each value of each part"
            )
        some = np.maximum.reduceat(flat, self.starts[self.starts >= 0]).all()
        return flat if some else np.zeros_like(flat)  # A part with no legal value leaves no legal action.


Actions = ActionIndex | ActionParts


def joined_mask(space: Any, mask: Any) -> Mask:
    if isinstance(mask, Mapping) and isinstance(space, spaces.Dict):
        pieces = [joined_mask(part, mask.get(key)) for key, part in space.spaces.items()]
    elif isinstance(mask, tuple | list) and any(part is None or not np.isscalar(part) for part in mask):
        parts = space.spaces if isinstance(space, spaces.Tuple) else [None] * len(mask)
        pieces = list(map(joined_mask, parts, mask))
    elif mask is None:
        free = space is not None and not isinstance(space, spaces.Box)
        return np.ones(sum(ActionParts(space).levels) if free else 0, np.int8)
    else:
        return (np.ravel(mask) != 0).view(np.int8)
    return np.concatenate(pieces)


def allows(actions: Actions, index: Any, mask: Mask, is_legal: Any) -> bool:
    """Whether the mask and any constraint allow what `actions.index` gave. A list's mask has both."""
    if isinstance(actions, ActionIndex) or type(index) is not np.ndarray:
        return index >= 0 and bool(mask[index])
    return actions.obeys(index, mask) and (not is_legal or is_legal(actions.action(index)))


def convert_mask(mask: Mask, given: Any, wanted: Any, is_legal: Any) -> tuple[Mask, Any]:
    """Between the `ActionIndex` and `ActionParts` of one space: a mask, and what is left for `is_legal`."""
    if isinstance(wanted, ActionIndex):
        return np.ones(wanted.count, np.int8) if len(mask) == 1 else wanted.flatten_mask(mask), is_legal
    return given.mask_by_part(mask), lambda action: bool(mask[given.index(action)])


def count_of(space: spaces.Space[Any]) -> float:
    leaves = leaves_of(space)
    return (
        math.inf if any(map(is_real, leaves)) else math.prod(math.prod(_range_of(leaf)[1]) for leaf in leaves)
    )


def index_actions(space: spaces.Space[Any], most_listed: float = MOST_ACTIONS) -> Actions:
    """`most_listed` is of combinations of several parts."""
    if isinstance(space, spaces.Discrete):
        most_listed = MOST_ACTIONS
    elif not isinstance(space, _LISTED):
        most_listed = min(most_listed, _MOST_COMPOSITE)
    return ActionIndex(space) if count_of(space) <= min(most_listed, MOST_ACTIONS) else ActionParts(space)


def reported_mask(observation: Any, info: Any) -> Any:
    """The mask in `info` or in a dict observation, or None."""
    for source in (info, observation):
        if type(source) in NOT_MAPPINGS:  # Quicker than to ask.
            continue
        if (type(source) is dict or isinstance(source, Mapping)) and source.get("action_mask") is not None:
            return source["action_mask"]
    return None
