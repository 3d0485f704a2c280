"""Five of pyRDDLGym's competition domains, as they stand. It needs `pip install pyRDDLGym rddlrepository`."""

import functools
import sys

import pyRDDLGym

from vr_agents import UCT, Baseline, Heuristic, compare, learn

DOMAINS = (
    "SysAdmin_MDP_ippc2011",
    "GameOfLife_MDP_ippc2011",
    "Elevators_MDP_ippc2011",
    "Navigation_MDP_ippc2011",
    "Wildfire_MDP_ippc2014",
)

if __name__ == "__main__":
    for domain in sys.argv[1:] or DOMAINS:
        make = functools.partial(pyRDDLGym.make, domain, "1")
        model = learn(make, seconds=60, progress=False)
        agents = {
            "nothing": lambda observation: {},
            "random": Heuristic(),
            "ppo": Baseline("ppo", seconds=60, seeds=1),
            "model": model,
            "search": UCT(16, model=model),
        }
        print(domain, compare(agents, make, 30, progress=False), sep="\n", flush=True)
