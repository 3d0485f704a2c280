"""A decision of 2000 simulations with `compile_env`, beside the Python path. `learn` compares learning."""

import functools
import sys
import time
import warnings
from typing import Any

import gymnasium as gym
from timing import ROOT, median_seconds

from vr_agents import UCT, Heuristic, learn
from vr_agents.search.choosing import take_simulator
from vr_envs import compile_env

sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
import operations
from own_env import Shop

SIMULATIONS, HORIZON = 2000, 50
CLASSICS = ("CartPole-v1", "MountainCar-v0", "Acrobot-v1", "Pendulum-v1", "MountainCarContinuous-v0")
ENVS = {name: functools.partial(gym.make, name) for name in CLASSICS}
ENVS |= {
    kind.__name__: kind for kind in (Shop, operations.LostSales, operations.Machines, operations.Warehouse)
}


def decision(env: Any) -> Any:
    """With real actions, the simulations alone, since a continuous planner's own work would hide them."""
    started, agent = env.reset(seed=0), UCT(SIMULATIONS, horizon=HORIZON, seed=0)
    if not isinstance(env.action_space, gym.spaces.Box):
        return lambda: agent.act(env, *started)
    simulator, action = take_simulator({}, agent.settings, env, *started)[1], Heuristic().act(env)
    return lambda: simulator.sample(0, 0, range(SIMULATIONS), [action] * HORIZON)


def learning(kind: Any) -> str:
    makers = ((kind, 60), (lambda: compile_env(kind()), 20), (lambda: compile_env(kind()), 6))
    lost = [
        operations.regrets(kind, learn(make, seconds=seconds, progress=False), 100).mean()
        for make, seconds in makers
    ]
    return "the regret after 60 s in Python is {:.1f}; compiled, {:.1f} after 20 s and {:.1f} after 6".format(
        *lost
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "learn" in sys.argv:
        print("Warehouse:", learning(operations.Warehouse))
        sys.exit()
    for name, make in ENVS.items():
        began, env = time.perf_counter(), compile_env(make())
        waited = time.perf_counter() - began
        seconds = median_seconds({"python": decision(make()), "compiled": decision(env)}, 1)
        print(
            f"{name:26}{seconds['python'] / seconds['compiled']:6.1f} times as quick, after {waited:.0f} s",
            flush=True,
        )
