"""Public envs: the verdict on peeking, the time for a decision, and the scores of three agents.

Needs the `public-envs` extra. Arguments choose envs by part of their names. Long episodes are cut short.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import pettingzoo

from vr_agents import UCT, Estimate, Heuristic, compare
from vr_agents.evaluation.result import format_seconds

SIMULATIONS = 16


class Env(NamedTuple):
    make: Callable[[], Any]
    episodes: int
    horizon: int | None = None


def single(
    env_id: str, episodes: int, horizon: int | None = None, steps: int | None = None, **kwargs: Any
) -> Env:
    return Env(functools.partial(gym.make, env_id, max_episode_steps=steps, **kwargs), episodes, horizon)


def classic(name: str, episodes: int, form: str = "aec", **kwargs: Any) -> Env:
    return Env(functools.partial(pettingzoo.make, form, f"classic/{name}", **kwargs), episodes)


def minatar(game: str) -> Any:
    from minatar.gym import BaseEnv

    return gym.wrappers.TimeLimit(BaseEnv(game, use_minimal_action_set=True), 50)


ENVS = {
    "FrozenLake, slippery": single("FrozenLake-v1", 30),
    "CliffWalking, 30 steps": single("CliffWalking-v1", 8, steps=30),
    "Taxi, rainy, 40 steps": single("Taxi-v4", 10, steps=40, is_rainy=True),
    "Blackjack": single("Blackjack-v1", 600),
    "CartPole, 100 steps": single("CartPole-v1", 8, steps=100),
    "MountainCar": single("MountainCar-v0", 2, 10),
    "LunarLander, 60 steps": single("LunarLander-v3", 6, 15, 60),
    "Atari Breakout, 60 steps": single("ale_py:ALE/Breakout-v5", 2, 6, 60),
    "MinAtar Breakout, 50 steps": Env(functools.partial(minatar, "breakout"), 8, 12),
    "MiniGrid Empty 5x5, 20 steps": single("minigrid:MiniGrid-Empty-5x5-v0", 6, 10, 20),
    "popgym HigherLower": single("popgym:popgym-HigherLowerEasy-v0", 6, 3),
    "popgym MineSweeper": single("popgym:popgym-MineSweeperEasy-v0", 12),
    "popgym MultiarmedBandit, 40 steps": single("popgym:popgym-MultiarmedBanditEasy-v0", 12, 1, 40),
    "or-gymnasium Knapsack": single("or_gymnasium:Knapsack-v1", 8),
    "or-gymnasium BinPacking, 30 steps": single("or_gymnasium:BinPacking-v0", 8, 8, 30),
    "or-gymnasium InvManagement": single("or_gymnasium:InvManagement-v1", 3, 8),
    "tic-tac-toe": classic("tictactoe-v3", 60),
    "connect four": classic("connect_four-v3", 10),
    "Leduc hold'em": classic("leduc_holdem-v4", 200),
    "Texas hold'em, limit": classic("texas_holdem-v4", 50),
    "Texas hold'em, no limit": classic("texas_holdem_no_limit-v6", 50),
    "rock-paper-scissors, parallel": classic("rps-v2", 40, "parallel", max_cycles=3),
}


def row(name: str, env: Env) -> list[str]:
    given: dict[str, Any] = {"horizon": env.horizon, "on_peeking": "allow"}
    agents = {
        "random": Heuristic(),
        "plain": UCT.plain(SIMULATIONS, **given),
        "uct": UCT(SIMULATIONS, **given),
    }
    results = compare(agents, env.make, env.episodes, progress=False)
    scores, default = [str(Estimate.of(result.returns)) for result in results.values()], results["uct"]
    about = [name, str(env.episodes), str(env.horizon or ""), str(default.peeking)]
    return [
        *about,
        format_seconds(default.seconds_per_decision),
        *scores,
        f"{results.difference('uct', 'plain'):+}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| env | episodes | horizon | peeking | a decision | random | plain | default | default minus plain |"
    )
    for name, env in ENVS.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            print(f"| {' | '.join(row(name, env))} |", flush=True)
