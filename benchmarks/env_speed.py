"""Steps a second: Pig beside CartPole, and the compiled vector env beside Gymnasium's SyncVectorEnv."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from timing import median_seconds, print_rates

PIG, ROWS = "vr_envs:VR/Pig-v0", 1024


def step_one(env: Any, actions: list[int]) -> None:
    env.reset(seed=0)
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()


def step_many(envs: Any, actions: np.ndarray) -> None:
    for row in actions:
        envs.step(row)


if __name__ == "__main__":
    actions = np.random.default_rng(0).integers(2, size=(50, ROWS))
    print("One env, random actions, resets included")
    jobs = {
        name: functools.partial(step_one, gym.make(name), actions.ravel().tolist())
        for name in ("CartPole-v1", PIG)
    }
    print_rates("steps", actions.size, median_seconds(jobs))

    print(f"{ROWS} rows of Pig")
    vectors = {"SyncVectorEnv": gym.make_vec(PIG, ROWS, "sync"), "compiled": gym.make_vec(PIG, ROWS)}
    for envs in vectors.values():
        envs.reset(seed=0)
    jobs = {name: functools.partial(step_many, envs, actions) for name, envs in vectors.items()}
    print_rates("steps", actions.size, median_seconds(jobs))
