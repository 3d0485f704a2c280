"""What `compile_env` gains.

python benchmarks/compile_env.py PART ...

decisions  A decision of 2000 simulations, beside the Python path.
by-hand    The same in lost sales, beside that problem written as a compiled game.
learn      The regret after a minute on the Python path, and after a third and a tenth of that.
public     Which of the public envs compile. It needs the `public-envs` extra.
"""

import argparse
import functools
import sys
import time
import warnings
from typing import Any

import gymnasium as gym
import public_envs
from lost_sales_game import LostSalesGame, base_stock
from timing import ROOT, median_seconds

import vr_envs
from vr_agents import UCT, Estimate, Heuristic, learn
from vr_agents.search.choosing import take_backend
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


def decision(env: Any, **settings: Any) -> Any:
    """With real actions, the simulations alone, since a continuous planner's own work would hide them."""
    started, agent = env.reset(seed=0), UCT(SIMULATIONS, horizon=HORIZON, seed=0, **settings)
    if not isinstance(env.action_space, gym.spaces.Box):
        agent.prepare(env, *started)
        return lambda: agent.act(env, *started)
    simulator, action = take_backend({}, agent.settings, env, *started)[1], Heuristic().act(env)
    return lambda: simulator.sample(0, 0, range(SIMULATIONS), [action] * HORIZON)


def decisions() -> None:
    for name, make in ENVS.items():
        began, env = time.perf_counter(), compile_env(make())
        waited = time.perf_counter() - began
        seconds = median_seconds({"python": decision(make()), "compiled": decision(env)}, 3)
        ratio = seconds["python"] / seconds["compiled"]
        print(f"{name:26}{ratio:6.1f} times as quick, after {waited:.0f} s", flush=True)


def by_hand() -> None:
    vr_envs.register_game("LostSalesGame-v0", LostSalesGame)
    for name, theirs, ours in (("random", None, None), ("a rule", "base-stock", base_stock)):
        jobs = {
            "by hand": decision(gym.make("LostSalesGame-v0"), rollout_policy=theirs),
            "translated": decision(compile_env(operations.LostSales()), rollout_policy=ours),
        }
        seconds = median_seconds(jobs)
        print(
            f"rollouts by {name}: {seconds['translated'] / seconds['by hand']:.1f} times as slow", flush=True
        )


def learning() -> None:
    for kind in (operations.Warehouse, operations.Reservoirs):
        for seconds, compiles in ((60, False), (20, True), (6, True)):
            make = functools.partial(lambda kind: compile_env(kind()), kind) if compiles else kind
            lost = Estimate.of(operations.regrets(kind, learn(make, seconds=seconds, progress=False), 100))
            print(
                f"{kind.__name__}, {seconds} s {'compiled' if compiles else 'in Python'}: {lost}", flush=True
            )


def public() -> None:
    for name, env in public_envs.ENVS.items():
        try:
            compile_env(env.make())
            print(f"{name}: compiles", flush=True)
        except vr_envs.InputError as refusal:
            print(f"{name}: {refusal}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"decisions": decisions, "by-hand": by_hand, "learn": learning, "public": public}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        parts[part]()
