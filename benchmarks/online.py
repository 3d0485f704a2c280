"""What `proofs`, `habits` and `forecast` each add, at equal simulations and at equal time.

python benchmarks/online.py [WORD ...]

The default planner with the technique plays beside, or against, the same planner without it. For equal
time, the one without gets as many more simulations as its decisions are quicker.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from timing import ROOT

import vr_envs
from vr_agents import UCT, Estimate, evaluate

sys.path.insert(0, str(ROOT / "tests"))
import solved
import yacht  # noqa: F401

SIMULATIONS = 100
SPIEL = {
    "tic_tac_toe": 2000,
    "connect_four": 600,
    "hex(board_size=7)": 200,
    "othello": 80,
    "einstein_wurfelt_nicht": 1000,
    "pig(winscore=50)": 600,
    "maedn": 120,
    "yacht": 60,
}
ALONE: dict[str, tuple[Any, int]] = {
    "a compiled Yacht": ("Yacht-v0", 1500),
    "dice in Python": (solved.Dice, 300),
    "stock in Python": (solved.Stock, 150),
    "CartPole": (lambda: gym.make("CartPole-v1", max_episode_steps=200), 12),
    "2048, 150 moves": (lambda: gym.make("VR/OpenSpiel-v0", game="2048", max_episode_steps=150), 24),
}


def play(agent: Any, env: Any, episodes: int, rival: Any = None) -> Any:
    return evaluate(agent, env, episodes, opponent=rival, workers=-1, progress=False)


def weigh(name: str, env: Any, episodes: int, opposed: bool, technique: str) -> None:
    with_it, without = (UCT(SIMULATIONS, **{technique: on}) for on in (True, False))
    try:
        times = [
            play(one, env, 4, one if opposed else None).seconds_per_decision for one in (with_it, without)
        ]
    except vr_envs.InputError:  # The env does not allow it.
        return
    ratio, cells = max(times[0] / times[1], 1), []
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
