"""Pig's picture: the last roll, the turn total and the scores."""

from vr_envs.drawing.canvas import BLUE, FELT, MUTED, RULE, WHITE, YELLOW, Canvas, player_colour, tint
from vr_envs.drawing.chart import Chart
from vr_envs.drawing.scene import Scene
from vr_envs.pig.game import Pig


def draw(game: Pig, canvas: Canvas, scene: Scene) -> None:
    now, over = game.read_position(scene.state), scene.state["turn"] > scene.state["last_turn"]
    _draw_tray(canvas, scene, now["turn_total"], game.players > 1)
    if game.players == 1:
        status = "game over" if over else f"turn {now['turn'] + 1} of {game.turns}"
        canvas.heading("Pig", f"{status} · score {now['score']}")
        _draw_turns(canvas, scene, game.turns, now["turn"] - over, now["score"], now["turn_total"])
        return
    best = max(now["scores"])
    ending = f"player_{now['scores'].index(best)} has won" if best >= game.goal else "a draw"
    canvas.heading("Pig", ending if over else f"first to {game.goal} · player_{now['player']} to move")
    _draw_race(canvas, game.goal, now["scores"], -1 if over else now["player"], now["turn_total"])


def _draw_tray(canvas: Canvas, scene: Scene, turn_total: int, race: bool) -> None:
    canvas.box(24, 68, 250, 448, FELT, radius=14)
    last = scene.moves[-1] if scene.moves else None
    if last and (dice := last.facts["dice"]):
        canvas.text(f"player_{last.player} rolled" if race else "last roll", 149, 112, 16, WHITE)
        for index, face in enumerate(dice):
            canvas.die(149 + 108 * (index - (len(dice) - 1) / 2), 200, 94, face)
        if 1 in dice:
            canvas.text("score lost" if dice == (1, 1) else "turn lost", 149, 282, 18, YELLOW, bold=True)
    else:
        canvas.text("stopped" if last else "roll or stop", 149, 200, 18, WHITE)
    canvas.text("turn total", 149, 366, 16, WHITE)
    canvas.text(str(turn_total), 149, 426, 64, WHITE, bold=True, width=220)


def _draw_turns(canvas: Canvas, scene: Scene, turns: int, turn: int, score: int, turn_total: int) -> None:
    scores = {move.facts["turn"] - 1: move.facts["score"] for move in scene.moves if move.facts["turn"]}
    if scene.moves and scene.moves[-1].facts["turn"] < turn:
        scores[turn - 1] = score
    scores[turn] = score
    highest = 1.1 * max(score + turn_total, *scores.values(), 50)
    chart = Chart(canvas, (336, 96, 440, 376), (0.4, turns + 0.6), (0, highest))
    chart.draw_axes("score, with the turn total on top", "turn", whole=True)
    for past, points in scores.items():
        chart.bar(past + 1, 0, points, BLUE)
    chart.bar(turn + 1, score, score + turn_total, tint(BLUE, 0.4))


def _draw_race(canvas: Canvas, goal: int, scores: list[int], mover: int, turn_total: int) -> None:
    pitch = min(448 / len(scores), 100)
    for player, score in enumerate(scores):
        y, colour = 292 + pitch * (player - (len(scores) - 1) / 2), player_colour(player)
        at_stake, height = turn_total if player == mover else 0, pitch * 0.5
        canvas.text("▶" if player == mover else "", 294, y, 14)
        canvas.token(322, y, 16, player)
        canvas.box(350, y - height / 2, 330, height, WHITE, RULE)
        for points, fill in ((score + at_stake, tint(colour, 0.4)), (score, colour)):
            canvas.box(350, y - height / 2, 330 * min(points / goal, 1), height, fill)
        canvas.text(str(score), 732, y, 20, align="right", bold=True, width=46)
        canvas.text(f"+{at_stake}" if at_stake else "", 737, y, 15, MUTED, align="left", width=42)
