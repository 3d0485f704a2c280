"""What an env holds: every object in it, its generators, its constructor's arguments, and a hash of it."""

import enum
import functools
import gc
import hashlib
import inspect
import logging
import pickle
import random
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from vr_envs.cloning import adapters
from vr_envs.cloning.stepping.layers import layers

ATOMS = frozenset({int, float, bool, str, bytes, complex, type(None), np.int64, np.float64, np.bool_})
_NUMPY_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    np.random.SeedSequence,
)


class Opaque:
    """An object of ours that an env holds, and that is no part of its state. Copies share it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


_OPAQUE = (Opaque, type, ModuleType, EnvSpec, weakref.ref, logging.Logger, threading.local)
_PASSED_OVER = ATOMS | set(weakref.ProxyTypes)  # Even `isinstance` raises for a proxy of what has gone.
_COLLECTIONS = (dict, list, tuple, set, frozenset, deque)
SIMPLE_SPACES = (spaces.Discrete, spaces.Box, spaces.MultiDiscrete, spaces.MultiBinary)


def is_generator(value: Any) -> bool:
    kind: Any = type(value)
    return _is_generator_class(kind)


@functools.lru_cache(maxsize=1024)
def _is_generator_class(kind: type) -> bool:
    torch_kind = kind.__name__ == "Generator" and kind.__module__.startswith("torch")
    return torch_kind or issubclass(kind, (*_NUMPY_GENERATORS, random.Random))


def is_frozen(value: Any) -> bool:
    return type(value) in ATOMS or (type(value) is tuple and all(map(is_frozen, value)))


def is_simple(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(is_simple, value.values() if isinstance(value, dict) else value))
    return is_frozen(value) or isinstance(value, np.ndarray | np.generic)


def cells_of(function: FunctionType) -> list[Any]:
    return gc.get_referents(*function.__closure__ or ())


def reachable(roots: list[Any], skipped: set[int], without_caches: bool = False) -> Iterator[Any]:
    """Each object that a deep copy of `roots` could meet, without entering generators or simple spaces."""
    seen, pending = set(skipped), list(roots)
    while pending:
        value = pending.pop()
        if type(value) in _PASSED_OVER or id(value) in seen or isinstance(value, _OPAQUE):
            continue
        seen.add(id(value))
        if without_caches and (contents := adapters.adapter_for(value).contents(value)) is not None:
            yield from contents
            continue
        yield value
        if isinstance(value, FunctionType):
            pending += cells_of(value)
        elif isinstance(value, np.ndarray):
            pending += value.ravel().tolist() if value.dtype == object else []
        elif type(value) is dict:  # From Python 3.13 the collector shows nothing in an object's own dict.
            pending += [*value.values(), *value]
        elif hasattr(type(value), "_numba_type_") and hasattr(value, "py_func"):  # It holds the compiler.
            pending.append(value.py_func)
        elif not (is_generator(value) or isinstance(value, SIMPLE_SPACES)):
            pending += gc.get_referents(value)


def has_other_generators(env: Any, own: np.random.Generator) -> bool:
    """Whether it holds one that does not draw from `own`, apart from those of its spaces."""
    constants = {
        id(vars(layer).get(name))
        for layer in layers(env)
        for name in adapters.constant_attributes(layer, True)
    }
    return any(
        getattr(value, "bit_generator", getattr(value, "_bit_generator", value)) is not own.bit_generator
        for value in filter(is_generator, reachable([env], constants))
    )


def plain_bytes(value: Any) -> bytes:
    """The bytes are equal for equal observations of any type, in every process."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.tobytes()
    if type(value) is int or type(value) is np.int64:
        return b"%d" % value
    if type(value) is tuple:
        return b"(" + b",".join(map(plain_bytes, value)) + b")"
    if isinstance(value, int | float | str | bytes | np.generic | None):
        return repr(value.item() if isinstance(value, np.generic) else value).encode()
    if isinstance(value, enum.Enum):
        return repr(value).encode()
    if isinstance(value, Mapping):
        return plain_bytes(sorted([plain_bytes(key), plain_bytes(item)] for key, item in value.items()))
    if isinstance(value, set | frozenset):
        return plain_bytes(sorted(map(plain_bytes, value)))
    if isinstance(value, tuple | list | np.ndarray):
        return b"(" + b",".join(map(plain_bytes, value)) + b")"
    if hasattr(value, "__array__"):
        return plain_bytes(np.asarray(value))
    if hasattr(value, "__dict__"):
        return plain_bytes(vars(value))
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return b""


def quick_key_of(value: Any) -> Any:
    """Something to hash, which is equal where `plain_bytes` is, among observations of one form."""
    if type(value) is dict:
        return frozenset([(name, quick_key_of(item)) for name, item in value.items()])
    return plain_bytes(value)


def key_of(value: Any) -> int:
    """A signed 64-bit hash of an observation."""
    return int.from_bytes(hashlib.blake2b(plain_bytes(value), digest_size=8).digest(), "little", signed=True)


def state_key(env: Any, *, thorough: bool = False, chance: bool = True) -> int:
    """A hash of the plain values and generators that an env holds. Stepping it changes the hash.

    Only if `thorough` does it cover the large tables of toy-text envs, and only with `chance` the generators.
    """
    stack = layers(env)
    return contents_key([vars(layer) for layer in stack], constants_of(stack, not thorough), chance)


def attribute_keys(stack: list[Any]) -> dict[str, Any]:
    """Each attribute of these layers by its name: itself if it is a plain value, and else a hash."""
    skipped = constants_of(stack, True) | set(map(id, stack))
    return {
        name + " " * depth: value if type(value) in ATOMS else contents_key([value], skipped, False)
        for depth, layer in enumerate(reversed(stack))
        for name, value in vars(layer).items()
        if not (
            name == "env" or id(value) in skipped or is_generator(value) or isinstance(value, spaces.Space)
        )
    }


def constants_of(stack: list[Any], trust_tables: bool) -> set[int]:
    names = ((layer, name) for layer in stack for name in adapters.constant_attributes(layer, trust_tables))
    return {id(value) for layer, name in names if type(value := vars(layer).get(name)) not in ATOMS}


def contents_key(roots: list[Any], skipped: set[int], chance: bool) -> int:
    parts: list[Any] = []
    for value in reachable(roots, skipped, without_caches=True):
        if isinstance(value, np.random.Generator):
            parts.append(value.bit_generator.state if chance else None)
        elif isinstance(value, np.ndarray | np.generic):
            parts.append(value if value.dtype != object else None)
        elif isinstance(value, _COLLECTIONS) or hasattr(value, "__dict__"):
            listed = isinstance(value, _COLLECTIONS) and not isinstance(value, dict)
            items = value if listed else getattr(value, "__dict__", value).values()
            parts.append([item for item in items if isinstance(item, int | float | str | np.generic)])
    return key_of(parts)


def arguments_of(layer: Any) -> dict[str, Any] | None:
    """What its constructor was given, by its records or by its attributes; None if some cannot be found."""
    own = vars(layer)
    parameters = list(inspect.signature(type(layer).__init__).parameters.values())[1:]
    names = [one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    if "_ezpickle_args" in own and len(own["_ezpickle_args"]) <= len(names):
        return dict(zip(names, own["_ezpickle_args"], strict=False)) | own["_ezpickle_kwargs"]
    if own.get("spec") is not None or "_saved_kwargs" in own:
        return dict(own["_saved_kwargs"] if "_saved_kwargs" in own else own["spec"].kwargs)
    if type(layer).__init__ is object.__init__:
        return {}
    found = {name: own.get(name, own.get(f"_{name}", ...)) for name in names if name != "env"}
    complete = len(names) == len(parameters) and not any(value is ... for value in found.values())
    return found if complete else None
