"""What games draw on: shapes, text, dice and pieces in one look. Importing this needs the `render` extra."""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import numpy as np
import pygame
from numpy.typing import NDArray

Point = tuple[float, float]
Pixels = NDArray[np.uint8]

WIDTH, HEIGHT = 800, 560  # Multiples of 16, which video encoders want.
PAPER, WHITE, INK, MUTED, RULE, FELT = "#f7f5f0", "#ffffff", "#22262b", "#626a73", "#cfccc4", "#27584d"
# Okabe and Ito's colours. Pieces also carry a number or a letter, so colour is never the only cue.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = _PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
)

_SCALE = 2  # Everything is drawn this much larger and then shrunk, for smooth edges.
# A machine may have no fonts, so these are Matplotlib's. It is slow to import, so it is only located.
_FONTS = Path(find_spec("matplotlib").origin).parent / "mpl-data/fonts/ttf"  # type: ignore[union-attr, arg-type]
_PAIR, _OTHER_PAIR = [(-1, 1), (1, -1)], [(-1, -1), (1, 1)]
_PIPS: Sequence[list[tuple[int, int]]] = (
    [],
    _PAIR,
    _PAIR + _OTHER_PAIR,
    [*_PAIR, *_OTHER_PAIR, (-1, 0), (1, 0)],
)


def player_colour(player: int) -> str:
    return _PALETTE[player % len(_PALETTE)]


def tint(colour: str, strength: float = 0.25) -> str:
    """`colour` thinned with white."""
    return "#{:02x}{:02x}{:02x}".format(*pygame.Color(WHITE).lerp(colour, strength))


def _scaled(*lengths: float) -> list[int]:
    return [round(length * _SCALE) for length in lengths]


class Canvas:
    """One frame of 800 by 560 pixels, with y running down. Colours are names or "#rrggbb"."""

    def __init__(self) -> None:
        pygame.font.init()
        self._surface = pygame.Surface(_scaled(WIDTH, HEIGHT), depth=32)
        self._surface.fill(PAPER)
        # Kept for one frame only: any env's `close` may call `pygame.quit`, which destroys fonts.
        self._fonts: dict[tuple[str, int], pygame.font.Font] = {}

    def box(
        self, x: float, y: float, width: float, height: float, fill: str, edge: str = "", radius: float = 0
    ) -> None:
        """(x, y) is the top left corner."""
        area, (corner,) = _scaled(x, y, width, height), _scaled(radius)
        if min(area[2:]) > 0:
            pygame.draw.rect(self._surface, fill, area, border_radius=corner)
            if edge:
                pygame.draw.rect(self._surface, edge, area, _SCALE, border_radius=corner)

    def disc(self, x: float, y: float, radius: float, fill: str, edge: str = "") -> None:
        if edge:
            self.disc(x, y, radius, edge)
        pygame.draw.aacircle(self._surface, fill, _scaled(x, y), (radius - 1.5 * bool(edge)) * _SCALE)

    def polygon(self, points: Sequence[Point], fill: str) -> None:
        corners = [_scaled(*point) for point in points]
        pygame.draw.aalines(self._surface, fill, True, corners)
        pygame.draw.polygon(self._surface, fill, corners)

    def line(self, points: Sequence[Point], colour: str = INK, width: float = 1) -> None:
        for start, end in pairwise(points):
            pygame.draw.aaline(self._surface, colour, _scaled(*start), _scaled(*end), *_scaled(width))

    def text(
        self,
        text: str,
        x: float,
        y: float,
        size: float = 15,
        colour: str = INK,
        *,
        align: str = "center",
        bold: bool = False,
        width: float = WIDTH,
    ) -> None:
        """One line, whose middle is at `y`. It shrinks to fit `width`. `align` is left, center or right."""
        image = self._letter(text, "DejaVuSans-Bold" if bold else "DejaVuSans", size, colour, width)
        anchor = {"left": "midleft", "center": "center", "right": "midright"}[align]
        self._surface.blit(image, image.get_rect(**{anchor: _scaled(x, y)}))

    def page(self, text: str) -> None:
        """Lines of fixed-width text, as large as fits the frame."""
        lines = text.expandtabs().splitlines() or [""]
        size = max(min(22, 390 / len(lines), 1230 / max(1, *map(len, lines))), 2)
        for row, line in enumerate(lines):
            image = self._letter(line, "DejaVuSansMono", size, INK, WIDTH - 48)
            self._surface.blit(image, _scaled(24, 20 + 1.28 * size * row))

    def _letter(self, text: str, face: str, size: float, colour: str, width: float) -> pygame.Surface:
        key = (face, round(size * _SCALE))
        if key not in self._fonts:
            self._fonts[key] = pygame.font.Font(_FONTS / f"{face}.ttf", key[1])
        font, text = self._fonts[key], "".join(filter(str.isprintable, text)) or " "
        excess = font.size(text)[0] / (width * _SCALE)
        if excess > 1 and size > 2:
            return self._letter(text, face, max(min(size / excess, size - 0.5), 2), colour, width)
        return font.render(text, True, colour)

    def heading(self, title: str, status: str = "") -> None:
        """Takes the top 52 pixels."""
        self.text(title, 24, 27, 22, align="left", bold=True, width=280)
        self.text(status, WIDTH - 24, 28, 16, MUTED, align="right", width=460)
        self.line([(24, 51), (WIDTH - 24, 51)], RULE)

    def die(self, x: float, y: float, size: float, face: int) -> None:
        """(x, y) is the centre."""
        self.box(x - size / 2, y - size / 2, size, size, WHITE, INK, size / 6)
        for across, down in _PIPS[face // 2] + [(0, 0)] * (face % 2):
            self.disc(x + across * size * 0.26, y + down * size * 0.26, size * 0.09, INK)

    def token(self, x: float, y: float, radius: float, player: int, label: str | None = None) -> None:
        """A piece in a player's colour, labelled with that player's number unless told otherwise."""
        colour = player_colour(player)
        self.disc(x, y, radius, colour, INK)
        lettering = WHITE if colour in (BLUE, GREEN, RED) else INK
        self.text(str(player) if label is None else label, x, y, radius * 1.15, lettering, bold=True)

    def seat(self, x: float, y: float, width: float, player: int, note: str, moving: bool) -> None:
        """A player's name plate, 52 pixels high, in their colour while they are to move."""
        colour = player_colour(player)
        self.box(x, y, width, 52, tint(colour) if moving else WHITE, INK if moving else RULE, 8)
        self.token(x + 22, y + 26, 13, player)
        self.text(f"player_{player}", x + 42, y + 16, 14, align="left", bold=moving, width=width - 48)
        self.text(note, x + 42, y + 36, 13, align="left", width=width - 48)

    def image(self, pixels: Pixels, x: float, y: float, width: float, height: float) -> None:
        """(rows, columns, 3) colours, stretched over a box."""
        picture = pygame.surfarray.make_surface(pixels.swapaxes(0, 1))
        self._surface.blit(pygame.transform.smoothscale(picture, _scaled(width, height)), _scaled(x, y))

    def pixels(self) -> Pixels:
        """(560, 800, 3) colours."""
        small = pygame.transform.smoothscale(self._surface, (WIDTH, HEIGHT))
        return np.frombuffer(pygame.image.tobytes(small, "RGB"), np.uint8).reshape(HEIGHT, WIDTH, 3).copy()
