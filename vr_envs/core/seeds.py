"""Turns users' seeds into the 64-bit seeds of addressed chance."""

import contextlib
import hashlib
import random
import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from vr_envs.core.checks import InputError


def derive_seed(purpose: str, *parts: int) -> int:
    """A signed 64-bit seed.

    `purpose` keeps users of one number apart: an agent with seed 0 must learn nothing about the dice
    of an env with seed 0.
    """
    text = ":".join([purpose, *map(str, parts)])
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little", signed=True)


def seed_or_entropy(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else seed


def as_generator(rng: Any) -> np.random.Generator:
    if isinstance(rng, np.random.Generator):
        return rng
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return np.random.default_rng(rng)
    raise InputError(f"rng must be a whole number of at least 0 or a numpy.random.Generator, not {rng!r}")


def draw_seed(generator: np.random.Generator) -> int:
    return int(generator.bit_generator.random_raw()) >> 1


def global_states() -> tuple[Any, Any]:
    """Of the `random` module and of `np.random`."""
    return random.getstate(), np.random.get_state()  # noqa: NPY002


@contextlib.contextmanager
def global_generators_restored() -> Iterator[tuple[Any, Any]]:
    states = global_states()
    try:
        yield states
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def seed_global_generators(seed: int) -> None:
    """From a 32-bit seed, for envs and agents that draw from these, so that their episodes too repeat."""
    random.seed(seed + 2**32)
    np.random.seed([seed, 1])  # noqa: NPY002
