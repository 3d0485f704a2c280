"""Tries the intrinsics, which lean on numba's calling convention, before an untested numba runs anything."""

import functools
import operator
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from vr_envs.jit import NEWEST_TESTED, addressed, calling_python, compiled, numba_is_tested
from vr_envs.jit.intrinsics import (
    LANES,
    add_lanes,
    address_of,
    block_summer,
    bytes_at,
    call_at,
    call_python,
    copy_record,
    count_ones,
    local_copy,
    places_below,
    record_at,
    shifted,
)
from vr_envs.support.checks import UnsupportedError

Numbers = NDArray[Any]
_sum_block = block_summer(16)
_PAIR = np.dtype([("whole", np.int64), ("real", np.float64)])


@addressed
def _callee(words: Numbers, arrays: tuple[Numbers, Numbers], real: float, whole: int) -> None:
    pair = local_copy(record_at(words, 1, _PAIR))
    pair.whole, pair.real = pair.whole + whole, arrays[1][1] * real
    copy_record(record_at(words, 1, _PAIR), pair)
    bytes_at(words, 3, 2)[1] = len(bytes_at(words, 3, 2))
    if whole < 0:
        raise OverflowError


@compiled
def _caller(address: int, words: Numbers, arrays: tuple[Numbers, Numbers], whole: int) -> None:
    call_at(address, (words, arrays, 0.5, whole))


@compiled
def _in_lanes(rows: tuple[Numbers, Numbers]) -> int:
    add_lanes(rows[0], shifted(rows, 8)[1])
    return count_ones(places_below(rows[0], 0, 6))


@calling_python
def _through_python(function: int, table: Numbers, factors: Numbers, places: Numbers, out: Numbers) -> float:
    _sum_block(table, factors, places, 1, out)
    return call_python(function, 5) + out[15]


def _trial() -> list[float]:
    words, arrays = np.array([9, 4, 0, 0], np.int64), (np.zeros(1), np.array([1.0, 3.0]))
    address = address_of(_callee, tuple(map(numba.typeof, (words, arrays, 0.5, 1))))
    small = _in_lanes((np.ones(LANES, np.int64), np.arange(LANES + 1)))
    table, out = np.arange(48, dtype=np.float32), np.zeros(16, np.float32)
    summed = _through_python(
        id(negate := operator.neg), table, np.full(1, 3, np.float32), np.array([2]), out
    ) - negate(5)
    try:
        for whole in (3, -1, 100):
            _caller(address, words, arrays, whole)
    except OverflowError:
        return [*words[:2], words.view(np.float64)[2], words.view(np.int8)[25], small, summed]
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
    if found != [9, 6, 1.5, 2, 4, 15 + 3 * 47]:
        raise UnsupportedError(advice)
