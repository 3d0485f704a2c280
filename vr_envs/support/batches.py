"""Batches of a space's members: an array with a row for each, or a dict or tuple of batches."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array


def each(function: Callable[..., Any], *batches: Any) -> Any:
    """`function` of the batches' matching arrays, in the batches' own form."""
    if isinstance(batches[0], Mapping):
        return {key: each(function, *(one[key] for one in batches)) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(each(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def batch_of(space: Any, members: Sequence[Any]) -> Any:
    room: Any = create_empty_array(space, len(members))
    return concatenate(space, members, room)


def row_of(batch: Any, row: int | slice) -> Any:
    return each(lambda array: array[row], batch)


def rows_in(given: Any, space: Any) -> int | None:
    """How many members this batch holds, or None if it is a single one."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        first: Any = next(iter(space.spaces)) if isinstance(space, spaces.Dict) else 0
        return rows_in(given[first], space[first])
    return len(given) if space.shape is not None and np.ndim(given) > len(space.shape) else None
