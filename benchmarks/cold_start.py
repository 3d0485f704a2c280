"""Seconds of CPU from an empty compile cache to the first step and the first plan, imports included.

python benchmarks/cold_start.py [--against REVISION] [GAME ...]

With --against, that revision of this repository is measured too, in turns with this one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import ROOT, checked_out

GAMES = ["Pig", "CantStop", "Dominion", "Ludo", "OmahaHiLo", "FTVAF", "RandomMDP", "Bandit", "FrozenLake-v1"]
PROGRAM = """
import sys, time
import gymnasium, vr_envs
env = gymnasium.make(sys.argv[1])
env.reset(seed=0)
env.step(0)
print(time.process_time())
from vr_agents import UCT
env.reset(seed=0)
UCT(64, seed=0).plan(env)
print(time.process_time())
"""


def start(source: Path, game: str, cache: str) -> list[float]:
    settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source)}
    command = [sys.executable, "-P", "-c", PROGRAM, game if "-v" in game else f"VR/{game}-v0"]
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    return [float(line) for line in done.stdout.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against")
    parser.add_argument("games", nargs="*", default=GAMES)
    options = parser.parse_args()
    with checked_out(options.against) as other:
        for game in options.games:
            with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
                (step, plan), (_, warm) = start(ROOT, game, ours), start(ROOT, game, ours)
                line = f"{game:14} first step {step:4.1f}, first plan {plan:4.1f}, cached {warm:3.1f}"
                if other:
                    old_step, old_plan = start(other, game, theirs)
                    line += f"; {options.against}: {old_step:4.1f} and {old_plan:4.1f}"
                    line += f"; ratios {step / old_step:.2f} and {plan / old_plan:.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
