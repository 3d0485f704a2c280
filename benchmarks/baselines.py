"""`learn` beside tuned PPO, five seeds each, at equal time and at equal steps. Arguments choose problems."""

import functools
import sys

import gymnasium as gym
from timing import ROOT

from vr_agents import Baseline, compare

sys.path.append(str(ROOT / "tests"))
from operations import LostSales, Warehouse

SECONDS, STEPS, SEARCH = 10, 100_000, 4
PROBLEMS = {
    "pig": ("VR/Pig-v0", 2000),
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
