"""A selection rule and a trainer of your own, each in a table beside the library's."""

import math
import sys

import numpy as np

from vr_agents import UCT, Baseline, Heuristic, compare, evaluate


def polynomial(mean, visits, parent_visits, prior, scale):
    """A bonus that grows as a power of the visits, as Shah, Xie and Xu (2020) advise for trees."""
    return mean + 0.25 * scale * parent_visits**0.25 / math.sqrt(visits)


def random_search(make_env, seed):
    """The best of a few thresholds at which to stop rolling."""
    thresholds = np.random.default_rng(seed).uniform(5, 40, 4)
    agents = [Heuristic("hold-at-20", weights=[threshold]) for threshold in thresholds]
    return max(agents, key=lambda agent: evaluate(agent, make_env, 30, seed=seed + 1, progress=False).mean)


if __name__ == "__main__":
    agents = {
        "UCB1": UCT.plain(256),
        "polynomial": UCT.plain(256, selection=polynomial),
        "random search": Baseline(random_search, seeds=5),
    }
    print(compare(agents, "VR/Pig-v0", episodes=4 if "--quick" in sys.argv else 1000))
