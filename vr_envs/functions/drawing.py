"""A function env's picture: each coordinate within its bounds, over a map if the function is one of ours."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.drawing.canvas import INK, MUTED, ORANGE, RULE, Canvas, Pixels
from vr_envs.drawing.chart import Chart

_SLIDERS_SHOWN, _MAP_SIDE, _BANDS = 10, 188, 14
_LOWEST, _HIGHEST = (8, 48, 107), (198, 222, 240)


def draw_sliders(canvas: Canvas, bounds: Floats, chosen: Sequence[float], left: float) -> None:
    first = max(min(len(chosen) + 1, len(bounds)) - _SLIDERS_SHOWN, 0)
    shown = range(first, min(first + _SLIDERS_SHOWN, len(bounds)))
    for index in shown:
        (low, high), y = bounds[index], 290 + min(450 / len(shown), 100) * (index - np.mean(shown))
        slider = Chart(canvas, (left + 10, y, 756 - left, 0), (low, high), (0, 1))
        value = f"{chosen[index]:.4g}" if index < len(chosen) else "?"
        canvas.text(f"x[{index}] = {value}", (left + 776) / 2, y - 18, 15, bold=index == len(chosen))
        canvas.box(left + 10, y - 3, 756 - left, 6, RULE, radius=3)
        canvas.text(f"{low:g}", left + 10, y - 17, 12, MUTED, align="left")
        canvas.text(f"{high:g}", 766, y - 17, 12, MUTED, align="right")
        if index < len(chosen):
            canvas.disc(*slider.at(chosen[index], 0), 8, ORANGE, INK)


def draw_map(
    canvas: Canvas, function: Callable[[Any], float], bounds: Floats, chosen: Sequence[float]
) -> None:
    across, up = map(tuple, bounds.tolist())
    chart = Chart(canvas, (80, 96, 376, 376), across, up)
    chart.draw_axes("x[1] against x[0]; darker is lower", "x[0]")
    canvas.image(_shade(function, across, up), *chart.area)
    if chosen:
        canvas.line([chart.at(chosen[0], end) for end in up], ORANGE, 2)
    if len(chosen) == 2:
        canvas.line([chart.at(end, chosen[1]) for end in across], ORANGE, 2)
        canvas.disc(*chart.at(*chosen), 8, ORANGE, INK)


@functools.lru_cache(8)
def _shade(function: Callable[[Any], float], across: tuple[float, float], up: tuple[float, float]) -> Pixels:
    xs, ys = np.linspace(*across, _MAP_SIDE).tolist(), np.linspace(*up, _MAP_SIDE)[::-1].tolist()
    values = np.array([[function((x, y)) for x in xs] for y in ys])
    # Bands that narrow towards the bottom, so that every minimum shows.
    levels = np.quantile(values, np.linspace(0, 1, _BANDS + 1)[1:-1] ** 2)
    return np.linspace(_LOWEST, _HIGHEST, _BANDS).astype(np.uint8)[np.searchsorted(levels, values)]
