"""A local search over whole numbers, where a slope says little, by sequential halving on shared scenarios."""

import itertools
from collections.abc import Sequence

import numpy as np

from vr_agents.tuning.gradients import Measure, sample
from vr_agents.tuning.settings import Settings
from vr_envs.core.frame import Floats

Point = tuple[float, ...]


def _neighbours(settings: Settings, x: Point, whole: Sequence[int], most: int) -> list[Point]:
    """`x`, and then those in which one whole number moves by 1; and two, if that makes at most `most`.

    One may also go back to its start, since it may have drifted to where it has no effect.
    """
    axes = np.eye(len(x))[whole]
    moves = [sign * axis for axis in axes for sign in (1, -1)]
    if 2 * len(whole) ** 2 < most:
        moves += [one + other for one, other in itertools.combinations(moves, 2) if not one @ other]
    moves += list(axes * (settings.x0.round() - x))
    inside = (tuple(near) for move in moves if np.array_equal(near := x + move, settings.clip(near)))
    return list(dict.fromkeys([x, *inside]))


def race(
    settings: Settings,
    measure: Measure,
    rng: np.random.Generator,
    start: Floats,
    whole: Sequence[int],
    budget: int,
) -> Floats:
    """Move to the best neighbour. Where none wins, race on twice the scenarios, until `budget` is spent."""
    x = tuple(round(value) * 1.0 if at in whole else value for at, value in enumerate(start.tolist()))
    left = budget // (1 + bool(settings.antithetic))
    scenarios, values = rng.integers(2**63, size=left), dict[Point, Floats]()
    first, visited, most = 1, {x}, left // 8
    while first <= len(scenarios):
        field, count = _neighbours(settings, x, whole, most), first
        if len(field) == 1:
            break
        while len(field) > 1:
            known = {point: len(values.get(point, ())) for point in field}
            if (left := left - sum(max(count - own, 0) for own in known.values())) < 0:
                return np.array(x)
            for own in sorted({own for own in known.values() if own < count}):
                points = [point for point in field if known[point] == own]
                found = sample(measure, np.array(points)[:, None], scenarios[own:count], settings.antithetic)
                values |= {
                    point: np.append(values.get(point, []), row)
                    for point, row in zip(points, found, strict=True)
                }
            shared = min(len(values[point]) for point in field)
            ranked = sorted(field, key=lambda point: -values[point][:shared].mean())
            # A move is made only if it also beats `x` in the last and longest round.
            rivals = [point for point in ranked if point != x][: (len(field) - 1) // 2]
            field, count = ([x, *rivals] if rivals else ranked[:1]), max(2 * count, shared)
        if (x := field[0]) in visited:
            first *= 2
        visited.add(x)
    return np.array(x)
