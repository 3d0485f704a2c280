"""`learn` beside tuned PPO, five seeds each, at equal time and at equal steps. Arguments choose problems.

In our own games the planner plays the same episodes too, with no training.
"""

import functools
import sys

import gymnasium as gym
from timing import ROOT

from vr_agents import UCT, Baseline, Estimate, compare, evaluate

sys.path.append(str(ROOT / "tests"))
from operations import LostSales, Warehouse

SECONDS, STEPS, SEARCH = 10, 100_000, 4
PROBLEMS = {
    "pig": ("VR/Pig-v0", 2000),
    "cant-stop": ("VR/CantStop-v0", 1000),
    "dominion": ("VR/Dominion-v0", 100),
    "ludo": ("VR/Ludo-v0", 500),
    "omaha": ("VR/OmahaHiLo-v0", 4000),
    "fund": ("VR/FTVAF-v0", 1000),
    "lost-sales": (lambda: gym.wrappers.TimeLimit(LostSales(), 200), 100),
    "warehouse": (Warehouse, 300),
}

if __name__ == "__main__":
    ppo = functools.partial(Baseline, "ppo", search=SEARCH)
    for name in sys.argv[1:] or PROBLEMS:
        for budget in ({"seconds": SECONDS}, {"steps": STEPS}):
            agents = {"ppo": ppo(**budget), "learned": Baseline("learned", **budget)}
            print(name, budget, compare(agents, *PROBLEMS[name], progress=False), sep="\n", flush=True)
        if isinstance(PROBLEMS[name][0], str):
            planned = evaluate(UCT(256), *PROBLEMS[name], progress=False)
            print(f"UCT(256): {Estimate.of(planned.returns)}", flush=True)
