"""The bandit's picture: what each arm has paid. The true means appear only at the end."""

from collections import defaultdict

from vr_envs.bandit import rules
from vr_envs.bandit.game import Bandit
from vr_envs.drawing.canvas import BLUE, INK, MUTED, ORANGE, Canvas
from vr_envs.drawing.chart import Chart
from vr_envs.drawing.scene import Scene

_ARMS_SHOWN = 20


def draw(game: Bandit, canvas: Canvas, scene: Scene) -> None:
    pulls = int(scene.state["step"])
    canvas.heading("Bandit", f"{game.arms} {game.kind} arms · {pulls} of {game.steps} pulls made")
    paid = defaultdict(list)
    for move in scene.moves:
        paid[int(move.action)].append(move.reward)
    busiest = sorted(paid, key=lambda arm: -len(paid[arm]))
    arms = sorted(list(dict.fromkeys([*busiest, *range(min(game.arms, _ARMS_SHOWN))]))[:_ARMS_SHOWN])
    averages = {arm: sum(paid[arm]) / len(paid[arm]) for arm in arms if arm in paid}
    means = {arm: rules.mean_of(scene.state, game.table, arm) for arm in arms} if pulls == game.steps else {}
    heights = [0, 1, *averages.values(), *means.values()]
    margin = 0.08 * (max(heights) - min(heights))
    across = (-0.6, len(arms) - 0.4)
    rewards = Chart(canvas, (70, 96, 706, 236), across, (min(heights) - margin, max(heights) + margin))
    rewards.draw_axes("average reward" + (", and true mean (◆)" if means else ""), "", numbered=False)
    counts = Chart(canvas, (70, 376, 706, 96), across, (0, 1.1 * max([4, *map(len, paid.values())])))
    title = "pulls" if len(scene.moves) == pulls else f"pulls, of the last {len(scene.moves)}"
    counts.draw_axes(title, "arm", numbered=False, whole=True)
    for place, arm in enumerate(arms):
        canvas.text(str(arm), counts.at(place, 0)[0], 486, 13, MUTED, width=32)
        if arm in averages:
            colour = ORANGE if arm == scene.moves[-1].action else BLUE
            rewards.bar(place, 0, averages[arm], colour)
            counts.bar(place, 0, len(paid[arm]), colour)
        if means:
            canvas.text("◆", *rewards.at(place, means[arm]), 18, INK)
