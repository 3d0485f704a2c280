"""Figure 2 of Veness et al.: score against simulations for each technique, and for our default."""

import argparse
import functools
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from common import parse_options, save

from vr_agents import UCT
from vr_agents.evaluation.comparison import align
from vr_agents.evaluation.curves import crossing
from vr_agents.evaluation.plots import draw_curves, new_figure
from vr_agents.evaluation.result import Estimate
from vr_envs.pig import solve

VARIANTS: dict[str, dict[str, Any]] = {
    "plain": {},
    "antithetic": {"antithetic": True},
    "event": {"control_variates": "event"},
    "stream": {"crn": "stream"},
    "stream + event": {"crn": "stream", "control_variates": "event"},
}


def pig_scores(agent: UCT, episodes: int) -> np.ndarray:
    """The optimum minus what each move gave away: the score's mean, with a hundredth of its variance."""
    action_values = functools.cache(solve().action_values)
    env, scores = gym.make("vr_envs:VR/Pig-v0"), np.full(episodes, solve().value())
    for episode in range(episodes):
        env.reset(seed=episode)
        agent.reseed(episode)
        over = False
        while not over:
            values, action = action_values(**env.position), agent.act(env)
            scores[episode] -= max(values) - values[action]
            over = env.step(action)[2]
    return scores


def pig_panel(options: argparse.Namespace) -> dict[str, dict[int, Estimate]]:
    budgets, episodes = ([16, 32], 5) if options.quick else ([16, 32, 64, 128, 256, 512, 1024], 2000)
    agents = {
        (name, budget): UCT.plain(budget, exploration=100, **settings)
        for name, settings in VARIANTS.items()
        for budget in budgets + ([2 * budgets[-1], 4 * budgets[-1]] if name == "plain" else [])
    }
    agents |= {("default", budget): UCT(budget) for budget in budgets}
    jobs = (joblib.delayed(pig_scores)(agent, episodes) for agent in agents.values())
    curves: dict[str, dict[int, Estimate]] = {}
    played = joblib.Parallel(options.workers, verbose=0 if options.quick else 2)(jobs)
    for (name, budget), scores in zip(agents, played, strict=True):
        curves.setdefault(name, {})[budget] = Estimate.of(scores)
    return curves


def print_panel(title: str, curves: dict[str, dict[int, Estimate]]) -> None:
    plain = curves["plain"]
    rows = [[title, *map(str, plain)]]
    for name, curve in curves.items():
        rows.append([name, *(str(curve.get(budget, "")) for budget in plain)])
    for name in list(curves)[-2:]:
        savings = dict.fromkeys(plain, "")
        for budget, mine in curves[name].items():
            needed = crossing(list(plain), [score.mean - mine.mean for score in plain.values()])
            savings[budget] = f"{'>' if needed > max(plain) else ''}{min(needed, max(plain)) / budget:.1f}x"
        rows.append([f"saving: {name}", *savings.values()])
    print(align(rows), end="\n\n", flush=True)


PANELS = {"pig": ("Pig", pig_panel)}


def main() -> None:
    options = parse_options(__doc__, tuple(PANELS))
    figure, panels = new_figure(len(options.panels), 5.5 * len(options.panels), 4.2)
    for axes, panel in zip(panels, options.panels, strict=True):
        title, measure = PANELS[panel]
        curves = measure(options)
        print_panel(title, curves)
        draw_curves(axes, curves, "mean score, with 95% interval")
        axes.set_title(title)
    save(figure, options, "veness_figure2.png")


if __name__ == "__main__":
    main()
