"""The time of 4000 rollouts through `Simulator`, over that of `Rollout.plain(4000)`.

python benchmarks/simulator.py

Each starts from the first choice, and shares the rollouts evenly between the legal actions. The time includes
making the simulator. The last column is for `selection=`: UCB1 as a user's function, over `UCT.plain`'s own.
"""

import functools
import math
import sys
from typing import Any

import gymnasium as gym
import numpy as np
from timing import ROOT, median_seconds

from vr_agents import UCT, Rollout, Simulator
from vr_envs import compile_env

sys.path.insert(0, str(ROOT / "examples"))
from own_env import Shop

COPIES = 4000
GAMES = ("Pig", "CantStop", "Dominion", "Ludo", "OmahaHiLo", "FTVAF", "RandomMDP")
ENVS = {name: functools.partial(gym.make, f"VR/{name}-v0") for name in GAMES}
ENVS |= {name: functools.partial(gym.make, name) for name in ("FrozenLake-v1", "Blackjack-v1", "CartPole-v1")}
ENVS |= {"Shop": Shop, "Shop, compiled": lambda: compile_env(Shop())}
ENVS |= {"connect_four": functools.partial(gym.make, "VR/OpenSpiel-v0", game="connect_four")}


def rollouts(env: Any, observation: Any, info: Any, legal: Any) -> Any:
    copies = Simulator(env, observation, info).copies(np.arange(COPIES) // len(legal))
    return copies.step(legal[np.arange(COPIES) % len(legal)]) + copies.play_out()


def ucb1(mean: float, visits: int, parent_visits: int, prior: float, scale: float) -> float:
    return mean + scale * math.sqrt(2 * math.log(parent_visits) / visits)


def main(*words: str) -> None:
    for name, make in ENVS.items():
        if words and not any(word in name for word in words):
            continue
        observation, info = (env := make()).reset(seed=0)
        while len(legal := np.flatnonzero(Simulator(env, observation, info).copies([0]).action_masks[0])) < 2:
            observation, *_, info = env.step(int(legal[0]))
        agents = {
            "flat": Rollout.plain(COPIES),
            "tree": UCT.plain(COPIES),
            "own": UCT.plain(COPIES, selection=ucb1),
        }
        jobs = {key: functools.partial(agent.act, env, observation, info) for key, agent in agents.items()}
        seconds = median_seconds(
            jobs | {"simulator": functools.partial(rollouts, env, observation, info, legal)}
        )
        ratios = f"{seconds['simulator'] / seconds['flat']:5.2f} times {1e3 * seconds['flat']:6.1f} ms"
        print(f"{name:16}{ratios}{seconds['own'] / seconds['tree']:8.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
