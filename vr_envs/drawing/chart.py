"""Axes on a canvas, for the envs whose state is numbers rather than a board."""

import math
from dataclasses import dataclass

from vr_envs.drawing.canvas import MUTED, RULE, WHITE, Canvas, Point, tint


@dataclass(frozen=True)
class Chart:
    """`area` is (x, y, width, height) in pixels. `across` and `up` are the values at its edges."""

    canvas: Canvas
    area: tuple[float, float, float, float]
    across: tuple[float, float]
    up: tuple[float, float]

    def at(self, x: float, y: float) -> Point:
        left, top, width, height = self.area
        return left + width * _share(x, *self.across), top + height * (1 - _share(y, *self.up))

    def draw_axes(self, title: str, label: str, *, numbered: bool = True, whole: bool = False) -> None:
        """`numbered` puts numbers along the bottom; `whole` keeps those up the side whole."""
        left, top, width, height = self.area
        self.canvas.box(*self.area, WHITE, RULE)
        self.canvas.text(title, left, top - 16, 14, align="left", bold=True, width=width)
        self.canvas.text(label, left + width / 2, top + height + 36, 14, MUTED, width=width)
        for value in _ticks(*self.up, whole, height / 30):
            y = self.at(0, value)[1]
            self.canvas.line([(left + 1, y), (left + width - 2, y)], tint(RULE, 0.5))
            self.canvas.text(f"{value:g}", left - 7, y, 13, MUTED, align="right", width=46)
        for value in _ticks(*self.across, True, width / 40) if numbered else ():
            self.canvas.text(f"{value:g}", self.at(value, 0)[0], top + height + 14, 13, MUTED)

    def bar(self, x: float, start: float, end: float, fill: str) -> None:
        left, top = self.at(x - 0.36, max(start, end))
        right, bottom = self.at(x + 0.36, min(start, end))
        self.canvas.box(left, top, max(right - left, 1), bottom - top, fill)


def _share(value: float, low: float, high: float) -> float:
    return (value - low) / (high - low) if high > low else 0.5


def _ticks(low: float, high: float, whole: bool, room: float) -> list[float]:
    """Round values, with at most `room` gaps between them."""
    least = max((high - low) / min(room, 10), 1 if whole else 1e-12)
    power = 10.0 ** math.floor(math.log10(least))
    gap = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [gap * count for count in range(math.ceil(low / gap), math.floor(high / gap) + 1)]
