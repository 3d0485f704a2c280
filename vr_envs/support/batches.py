"""Batches of a space's members: an array with a row for each, or a dict or tuple of batches."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array

from vr_envs.support.checks import InputError


def each(function: Callable[..., Any], *batches: Any) -> Any:
    """`function` of the batches' matching arrays, in the batches' own form."""
    if isinstance(batches[0], Mapping):
        return {key: each(function, *(one[key] for one in batches)) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(each(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def batch_of(space: Any, members: Sequence[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: batch_of(part, [one[key] for one in members]) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(batch_of(part, [one[at] for one in members]) for at, part in enumerate(space.spaces))
    if all(isinstance(one, str) for one in members):
        return np.array(members)
    if space.shape is None:
        raise InputError(f"{space} holds neither text nor arrays of one shape")
    room: Any = create_empty_array(space, len(members))
    return concatenate(space, members, room)


def stacked(members: Sequence[Any]) -> Any:
    """A batch that needs no space. Where shapes differ, it is a tuple of batches or an array of objects."""
    if len(members) and all(isinstance(one, Mapping) and one.keys() == members[0].keys() for one in members):
        return {key: stacked([one[key] for one in members]) for key in members[0]}
    try:
        return np.array(members)
    except ValueError:
        if all(isinstance(one, tuple) and len(one) == len(members[0]) for one in members):
            return tuple(map(stacked, zip(*members, strict=True)))
        return np.fromiter(members, object, len(members))


def row_of(batch: Any, row: Any) -> Any:
    return each(lambda array: array[row], batch)


def rows_in(given: Any, space: Any) -> int | None:
    """How many members this batch holds, or None if it is a single one."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        first: Any = next(iter(space.spaces)) if isinstance(space, spaces.Dict) else 0
        return rows_in(given[first], space[first])
    return len(given) if space.shape is not None and np.ndim(given) > len(space.shape) else None
