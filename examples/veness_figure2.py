"""Figure 2 of Veness et al.: score against simulations for each technique, and for our default."""

import argparse
import functools
from typing import Any

import gymnasium as gym
import joblib
from common import Curves, draw_curves, gather, new_figure, parse_options, pig_scores, print_curves, save

from vr_agents import UCT, compare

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


def pig_panel(options: argparse.Namespace) -> Curves:
    budgets, episodes = ([16, 32], 5) if options.quick else ([16, 32, 64, 128, 256, 512, 1024], 2000)
    agents = ladder(VARIANTS, 100, budgets)
    jobs = (joblib.delayed(pig_scores)(agent, episodes) for agent in agents.values())
    played = joblib.Parallel(options.workers, verbose=0 if options.quick else 2)(jobs)
    return gather(dict(zip(agents, played, strict=True)))


def played_panel(
    env_id: str, explorations: list[float], budgets: list[int], episodes: int, options: argparse.Namespace
) -> Curves:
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
            played_panel, "VR/CantStop-v0", [250, 500, 1000, 2000, 5500], [16, 32, 64, 128, 256], 2000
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
        print_curves(title, curves)
        if "antithetic" in curves:  # Not every game has it. Drawn last, it shifts no other curve's colour.
            curves["antithetic"] = curves.pop("antithetic")
        draw_curves(axes, curves, "mean score, with 95% interval")
        axes.set_title(title)
    save(figure, options, "veness_figure2.png")


if __name__ == "__main__":
    main()
