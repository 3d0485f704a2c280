"""Turns users' seeds into the 64-bit seeds of addressed chance."""

import hashlib
import secrets
from typing import Any

import numpy as np

from vr_envs.support.checks import InputError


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
