"""Clone a planner's play into a Stable-Baselines3 policy, then let that policy guide search. Needs `sb3`."""

import sys

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from vr_agents import UCT, Heuristic, compare

PIG = "vr_envs:VR/Pig-v0"


def record(teacher: UCT, episodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    env, observations, actions = gym.make(PIG), [], []
    for episode in range(episodes):
        observation, _ = env.reset(seed=episode)
        over = False
        while not over:
            observations.append(observation)
            actions.append(teacher.act(env))
            observation, _, over, _, _ = env.step(actions[-1])
    return torch.as_tensor(np.array(observations)), torch.as_tensor(actions)


def imitate(observations: torch.Tensor, actions: torch.Tensor, updates: int) -> PPO:
    """The result is an ordinary model: it can be saved, or trained further with `learn`."""
    model = PPO("MlpPolicy", gym.make(PIG), learning_rate=3e-3, seed=0)
    for _ in range(updates):
        rows = torch.randint(len(actions), (256,))
        _, log_probabilities, _ = model.policy.evaluate_actions(observations[rows], actions[rows])
        model.policy.optimizer.zero_grad()
        (-log_probabilities.mean()).backward()
        model.policy.optimizer.step()
    return model


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    torch.set_num_threads(1)
    teacher = UCT(256, seed=0)
    student = imitate(*record(teacher, 5 if quick else 1000), updates=5 if quick else 3000)
    agents = {"teacher": teacher, "student": student, "optimal": Heuristic("optimal")}
    print(compare(agents, PIG, episodes=2 if quick else 3000), end="\n\n")

    env = gym.make(PIG)
    env.reset(seed=0)
    print(UCT(32 if quick else 512, rollout_policy=student, prior=student, seed=0).plan(env))
