"""An MDP's picture: the path through states, and where the next step may lead."""

from vr_envs.drawing.canvas import BLUE, INK, ORANGE, RULE, WHITE, Canvas, tint
from vr_envs.drawing.chart import Chart
from vr_envs.drawing.scene import Scene
from vr_envs.tabular.game import Tabular

_STEPS_SHOWN, _MOST_STATES_SHOWN = 20, 30


def draw(game: Tabular, canvas: Canvas, scene: Scene) -> None:
    step, state, horizon = int(scene.state["step"]), int(scene.state["state"]), game.model.horizon
    status = "ended" if step == horizon else f"step {step + 1} of {horizon}"
    canvas.heading(type(game).__name__, f"{status} · state {state}")
    last = min(horizon, max(step + 1, _STEPS_SHOWN))
    first = max(last - _STEPS_SHOWN, 0)
    chart = Chart(canvas, (70, 96, 706, 376), (first - 0.6, last + 0.6), (-0.6, game.states - 0.4))
    chart.draw_axes("state, and the action taken in it", "steps gone", whole=True)
    if game.states <= _MOST_STATES_SHOWN:
        if step < horizon:
            chances = game.model.transitions[min(step, game.periods - 1), state].mean(axis=0)
            for target in chances.nonzero()[0]:
                ends = [chart.at(step, state), chart.at(step + 1, target)]
                canvas.line(ends, tint(ORANGE, 0.6), 1 + 5 * chances[target])
        for column in range(first, last + 1):
            for row in range(game.states):
                canvas.disc(*chart.at(column, row), 4, RULE)
    moves = [move for move in scene.moves if move.facts["step"] >= first]
    points = [chart.at(move.facts["step"], move.facts["state"]) for move in moves]
    canvas.line([*points, chart.at(step, state)], BLUE, 2.5)
    for move, point in zip(moves, points, strict=True):
        canvas.disc(*point, 11, BLUE)
        canvas.text(f"{move.action:.0f}", *point, 13, WHITE, bold=True, width=18)
    canvas.disc(*chart.at(step, state), 12, ORANGE, INK)
