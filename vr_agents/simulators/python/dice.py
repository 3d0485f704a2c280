"""A numpy generator that is quick to reseed, from Python or from compiled code."""

import ctypes
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_envs.cloning.copying.mirror import MirroredGenerator
from vr_envs.core.chance import mix
from vr_envs.jit import inlined

_WORD = 2**64 - 1
_INCREMENT = 0x14057B7EF767814F  # Any odd number serves.


def _set_state(bits: Any, seed: int) -> None:
    state = {"state": (seed & _WORD) << 64 | mix(seed, 0) & _WORD, "inc": _INCREMENT}
    bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}


def _memory_of(bits: Any) -> NDArray[np.int64]:
    """numpy's pointer to the state, and its spare half word."""
    return np.ctypeslib.as_array((ctypes.c_int64 * 2).from_address(bits.ctypes.state_address))


def _views_of(bits: Any) -> tuple[NDArray[np.int64], NDArray[np.int64]] | None:
    """The 128-bit state, and the spare half word. None unless the pointer leads inside the object itself."""
    header = _memory_of(bits)
    if not id(bits) <= header[0] <= id(bits) + type(bits).__basicsize__ - 16:
        return None
    return np.ctypeslib.as_array((ctypes.c_int64 * 2).from_address(int(header[0]))), header[1:]


@functools.cache
def _can_write_in_place() -> bool:
    """The layout is private to numpy, so it is tried against the public way first."""
    ours, theirs = np.random.PCG64(0), np.random.PCG64(0)
    _set_state(ours, 1)
    _set_state(theirs, -5)
    np.random.Generator(ours).integers(6, dtype=np.uint32)
    if (views := _views_of(ours)) is None or views[0].tolist()[0] != _signed(ours.state["state"]["state"]):
        return False
    views[0][:], views[1][:] = (mix(-5, 0), -5), 0
    return bool(ours.state == theirs.state)


def _signed(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63


@inlined
def write_seed(state: NDArray[np.int64], spare: NDArray[np.int64], seed: int) -> None:
    """`Dice.seed`, for dice that are `in_place`."""
    state[0], state[1], spare[0] = mix(seed, 0), seed, 0


class Dice:
    """`generators` are the plain one and its mirror image, which share their state."""

    def __init__(self) -> None:
        self.bits = np.random.PCG64(0)
        _set_state(self.bits, 0)
        self.generators = (np.random.Generator(self.bits), MirroredGenerator(self.bits))
        views = _views_of(self.bits) if _can_write_in_place() else None
        self.in_place = views is not None
        self.state, self.spare = views or (np.zeros(2, np.int64), np.zeros(1, np.int64))
        self._state, self._spare = (view.data.cast("B").cast("q") for view in (self.state, self.spare))

    def seed(self, seed: int) -> None:
        if self.in_place:
            self._state[0], self._state[1], self._spare[0] = mix(seed, 0), seed, 0
        else:
            _set_state(self.bits, seed)

    def mark(self) -> Any:
        """It changes with the first number drawn after `seed`."""
        return self._state[0] if self.in_place else self.bits.state
