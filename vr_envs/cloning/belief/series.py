"""Recorded data: other futures for it, by the nearest-neighbour bootstrap (Lall and Sharma, 1996)."""

import contextlib
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_envs.support.checks import InputError, check_int

Index = str | Callable[[Any], int]

_LAGS = 0.25 ** np.arange(3)  # The weights of the latest rows in a distance.
_JUMPS = 2 ** np.arange(9) // 2  # A future goes on from a new neighbour after so many rows.
_WITHHELD = 0.1  # This share of the data, from the present on, is in no future.
_FEWEST_PLACES, _FEWEST_ROWS = 8, 100


def _numbers(data: Any) -> NDArray[np.float64]:
    """It has a row for each time, and leaves out a table's columns of dates and text."""
    data = data.select_dtypes("number") if hasattr(data, "select_dtypes") else data
    return np.asarray(data, float).reshape(len(data), -1)


def _taken(data: Any, rows: NDArray[np.intp]) -> Any:
    if hasattr(data, "set_axis"):  # The times of a pandas table stay in their order.
        return data.take(rows).set_axis(data.index)
    return data[rows] if isinstance(data, np.ndarray) else type(data)(data[row] for row in rows.tolist())


class Series:
    """Those of an env's attributes that have one index take their futures from the same places."""

    def __init__(self, series: Any, period: Any) -> None:
        named = isinstance(series, Mapping) and all(
            isinstance(name, str) and (isinstance(index, str) or callable(index))
            for name, index in series.items()
        )
        if not named:
            raise InputError(
                "series must give, for each attribute with recorded data, the attribute or the function "
                f'of the env that has its current row, such as {{"prices": "hour"}}; not {series!r}'
            )
        self.indexes: dict[str, Index] = dict(series)
        self.period = check_int("period", period, 1)
        if self.period > 1 and not series:
            raise InputError("period= needs series=")

    def futures(self, env: Any, count: int, rng: np.random.Generator) -> list[Callable[[Any], None]]:
        """So many functions, each of which gives a copy of `env` one future. Both have no wrappers."""
        groups: dict[tuple[int, int], dict[str, Any]] = {}
        for name, index in self.indexes.items():
            data, row = self._read(env, name, index)
            groups.setdefault((len(data), row), {})[name] = data
        drawn = [
            (own, self._rows(np.hstack(list(map(_numbers, own.values()))), row, count, rng))
            for (_, row), own in groups.items()
        ]

        def future(at: int) -> Callable[[Any], None]:
            return lambda twin: vars(twin).update(
                {name: _taken(data, rows(at)) for own, rows in drawn for name, data in own.items()}
            )

        return list(map(future, range(count)))

    def _read(self, env: Any, name: str, index: Index) -> tuple[Any, int]:
        try:
            data = vars(env)[name]
            _numbers(data[:1])
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"series names {name!r}, which must be an attribute of {type(env).__name__} with an array, "
                "a list or a table of numbers"
            ) from None
        try:
            row = operator.index(index(env) if callable(index) else operator.attrgetter(index)(env))
        except (AttributeError, TypeError) as error:
            raise InputError(f"series needs a whole number as the index of {name!r}: {error}") from error
        if not 0 <= row <= len(data):
            raise InputError(f"series has the index {row} for {name!r}, which has {len(data)} rows")
        return data, min(row, len(data) - 1)

    def _rows(self, numbers: Any, now: int, count: int, rng: np.random.Generator) -> Callable[[int], Any]:
        """From the number of a future, the row of the data that stands at each time in it."""
        size, period = len(numbers), self.period
        numbers = np.nan_to_num(numbers / np.maximum(np.nanstd(numbers, axis=0), 1e-300))
        rows = np.arange(size)
        # Whole periods are left out, so that what remains keeps its phases.
        known = rows[: size - size % period]
        withheld = period * math.ceil(_WITHHELD * size / period)
        known = known[(known <= now) | (known > now + withheld)]
        known = known[: len(known) - len(known) % period]
        if len(known) < _FEWEST_PLACES * period:
            raise InputError(f"series needs more data: {size} rows hold too few periods of {period}")
        recent, starts = np.tile(np.maximum(now - np.arange(len(_LAGS)), 0), (count, 1)), []
        for first, after in zip(_JUMPS, [*_JUMPS[1:], _JUMPS[-1] + 1], strict=True):
            places = np.arange((now + first) % period, len(known) - 1, period)
            places = places[known[places + 1] == known[places] + 1]
            theirs = (
                numbers[np.maximum(known[places, None] - np.arange(len(_LAGS)), 0)] * np.sqrt(_LAGS)[:, None]
            )
            ours = numbers[recent] * np.sqrt(_LAGS)[:, None]
            theirs, ours = (one.reshape(len(one), -1) for one in (theirs, ours))
            distances = (theirs**2).sum(axis=1) - 2 * ours @ theirs.T + 1e-9 * rng.random(len(places))
            nearest = np.argpartition(distances, (few := math.isqrt(len(places))) - 1, axis=1)[:, :few]
            starts.append(start := places[nearest[np.arange(count), rng.permutation(count) % few]])
            block = known[(start[:, None] + np.arange(after - first, 0, -1)) % len(known)]
            recent = np.hstack([block, recent])[:, : len(_LAGS)]
        ahead = np.arange(size - now - 1)
        jump = np.searchsorted(_JUMPS, ahead, "right") - 1
        return lambda at: np.append(
            rows[: now + 1], known[(np.array(starts)[jump, at] + 1 + ahead - _JUMPS[jump]) % len(known)]
        )


def suspects(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """The attributes that look like recorded data: long, irregular, and alike in two episodes."""
    found = []
    for name, data in after.items():
        with contextlib.suppress(TypeError, ValueError, KeyError):
            if not isinstance(data, str | Mapping) and len(data) >= _FEWEST_ROWS and np.ndim(data) <= 2:
                numbers = _numbers(data)
                steps = np.diff(numbers, axis=0)
                wanders = (steps > 0).any(axis=0) & (steps < 0).any(axis=0)
                varied = len(np.unique(numbers[:, wanders])) > math.isqrt(_FEWEST_ROWS)
                again = 1 + np.flatnonzero((numbers[1 : len(numbers) // 2] == numbers[0]).all(axis=1))
                varied &= not any(
                    np.array_equal(numbers[lag:], numbers[:-lag]) for lag in again[:_FEWEST_ROWS]
                )
                same = np.array_equal(numbers, _numbers(before[name]), equal_nan=True)
                found += [name] * (varied and same and len(numbers) > 4 * numbers.shape[1])
    return found
