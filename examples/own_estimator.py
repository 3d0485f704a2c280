"""A way of your own to cancel luck, tried on `Simulator` beside the library's.

The task is to estimate how much better a first action is than a second one. The new idea is multilevel
Monte Carlo (Giles, 2008) over the horizon: most of the difference shows within a few steps, so many short
rollouts measure that, and a few whole ones measure the rest. The table has each estimator's mean, and its
variance times the steps that it took, over that of independent rollouts. Lower is better.
In these two problems the idea does not beat shared chance alone.
"""

import sys

import gymnasium as gym
import numpy as np
from own_env import Shop

from vr_agents import Estimate, Simulator

ROLLOUTS, SHORT, WHOLE_SHARE = 32, 4, 4


def rollouts(simulator, scenarios, action, whole):
    """Each one's return within `SHORT` steps, the later returns of the first `whole`, and all their steps."""
    copies, steps = simulator.copies(scenarios), len(scenarios)
    early, late = copies.step(np.full(len(copies), action)), np.zeros(whole)
    for _ in range(SHORT - 1):
        steps += np.sum(~copies.done)
        early += copies.play_out(horizon=1)
    copies = copies[:whole]
    while not copies.done.all():
        steps += np.sum(~copies.done)
        late += copies.play_out(horizon=1)
    return early.mean() + late.mean(), steps


def estimators(simulator, first, second):
    own = np.arange(ROLLOUTS)
    mirrored = np.concatenate([own[::2], ~own[::2]])
    plans = {
        "independent": (own, own + ROLLOUTS, ROLLOUTS),
        "shared chance": (own, own, ROLLOUTS),
        "shared and mirrored": (mirrored, mirrored, ROLLOUTS),
        "shared and multilevel": (own, own, ROLLOUTS // WHOLE_SHARE),
    }
    for name, (ours, theirs, whole) in plans.items():
        (one, steps), (other, more) = (
            rollouts(simulator, ours, first, whole),
            rollouts(simulator, theirs, second, whole),
        )
        yield name, (one - other, steps + more)


def main(repeats):
    pig, position = gym.make("vr_envs:VR/Pig-v0"), {"position": {"turn": 2, "score": 10, "turn_total": 12}}
    for title, env, options, actions in (("Pig", pig, position, (0, 1)), ("a shop", Shop(), None, (3, 0))):
        started = env.reset(seed=0, options=options)
        found = [dict(estimators(Simulator(env, *started, seed=seed), *actions)) for seed in range(repeats)]
        print(f"{title:24}{'difference':>16}{'variance x steps':>20}")
        costs = {}
        for name in found[0]:
            estimates, steps = np.array([one[name] for one in found]).T
            costs[name] = estimates.var() * steps.mean()
            print(f"  {name:22}{Estimate.of(estimates)!s:>16}{costs[name] / costs['independent']:20.3f}")


if __name__ == "__main__":
    main(4 if "--quick" in sys.argv else 300)
