"""Can't Stop's picture: the eleven columns, the markers, the dice and the players."""

from typing import Any

from vr_envs.cant_stop.dice import HEIGHTS
from vr_envs.cant_stop.game import CantStop
from vr_envs.cant_stop.rules import COLUMNS_TO_WIN, MARKERS
from vr_envs.drawing.canvas import FELT, INK, RULE, WHITE, YELLOW, Canvas, player_colour, tint
from vr_envs.drawing.scene import Scene

_ACROSS, _UP = 50, 33


def draw(game: CantStop, canvas: Canvas, scene: Scene) -> None:
    now, state = game.read_position(scene.state), scene.state
    canvas.heading("Can't Stop", "game over" if state["over"] else f"turn {now['turn'] + 1} of {game.turns}")
    canvas.box(24, 62, 572, 460, FELT, radius=14)
    for column, top in enumerate(HEIGHTS.tolist()):
        heights = [progress[column] for progress in now["progress"]]
        _draw_column(canvas, column, top, heights, dict(now["markers"]).get(column + 2, 0))
    for player in range(game.players):
        note = f"{state['won'][player]} of {COLUMNS_TO_WIN} columns"
        canvas.seat(610, 62 + 58 * player, 166, player, note, player == now["player"] and not state["over"])
    if not state["over"]:
        _draw_turn(canvas, now)


def _draw_column(canvas: Canvas, column: int, top: int, heights: list[int], marker: int) -> None:
    x, bottom = 60 + _ACROSS * column, 292 + _UP * (top - 1) / 2
    fill = tint(player_colour(heights.index(top)), 0.55) if top in heights else WHITE
    canvas.line([(x, bottom), (x, bottom - _UP * (top - 1))], RULE, 3)
    for height in range(1, top + 1):
        y = bottom - _UP * (height - 1)
        canvas.box(x - 22, y - 14, 44, 28, fill, YELLOW if height == top else "", 7)
        here = [player for player, reached in enumerate(heights) if reached == height]
        count = len(here) + (height == marker)
        if height == top:
            canvas.text(
                str(column + 2),
                x - 10 * count,
                y,
                14 if count else 17,
                bold=True,
                width=20 + 20 * (not count),
            )
        places = [(x + 10, y)] if height == top else _places(x, y, count)
        radius = (11, 12, 10.5, 7.5, 7.5)[count if height < top else 0]
        for player, place in zip(here, places, strict=False):
            canvas.token(*place, radius, player)
        if height == marker:
            _draw_marker(canvas, places[-1][0], places[-1][1], radius)


def _places(x: float, y: float, count: int) -> list[tuple[float, float]]:
    if count == 4:
        return [(x + across, y + down) for down in (-7, 7) for across in (-8, 8)]
    return [(x + 43 / count * (index - (count - 1) / 2), y) for index in range(count)]


def _draw_marker(canvas: Canvas, x: float, y: float, radius: float) -> None:
    canvas.polygon([(x, y - radius), (x + radius, y + radius * 0.85), (x - radius, y + radius * 0.85)], INK)


def _draw_turn(canvas: Canvas, now: dict[str, Any]) -> None:
    canvas.text("free markers", 610, 314, 13, align="left")
    for index in range(MARKERS - len(now["markers"])):
        _draw_marker(canvas, 716 + 24 * index, 313, 10)
    canvas.box(610, 340, 166, 182, FELT, radius=14)
    for index, face in enumerate(now["dice"]):
        canvas.die(656 + 74 * (index % 2), 394 + 74 * (index // 2), 62, face)
    if not now["dice"]:
        canvas.text("roll or stop", 693, 431, 18, WHITE)
