"""What `proofs`, `habits` and `forecast` each add, at equal simulations and at equal time.

python benchmarks/online.py [WORD ...]

The default planner with the technique plays beside, or against, the same planner without it. For equal
time, the one without gets as many more simulations as its decisions are quicker.
"""

import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np
from timing import ROOT

import vr_envs
from vr_agents import UCT, Estimate, evaluate

sys.path.insert(0, str(ROOT / "tests"))
import solved

SIMULATIONS, TIMED_DECISIONS = 100, 60
SPIEL = {
    "tic_tac_toe": 2000,
    "connect_four": 600,
    "hex(board_size=7)": 200,
    "othello": 80,
    "einstein_wurfelt_nicht": 1000,
    "pig(winscore=50)": 600,
}
ALONE: dict[str, tuple[Any, int]] = {
    "a compiled Yacht": ("yacht:Yacht-v0", 1500),
    "dice in Python": (solved.Dice, 300),
    "stock in Python": (solved.Stock, 150),
    "CartPole": (lambda: gym.make("CartPole-v1", max_episode_steps=200), 12),
    "2048, 150 moves": (lambda: gym.make("VR/OpenSpiel-v0", game="2048", max_episode_steps=150), 24),
}


def play(agent: Any, env: Any, episodes: int, rival: Any = None) -> Any:
    return evaluate(agent, env, episodes, opponent=rival, progress=False)


def slowness(env: Any, opposed: bool, with_it: UCT, without: UCT) -> float:
    """In the same positions, by turns."""
    game = gym.make(env) if isinstance(env, str) else env()
    seconds, _ = np.zeros(2), game.reset(seed=0)
    with_it.prepare(game), without.prepare(game)
    for _ in range(TIMED_DECISIONS):
        for at, agent in enumerate((with_it, without)):
            began, action = time.perf_counter(), agent.act(game)
            seconds[at] += time.perf_counter() - began
        result = game.step(action)
        if any(game.last()[2:4] if opposed else result[2:4]):
            game.reset()
    return max(seconds[0] / seconds[1], 1)


def weigh(name: str, env: Any, episodes: int, opposed: bool, technique: str) -> None:
    with_it, without = (UCT(SIMULATIONS, **{technique: on}) for on in (True, False))
    try:
        ratio, cells = slowness(env, opposed, with_it, without), []
    except vr_envs.InputError:  # The env does not allow it.
        return
    own = None if opposed else play(with_it, env, episodes).returns
    for budget in dict.fromkeys([SIMULATIONS, round(SIMULATIONS * ratio) if ratio > 1.15 else SIMULATIONS]):
        other = UCT(budget, **{technique: False})
        if opposed:
            cells.append(
                f"wins {Estimate.of((np.sign(play(with_it, env, episodes, other).returns) + 1) / 2)}"
            )
        else:
            cells.append(f"{Estimate.of(own - play(other, env, episodes).returns):+} on {own.mean():.4g}")
    print(f"{technique:9}{name:24}{cells[0]:26}{ratio:4.1f} times as slow: {cells[-1]}", flush=True)


def main(*words: str) -> None:
    cases = [(name, env, episodes, False) for name, (env, episodes) in ALONE.items()]
    for game, episodes in SPIEL.items():
        cases.append((game, lambda game=game: vr_envs.make_aec("VR/OpenSpiel-v0", game=game), episodes, True))
    for technique in ("proofs", "habits", "forecast"):
        for case in cases:
            if not words or any(word in f"{technique} {case[0]}" for word in words):
                weigh(*case, technique)


if __name__ == "__main__":
    main(*sys.argv[1:])
