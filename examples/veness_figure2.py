"""Figure 2 of Veness et al.: score against simulations for each technique, and for our default."""

import argparse
import functools
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from common import parse_options, save

from vr_agents import UCT, compare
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


def ladder(variants: dict[str, Any], exploration: float, budgets: list[int]) -> dict[tuple[str, int], UCT]:
    agents = {
        (name, budget): UCT.plain(budget, exploration=exploration, **settings)
        for name, settings in variants.items()
        for budget in budgets + ([2 * budgets[-1], 4 * budgets[-1]] if name == "plain" else [])
    }
    return agents | {("default", budget): UCT(budget) for budget in budgets}


def gather(scores: dict[tuple[str, int], np.ndarray]) -> dict[str, dict[int, Estimate]]:
    curves: dict[str, dict[int, Estimate]] = {}
    for (name, budget), samples in scores.items():
        curves.setdefault(name, {})[budget] = Estimate.of(samples)
    return curves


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
    agents = ladder(VARIANTS, 100, budgets)
    jobs = (joblib.delayed(pig_scores)(agent, episodes) for agent in agents.values())
    played = joblib.Parallel(options.workers, verbose=0 if options.quick else 2)(jobs)
    return gather(dict(zip(agents, played, strict=True)))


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


def played_panel(
    env_id: str, explorations: list[float], budgets: list[int], episodes: int, options: argparse.Namespace
) -> dict[str, dict[int, Estimate]]:
    """The paper's variants get the exploration constant that suits plain UCT best on other episodes."""
    if options.quick:
        budgets, episodes = budgets[:1], 3
    trials = {str(constant): UCT.plain(budgets[-1], exploration=constant) for constant in explorations}
    tried = compare(trials, env_id, episodes, seed=1, workers=options.workers)
    exploration = float(max(tried, key=lambda name: tried[name].mean))
    print(f"Plain UCT at {budgets[-1]} simulations, by exploration constant\n{tried}\n")
    variants = {
        name: v for name, v in VARIANTS.items() if name != "antithetic" or gym.make(env_id).game.antithetic
    }
    agents = ladder(variants, exploration, budgets)
    results = compare(
        {str(key): agent for key, agent in agents.items()}, env_id, episodes, workers=options.workers
    )
    return gather({key: results[str(key)].returns for key in agents})


PANELS = {
    "pig": ("Pig", pig_panel),
    "cant-stop": (
        "Can't Stop",
        functools.partial(
            played_panel, "VR/CantStop-v0", [1000, 2000, 3500, 5500, 10000], [16, 32, 64, 128, 256], 2000
        ),
    ),
    "dominion": (
        "Dominion",
        functools.partial(played_panel, "VR/Dominion-v0", [3, 7, 15, 30, 100], [32, 64, 128, 256], 400),
    ),
}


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
