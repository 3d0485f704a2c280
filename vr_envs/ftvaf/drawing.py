"""The fund's picture: its corpus and payouts by year, and its members by age."""

from vr_envs.drawing.canvas import BLUE, GREEN, ORANGE, Canvas
from vr_envs.drawing.chart import Chart
from vr_envs.drawing.scene import Scene
from vr_envs.ftvaf.game import FTVAF


def draw(game: FTVAF, canvas: Canvas, scene: Scene) -> None:
    now = game.read_position(scene.state)
    canvas.heading("Annuity fund", f"{game.status(scene.state)} · corpus {now['corpus']:.4g}")
    corpus = {move.facts["year"]: move.facts["corpus"] for move in scene.moves} | {now["year"]: now["corpus"]}
    chart = Chart(canvas, (70, 96, 430, 376), (-0.6, game.years + 0.6), (0, 1.1 * max(1, *corpus.values())))
    chart.draw_axes("corpus (line) and payouts (bars)", "years gone")
    for move in scene.moves:
        chart.bar(move.facts["year"], 0, move.facts["payout"], ORANGE)
    points = [chart.at(*point) for point in corpus.items()]
    canvas.line(points, BLUE, 2.5)
    for point in points:
        canvas.disc(*point, 5.5 if point == points[-1] else 3, BLUE)

    youngest = game.youngest + now["year"]
    most = max(1.4 * game.members / game.cohorts, 1.05 * max(now["alive"]))
    ages = Chart(canvas, (566, 96, 210, 376), (youngest - 0.7, youngest + game.cohorts - 0.3), (0, most))
    ages.draw_axes(f"{sum(now['alive'])} of {game.members} alive", "age", whole=True)
    for cohort, alive in enumerate(now["alive"]):
        ages.bar(youngest + cohort, 0, alive, GREEN)
