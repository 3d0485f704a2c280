"""What the default planner saves: `ladder` (simulations and seconds for one score), `ablation`, or `luck`."""

import argparse
import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from vr_agents import UCT, Estimate, Heuristic, Result, compare, evaluate
from vr_agents.evaluation.comparison import align
from vr_agents.evaluation.curves import crossing
from vr_agents.evaluation.result import format_seconds

VENESS = {"crn": "stream", "control_variates": "event"}


class Setup(NamedTuple):
    episodes: int
    lowest: int  # The ladder's first budget.
    highest: int  # Plain UCT's score with this budget is the one to reach.
    exploration: float | None  # The best for plain UCT of those that the examples try.
    paper: dict[str, Any] | None


GAMES = {
    "VR/Pig-v0": Setup(600, 8, 4096, None, VENESS),
    "VR/CantStop-v0": Setup(1000, 16, 512, 1000, VENESS),
    "VR/Dominion-v0": Setup(100, 16, 512, 7, VENESS),
    "VR/Ludo-v0": Setup(800, 16, 256, 1.4, {"crn": "stream", "crn_depth": 2}),
    "VR/FTVAF-v0": Setup(150, 16, 2048, None, {"crn": "stream", "crn_depth": 1}),
    "VR/OmahaHiLo-v0": Setup(6000, 4, 256, None, None),
    "VR/RandomMDP-v0": Setup(500, 4, 1024, 2, {"crn": "state", "crn_depth": 2}),
}

WITHOUT = {
    "shared chance": {"crn": "off"},
    "control variate": {"control_variates": "off"},
    "halving (UCB root)": {"root": "ucb"},
    "deference": {"deference": 0},
    "graph": {"graph": False},
    "regression": {"regression": False},
    "memory": {"remember": False},
}
ABLATED = {
    "VR/Pig-v0": (64, 1000),
    "VR/CantStop-v0": (64, 1000),
    "VR/Dominion-v0": (64, 100),
    "VR/Ludo-v0": (64, 1000),
    "VR/RandomMDP-v0": (64, 600),
    "FrozenLake-v1": (32, 80),
}


def adjustable(env_id: str) -> bool:
    return env_id.startswith("VR/") and bool(gym.make(env_id).game.control_variates)


def needs(env_id: str, make: Any, target: Result) -> list[str]:
    """Doubles the budget until it reaches the target's mean, and interpolates on a log scale."""
    setup, budgets, gaps, seconds = GAMES[env_id], [], [], []
    for power in range(round(math.log2(setup.highest / setup.lowest)) + 2):
        budgets.append(setup.lowest << power)
        result = evaluate(
            make(budgets[-1]), env_id, setup.episodes, workers=-1, luck_adjusted=adjustable(env_id)
        )
        gaps.append(result.mean - target.mean)
        seconds.append(result.seconds_per_decision)
        if gaps[-1] >= 0:
            break
    needed = crossing(budgets, gaps)
    sign, shown = "<" * (needed == 0) + ">" * math.isinf(needed), np.clip(needed, budgets[0], budgets[-1])
    return [f"{sign}{float(f'{shown:.2g}'):.0f}", sign + format_seconds(np.interp(shown, budgets, seconds))]


def ladder() -> None:
    rows = [["game", "score", "plain", "", "paper's best", "", "default", ""]]
    for env_id, setup in GAMES.items():

        def plain(budget: int, setup: Setup = setup, **settings: Any) -> UCT:
            return UCT.plain(budget, exploration=setup.exploration, **settings)

        target = evaluate(
            plain(setup.highest), env_id, setup.episodes, workers=-1, luck_adjusted=adjustable(env_id)
        )
        row = [
            env_id,
            str(Estimate.of(target.returns)),
            str(setup.highest),
            format_seconds(target.seconds_per_decision),
        ]
        row += (
            needs(env_id, lambda n, paper=setup.paper: plain(n, **paper), target) if setup.paper else ["", ""]
        )
        rows.append(row + needs(env_id, UCT, target))
    print(align(rows))


def ablation() -> None:
    """A setting that is off in a game anyway is left blank."""
    columns = [["", "default", *(f"without {name}" for name in WITHOUT), "with stop_early", "its time"]]
    for env_id, (budget, episodes) in ABLATED.items():
        env = gym.make(env_id)
        env.reset(seed=0)
        used = UCT(budget).plan(env).techniques
        learns = used["graph"] or used["regression"]
        used |= {"remember": learns, "deference": used["deference"] or learns}
        agents = {"default": UCT(budget), "early": UCT(budget, stop_early=True)}
        for name, off in WITHOUT.items():
            if any(used[setting] != value for setting, value in off.items()):
                agents[name] = UCT(budget, **off)
        results = compare(agents, env_id, episodes, workers=-1, luck_adjusted=adjustable(env_id))
        changes = [f"{results.difference(name):+}" if name in results else "" for name in [*WITHOUT, "early"]]
        time = results["early"].seconds_per_decision / results["default"].seconds_per_decision
        columns.append(
            [f"{env_id} ({budget})", str(Estimate.of(results["default"].returns)), *changes, f"{time:.0%}"]
        )
    print(align(list(zip(*columns, strict=True))))


def luck() -> None:
    for env_id in filter(adjustable, GAMES):
        for agent in (UCT(32), Heuristic(gym.make(env_id).game.heuristic_names()[-1])):
            print(env_id, agent, evaluate(agent, env_id, 1000, workers=-1, luck_adjusted=True), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["ladder", "ablation", "luck"], nargs="?", default="ladder")
    {"ladder": ladder, "ablation": ablation, "luck": luck}[parser.parse_args().part]()
