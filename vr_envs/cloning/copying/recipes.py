"""A quick way to copy an env whose attributes are plain data. It gives what `Cloner.fork` would."""

import enum
from collections import deque
from collections.abc import Callable, Container
from types import FunctionType
from typing import Any

import numpy as np
from gymnasium.spaces import Dict, Space, Tuple

from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.contents import SIMPLE_SPACES, is_frozen

Copier = Callable[[np.random.Generator], Any]


def _never_changes(value: Any) -> bool:
    if is_frozen(value) or isinstance(value, np.number | np.str_ | enum.Enum | range):
        return True
    if isinstance(value, FunctionType):
        return value.__closure__ is None
    frozen = getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False)
    if frozen and hasattr(value, "__dict__"):
        return all(map(_never_changes, vars(value).values()))
    return isinstance(value, tuple) and not hasattr(value, "__dict__") and all(map(_never_changes, value))


def _space_copier(space: Any, met: set[int]) -> Copier | None:
    """An env may draw its chance with `space.sample()`."""
    kind, state, parts = type(space), vars(space), list[Any]()
    if id(space) in met or not (isinstance(space, SIMPLE_SPACES) or kind in (Tuple, Dict)):
        return None
    met.add(id(space))
    if kind in (Tuple, Dict):
        parts = [
            _space_copier(part, met) for part in (space.spaces if kind is Tuple else space.spaces.values())
        ]

    def copy(generator: np.random.Generator) -> Any:
        twin = object.__new__(kind)
        twin.__dict__ = {**state, "_np_random": generator}
        if parts:
            made = [make(generator) for make in parts]
            twin.spaces = tuple(made) if kind is Tuple else dict(zip(space.spaces, made, strict=True))
        return twin

    return copy if all(parts) else None


def _maker_of(value: Any, met: set[int]) -> Callable[[], Any] | None:
    """It gives None for anything but an array or nested containers, and for one held in two places."""
    memory = id(value.base if type(value) is np.ndarray and type(value.base) is np.ndarray else value)
    if memory in met:
        return None
    met.add(memory)
    if type(value) is np.ndarray:
        return None if value.dtype.hasobject else value.copy if value.flags.c_contiguous else value.__copy__
    if type(value) not in (list, set, dict, deque) or (
        type(value) is dict and not all(map(is_frozen, value))
    ):
        return None
    items = value.items() if type(value) is dict else enumerate(value)
    parts = [(place, _maker_of(item, met)) for place, item in items if not _never_changes(item)]
    if not parts:
        return value.copy
    if not all(make for _, make in parts):
        return None

    def make_nested() -> Any:
        twin = value.copy()
        for place, make in parts:
            twin[place] = make()  # type: ignore[misc]
        return twin

    return make_nested


def plain_copier(env: Any, state: dict[str, Any], shared: Container[int]) -> Copier | None:
    """`state` is the env's attributes, and `shared` the ids of those that copies share."""
    generators, drawing, parts, met = [], [], [], set[int]()
    for name, value in state.items():
        if _never_changes(value) or id(value) in shared:
            continue
        if isinstance(value, np.random.Generator):
            generators.append(name)
        elif isinstance(value, Space) and (copy_space := _space_copier(value, met)):
            drawing.append((name, copy_space))
        elif id(value) not in met and (copy_known := adapter_for(value).copier(value)):
            met.add(id(value))
            drawing.append((name, copy_known))
        elif make := _maker_of(value, met):
            parts.append((name, make))
        else:
            return None
    if isinstance(getattr(env, "_np_random", 0), np.random.Generator | None):
        state, generators = state | {"_np_random_seed": -1}, list({*generators, "_np_random"})
    kind, new = type(env), object.__new__

    def copy(generator: np.random.Generator) -> Any:
        own = state.copy()
        for name in generators:
            own[name] = generator
        for name, make_drawing in drawing:
            own[name] = make_drawing(generator)
        for name, make in parts:
            own[name] = make()
        twin = new(kind)
        object.__setattr__(twin, "__dict__", own)
        return twin

    return copy
