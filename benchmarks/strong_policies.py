"""Search that rolls out with a game's best heuristic, beside that heuristic."""

import sys

from vr_agents import UCT, Heuristic, compare

# The env, its settings, the heuristic, the budget and the episodes.
CASES = {
    "cant-stop": ("VR/CantStop-v0", {"objective": "turns"}, "rule-of-28", 256, 1500),
    "dominion": ("VR/Dominion-v0", {}, "big-money-smithy", 256, 500),
    "ludo": ("VR/Ludo-v0", {"opponent": "greedy"}, "greedy", 512, 1500),
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        env_id, settings, name, budget, episodes = CASES[case]
        agents = {name: Heuristic(name), f"UCT({budget}) on {name}": UCT(budget, rollout_policy=name)}
        print(compare(agents, env_id, episodes, env_kwargs=settings, workers=-1), end="\n\n", flush=True)
