"""Part-MCTS beside the 101-action rollout planner and SAC, its time, and KR-UCT's tuning. SAC needs `sb3`."""

import argparse
import functools
import time

import gymnasium as gym
from timing import median_seconds

from vr_agents import KRUCT, Estimate, Heuristic, PartMCTS, Rollout, compare, evaluate


def fund() -> None:
    """Both envs have the same luck for the same seed, so the differences are paired."""
    run = functools.partial(
        evaluate, episodes=200, env_kwargs={"risk_aversion": 2, "discount": 0.97}, workers=-1
    )
    ours = run(PartMCTS(404), "VR/FTVAFContinuous-v0")
    print(f"PartMCTS(404): {ours}")
    rivals = {
        "Rollout.plain(1212)": Rollout.plain(1212),
        "Rollout(1212)": Rollout(1212),
        "11%": Heuristic("pay-11-percent"),
    }
    for name, rival in rivals.items():
        theirs = run(rival, "VR/FTVAF-v0")
        print(f"{name}: {theirs}; PartMCTS minus this {Estimate.of(ours.returns - theirs.returns):+}")


def pendulum(steps: int = 8000) -> None:
    import torch
    from stable_baselines3 import SAC

    torch.set_num_threads(1)
    began = time.perf_counter()
    model = SAC("MlpPolicy", "Pendulum-v1", learning_rate=1e-3, seed=0).learn(steps)
    print(f"SAC trained for {steps} steps in {time.perf_counter() - began:.0f} s")
    print(compare({"SAC": model, "PartMCTS(64)": PartMCTS(64)}, "Pendulum-v1", 6, workers=-1))


def speed() -> None:
    env = gym.make("VR/Himmelblau-v0")
    env.reset(seed=0)
    seconds = median_seconds(
        {str(t): functools.partial(PartMCTS(t, seed=0).act, env) for t in (900, 9000)}, 3
    )
    print(f"T = 900: {seconds['900']:.2f} s; T = 9000: {seconds['9000'] / seconds['900']:.1f} times that")


def tuning() -> None:
    for env_id in ("VR/Himmelblau-v0", "VR/Sinusoid-v0"):
        grid = [
            (bandwidth, constant) for bandwidth in (0.001, None, 0.016) for constant in (0.003, 0.03, 0.3)
        ]
        agents = {
            f"bandwidth={b}, exploration={c}": KRUCT(bandwidth=b, exploration=c, fortified=False)
            for b, c in grid
        }
        print(compare(agents, env_id, 12, seed=1, workers=-1))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fund, pendulum, speed, tuning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
