"""Pulls a second on one core at 20 arms, beside the textbook's update written in numpy."""

import functools

import numpy as np
from timing import median_seconds, print_rates

from vr_agents import UCB1, AntitheticArmBandit, EpsilonGreedy, GradientBandit, ThompsonSampling, evaluate

PULLS, NUMPY_PULLS = 500_000, 5000
TASK = {"arms": 20, "steps": PULLS, "kind": "one-real-competitor"}


def in_numpy() -> None:
    generator, preferences, baseline = np.random.default_rng(0), np.zeros(20), 0.0
    for pull in range(NUMPY_PULLS):
        policy = np.exp(preferences - preferences.max())
        policy /= policy.sum()
        arm = generator.choice(20, p=policy)
        reward = float(generator.random() < (0.5 if arm == 0 else 0.4))
        preferences += 0.1 * (reward - baseline) * ((np.arange(20) == arm) - policy)
        baseline += (reward - baseline) / (pull + 1)


if __name__ == "__main__":
    jobs = {"numpy": in_numpy}
    for kind in (GradientBandit, AntitheticArmBandit, EpsilonGreedy, UCB1, ThompsonSampling):
        jobs[kind.__name__] = functools.partial(evaluate, kind(), "VR/Bandit-v0", 1, env_kwargs=TASK)
    seconds = median_seconds(jobs)
    print_rates("pulls", PULLS, seconds | {"numpy": seconds["numpy"] * PULLS / NUMPY_PULLS})
