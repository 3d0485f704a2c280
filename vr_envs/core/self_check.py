"""Tries the intrinsics, which lean on numba's calling convention, before an untested numba runs a game."""

import functools

import numba
import numpy as np

from vr_envs.core.checks import UnsupportedError
from vr_envs.core.compiling import NEWEST_TESTED, addressed, compiled, numba_is_tested
from vr_envs.core.frame import Floats, Frame
from vr_envs.core.intrinsics import (
    LANES,
    add_lanes,
    address_of,
    bytes_at,
    call_at,
    copy_record,
    count_ones,
    local_copy,
    places_below,
    record_at,
    shifted,
)

_PAIR = np.dtype([("whole", np.int64), ("real", np.float64)])


@addressed
def _callee(words: Frame, arrays: tuple[Floats, Floats], real: float, whole: int) -> None:
    pair = local_copy(record_at(words, 1, _PAIR))
    pair.whole, pair.real = pair.whole + whole, arrays[1][1] * real
    copy_record(record_at(words, 1, _PAIR), pair)
    bytes_at(words, 3, 2)[1] = len(bytes_at(words, 3, 2))
    if whole < 0:
        raise OverflowError


@compiled
def _caller(address: int, words: Frame, arrays: tuple[Floats, Floats], whole: int) -> None:
    call_at(address, (words, arrays, 0.5, whole))


@compiled
def _in_lanes(rows: tuple[Frame, Frame]) -> int:
    add_lanes(rows[0], shifted(rows, 8)[1])
    return count_ones(places_below(rows[0], 0, 6))


def _trial() -> list[float]:
    words, arrays = np.array([9, 4, 0, 0], np.int64), (np.zeros(1), np.array([1.0, 3.0]))
    address = address_of(_callee, tuple(map(numba.typeof, (words, arrays, 0.5, 1))))
    small = _in_lanes((np.ones(LANES, np.int64), np.arange(LANES + 1)))
    try:
        for whole in (3, -1, 100):
            _caller(address, words, arrays, whole)
    except OverflowError:
        return [*words[:2], words.view(np.float64)[2], words.view(np.int8)[25], small]
    return []


@functools.cache
def require_sound_intrinsics() -> None:
    if numba_is_tested() or numba.config.DISABLE_JIT:
        return
    advice = (
        f"this vr-planning cannot run on numba {numba.__version__}: upgrade it, or install {NEWEST_TESTED}"
    )
    try:
        found = _trial()
    except Exception as error:
        raise UnsupportedError(advice) from error
    if found != [9, 6, 1.5, 2, 4]:
        raise UnsupportedError(advice)
