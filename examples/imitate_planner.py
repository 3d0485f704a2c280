"""Clone a planner's play into a Stable-Baselines3 policy, then let that policy guide search. Needs `sb3`."""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from vr_agents import UCT, Heuristic, Recording, compare, record

PIG = "vr_envs:VR/Pig-v0"


def imitate(tape: Recording, updates: int) -> PPO:
    """Fit a policy to the search's action weights. It is an ordinary model, which can be trained further."""
    model = PPO("MlpPolicy", gym.make(PIG), learning_rate=3e-3, seed=0)
    observations, weights = torch.as_tensor(tape.observations), torch.as_tensor(tape.action_weights)
    for _ in range(updates):
        rows = torch.randint(len(tape), (256,))
        logits = model.policy.get_distribution(observations[rows]).distribution.logits
        model.policy.optimizer.zero_grad()
        torch.nn.functional.cross_entropy(logits, weights[rows]).backward()
        model.policy.optimizer.step()
    return model


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    torch.set_num_threads(1)
    teacher = UCT(256, seed=0)
    student = imitate(record(teacher, PIG, 5 if quick else 1000, seed=1), updates=5 if quick else 3000)
    agents = {"teacher": teacher, "student": student, "optimal": Heuristic("optimal")}
    print(compare(agents, PIG, episodes=2 if quick else 3000), end="\n\n")

    env = gym.make(PIG)
    env.reset(seed=0)
    print(UCT(32 if quick else 512, rollout_policy=student, prior=student, seed=0).plan(env))
