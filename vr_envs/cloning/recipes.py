"""A quick way to copy an env whose attributes are plain data. It gives what `Cloner.fork` would."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np

from vr_envs.cloning.contents import SIMPLE_SPACES, is_frozen

Copier = Callable[[np.random.Generator], Any]


def _maker_of(value: Any, met: set[int]) -> Callable[[], Any] | None:
    """None for anything but an array or nested containers, and for one that is held in two places."""
    if id(value) in met:
        return None
    met.add(id(value))
    if type(value) is np.ndarray:
        return None if value.dtype.hasobject else value.copy if value.flags.c_contiguous else value.__copy__
    if type(value) not in (list, set, dict) or (type(value) is dict and not all(map(is_frozen, value))):
        return None
    items = value.items() if type(value) is dict else enumerate(value)
    parts = [(place, _maker_of(item, met)) for place, item in items if not is_frozen(item)]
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
    generators, spaces, parts, met = [], [], [], set[int]()
    for name, value in state.items():
        if is_frozen(value) or id(value) in shared:
            continue
        if isinstance(value, np.random.Generator):
            generators.append(name)
        elif isinstance(value, SIMPLE_SPACES) and id(value) not in met:
            met.add(id(value))
            spaces.append((name, type(value), vars(value)))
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
        for name, space_kind, space_state in spaces:
            space = own[name] = new(space_kind)
            space.__dict__ = {**space_state, "_np_random": generator}
        for name, make in parts:
            own[name] = make()
        twin = new(kind)
        object.__setattr__(twin, "__dict__", own)
        return twin

    return copy
