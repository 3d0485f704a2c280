"""Ludo's picture. Places are (column, row) on a board of 15 by 15, given for seat 0 and turned for others."""

from collections import defaultdict

from vr_envs.drawing.canvas import FELT, INK, MUTED, RULE, WHITE, Canvas, Point, player_colour, tint
from vr_envs.drawing.scene import Scene
from vr_envs.ludo.board import GLOBES, GOAL, LANE, PIECES, SEAT_GAP, SEATS, STARS, START, YARD
from vr_envs.ludo.game import Ludo

_CELL, _LEFT, _TOP = 31, 40, 60
_QUARTER = [*((column, 6) for column in range(1, 6)), *((6, row) for row in range(5, -1, -1)), (7, 0), (8, 0)]
_CORNERS = [(-1, -1), (1, -1), (-1, 1), (1, 1)]


def draw(game: Ludo, canvas: Canvas, scene: Scene) -> None:
    now, over = game.read_position(scene.state), scene.state["over"]
    canvas.heading("Ludo", f"player_{now['player']} {'has won' if over else 'to move'}")
    for seat in range(SEATS):
        _draw_quarter(canvas, seat, player_colour(seat) if seat < game.players else RULE)
    _draw_pieces(canvas, now["pieces"])
    for player, squares in enumerate(now["pieces"]):
        note = f"{squares.count(GOAL)} of {PIECES} at the goal"
        canvas.seat(546, 62 + 58 * player, 230, player, note, player == now["player"] and not over)
    canvas.box(546, 340, 230, 184, FELT, radius=14)
    canvas.die(661, 432, 100, now["die"])


def _pixel(seat: int, column: float, row: float) -> Point:
    for _ in range(seat % SEATS):
        column, row = 14 - row, column
    return _LEFT + _CELL * (column + 0.5), _TOP + _CELL * (row + 0.5)


def _centre(seat: int, square: int, piece: int = 0) -> Point:
    if square == YARD:
        (x, y), (across, down) = _pixel(seat, 2.5, 2.5), _CORNERS[piece]
        return x + 28 * across, y + 28 * down
    if square >= LANE:
        return _pixel(seat, square - LANE + 1, 7)
    quarters, place = divmod(square - START, SEAT_GAP)
    return _pixel(seat + quarters, *_QUARTER[place])


def _square(canvas: Canvas, centre: Point, cells: float, fill: str, edge: str, radius: float = 0) -> None:
    side = cells * _CELL + 1
    canvas.box(centre[0] - side / 2, centre[1] - side / 2, side, side, fill, edge, radius)


def _draw_quarter(canvas: Canvas, seat: int, colour: str) -> None:
    _square(canvas, _pixel(seat, 2.5, 2.5), 6, colour, MUTED)
    _square(canvas, _pixel(seat, 2.5, 2.5), 4.2, WHITE, "", 16)
    for piece in range(PIECES):
        canvas.disc(*_centre(seat, YARD, piece), 21, tint(colour))
    canvas.polygon([_pixel(seat, 5.5, 5.5), _pixel(seat, 7, 7), _pixel(seat, 5.5, 8.5)], colour)
    for square in (*range(START, START + SEAT_GAP), *range(LANE, GOAL)):
        x, y = _centre(seat, square)
        _square(canvas, (x, y), 1, tint(colour, 0.5) if square == START or square >= LANE else WHITE, MUTED)
        canvas.text("★" if square in STARS else "→↓←↑"[seat] if square == START else "", x, y, 21, MUTED)
        if square in GLOBES:
            canvas.disc(x, y, 10.5, WHITE, MUTED)
            canvas.box(x - 4.5, y - 10, 9, 20, WHITE, MUTED, 4.5)
            for down, half in ((-3.5, 9), (3.5, 9)):
                canvas.line([(x - half, y + down), (x + half, y + down)], MUTED)


def _draw_pieces(canvas: Canvas, pieces: list[list[int]]) -> None:
    """Each is labelled with the action that moves it."""
    stacks = defaultdict(list)
    for player, squares in enumerate(pieces):
        for piece, square in enumerate(squares):
            stacks[_centre(player, square, piece), square == YARD].append((player, piece))
    for ((x, y), in_yard), stack in stacks.items():
        if len(stack) == 1:
            canvas.token(x, y, 16 if in_yard else 13, stack[0][0], str(stack[0][1]))
            continue
        for (player, piece), (across, down) in zip(stack, _CORNERS, strict=False):
            canvas.token(x + 7.5 * across, y + 7.5 * down * (len(stack) > 2), 8.5, player, str(piece))
        if len(stack) > len(_CORNERS):  # Only a hand-made position has these.
            canvas.text("+", x, y, 14, INK, bold=True)
