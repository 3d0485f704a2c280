"""Figures 2a, 2b, 2c, 3b and 4b of Yadav et al., with our default as an extra curve."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from common import Curves, draw_curves, gather, new_figure, parse_options, print_curves, save

from vr_agents import UCT, Estimate, Heuristic, Rollout, compare, select_best
from vr_envs.tabular import solve


def picked_values(
    env_id: str, policies: np.ndarray, settings: dict[str, Any], budget: int, runs: int
) -> np.ndarray:
    env = gym.make(f"vr_envs:{env_id}")
    env.reset(seed=0)
    exact = np.array([solve(env, policy).value for policy in policies])
    agents = [Heuristic("table", weights=policy) for policy in policies]
    return exact[[select_best(agents, env, budget, seed=run, **settings).best for run in range(runs)]]


def picking(env_id: str, policies: np.ndarray, budgets: list[int], options: argparse.Namespace) -> Curves:
    """The true value of the policy that each estimator picks, over 200 runs."""
    samplings = {
        "independent": {"sampling": "independent"},
        "dependent": {},
        "depth-dependent": {"sampling": "depth-dependent", "depth": 2},
        "aligned (our default)": {"crn": "aligned"},
    }
    keys = [(name, budget) for name in samplings for budget in budgets[: 1 if options.quick else None]]
    runs = 2 if options.quick else 200
    jobs = (
        joblib.delayed(picked_values)(env_id, policies, samplings[name], budget, runs)
        for name, budget in keys
    )
    return gather(dict(zip(keys, joblib.Parallel(options.workers)(jobs), strict=True)))


def fixed_policies(options: argparse.Namespace) -> Curves:
    generator = np.random.default_rng(0)
    policies = np.tile(generator.integers(4, size=(20, 7)), (100, 1, 1))
    policies[:, :2] = generator.integers(4, size=(100, 2, 7))  # They agree after two steps.
    return picking("VR/RandomMDP-v0", policies, [2, 8, 32, 128, 512, 1024], options)


def counterexample(options: argparse.Namespace) -> Curves:
    policies = np.array([[[0, 0, 0], [0, 0, 0]], [[0, 0, 0], [1, 1, 1]]])
    return picking("VR/CRNCounterexample-v0", policies, [1, 2, 4, 8, 16, 32, 64], options)


def planning(
    env_id: str,
    plain: Callable[..., UCT],
    crn: str,
    depth: int,
    budgets: list[int],
    default_budgets: list[int],
    episodes: int,
    options: argparse.Namespace,
) -> Curves:
    if options.quick:
        budgets, default_budgets, episodes = budgets[:1], default_budgets[:1], 2
    sharing = {
        "independent": {},
        "dependent": {"crn": crn},
        "depth-dependent": {"crn": crn, "crn_depth": depth},
    }
    agents = {
        (name, budget): plain(budget, **settings) for name, settings in sharing.items() for budget in budgets
    }
    agents |= {("default", budget): UCT(budget) for budget in default_budgets}
    results = compare(
        {str(key): agent for key, agent in agents.items()}, env_id, episodes, workers=options.workers
    )
    pairs = [(("default", n), ("independent", 2 * n)) for n in default_budgets if 2 * n in budgets]
    if pairs:
        gaps = np.mean(
            [results[str(ours)].returns - results[str(theirs)].returns for ours, theirs in pairs], axis=0
        )
        print(f"Default minus independent at twice the budget, {len(pairs)} budgets: {Estimate.of(gaps):+}")
    return gather({key: results[str(key)].returns for key in agents})


_DOUBLINGS = [2**power for power in range(1, 11)]
_MDP_UCT = functools.partial(UCT.plain, exploration=2, max_depth=2)
_LUDO_UCT = functools.partial(UCT.plain, exploration=1.4, max_depth=2)

PANELS = {
    "2a": ("Random MDP: the best of 100 policies", "true value of the pick", fixed_policies),
    "2b": (
        "Random MDP: UCT",
        "return",
        functools.partial(planning, "VR/RandomMDP-v0", _MDP_UCT, "state", 2, _DOUBLINGS, _DOUBLINGS, 200),
    ),
    "2c": ("The counterexample", "true value of the pick", counterexample),
    "3b": (
        "FTVAF: one-step lookahead",
        "return",
        functools.partial(
            planning,
            "VR/FTVAF-v0",
            Rollout.plain,
            "stream",
            1,
            [404, 808, 1212, 2020],
            [40, 101, 202, 404],
            600,
        ),
    ),
    "4b": (
        "Ludo: UCT against a random player",
        "share of games won",
        functools.partial(
            planning, "VR/Ludo-v0", _LUDO_UCT, "stream", 2, _DOUBLINGS[5:], _DOUBLINGS[4:-1], 1500
        ),
    ),
}


def main() -> None:
    options = parse_options(__doc__, tuple(PANELS))
    for panel in options.panels:
        title, label, measure = PANELS[panel]
        curves = measure(options)
        print_curves(title, curves)
        figure, (axes,) = new_figure(1, 5.5, 4)
        draw_curves(axes, curves, f"{label}, with 95% interval")
        axes.set_title(title)
        if panel in ("2a", "2c"):
            axes.set_xlabel("simulations per policy")
        save(figure, options, f"yadav_figure{panel}.png")


if __name__ == "__main__":
    main()
