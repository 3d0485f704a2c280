"""Whether public envs plan and learn with no change and no wrapper, and why any is refused.

There is one env of each package in `packages.txt`, which says how to install them. A package was left out
only if random play fails in it, if it needs data of the user's, or if a step takes several agents' actions.
Arguments choose envs by part of their names.
"""

import contextlib
import functools
import io
import random
import sys
import time
import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from vr_agents import UCT, PartMCTS, learn
from vr_agents.evaluation.seeding import reset_any
from vr_agents.evaluation.task import define_task
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import is_real

# An env is named by its class where its registry fails to make or to step it.
ENVS = [
    "buffalo_gym:Buffalo-v0",
    "flappy_bird_gymnasium:FlappyBird-v0",
    "gym.envs.classic_control:MountainCarEnv",
    "gym_anytrading:stocks-v0",
    "gym_bandits.envs:MultiarmedBanditsEnv",
    "gym_climate.envs.DICE:EnvDICE",
    "gym_conservation.envs:Ricker",
    "gym_electric_motor:Finite-SC-PermExDc-v0",
    "gym_fishing.envs:FishingEnv",
    "gym_invmgmt:GymInvMgmt/Serial-v0",
    "gym_minesweeper.envs:MinesweeperEnv",
    "gym_simplegrid:SimpleGrid-8x8-v0",
    "gym_snake_game.environment:SnakeEnv",
    "gym_yahtzee.envs:YahtzeeSingleEnv",
    "gymnasium_2048:gymnasium_2048/TwentyFortyEight-v0",
    "highway_env:highway-fast-v0",
    "icu_sepsis:Sepsis/ICU-Sepsis-v2",
    "JSSEnv.envs:JssEnv",
    "memory_gym:MortarMayhem-Grid-v0",
    "minatar.gym:BaseEnv",
    "minigrid:MiniGrid-Empty-5x5-v0",
    "mobile_env:mobile-small-central-v0",
    "mpe2.simple_v3:env",
    "or_gym.envs.classic_or:KnapsackEnv",
    "or_gymnasium:Knapsack-v1",
    "popgym:popgym-HigherLowerEasy-v0",
    "tetris_gymnasium.envs:tetris_gymnasium/Tetris",
]
ARGUMENTS = {"minatar.gym:BaseEnv": {"game": "breakout"}}


def streams() -> str:
    return repr((random.getstate(), np.random.get_state()))  # noqa: NPY002


def plans(name: str) -> str:
    """The planner is given the env as its class or its registry made it."""
    task = define_task(name, ARGUMENTS.get(name))
    view = EnvView(env := task.factory(**task.env_kwargs))
    started, before = reset_any(view.env, seed=0), streams()
    planner: Any = PartMCTS if is_real(view.action_spaces[0]) else UCT
    made = functools.partial(planner, 16, horizon=3, on_peeking="allow", seed=0)
    one, other = (made().plan(env, *started) for _ in range(2))
    if streams() != before or not np.array_equal(one.values, other.values, equal_nan=True):
        raise AssertionError("plans do not repeat, or they move a global generator")
    return f"yes; peeking: {one.peeking}"


def learns(name: str) -> str:
    learn(name, seconds=3, env_kwargs=ARGUMENTS.get(name), progress=False)
    return "yes"


def row(name: str) -> list[str]:
    cells, began = [name], time.perf_counter()
    for trial in (plans, learns):
        with warnings.catch_warnings(record=True), contextlib.redirect_stdout(io.StringIO()):
            try:
                cells.append(trial(name))
            except Exception as error:
                cells.append(f"{type(error).__name__}: {error!s:.200}".replace("\n", " "))
    return [*cells, f"{time.perf_counter() - began:.0f}"]


if __name__ == "__main__":
    chosen = [name for name in ENVS if any(word in name for word in sys.argv[1:] or [""])]
    print("| env | plans | learns | seconds |\n| --- | --- | --- | --- |")
    taken = 0
    for cells in Parallel(2, return_as="generator_unordered")(delayed(row)(name) for name in chosen):
        print(f"| {' | '.join(cells)} |", flush=True)
        taken += all(cell.startswith("yes") for cell in cells[1:3])
    print(f"\n{taken} of {len(chosen)} plan and learn.")
