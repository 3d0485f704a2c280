"""UCT on LunarLander's own heuristic, beside that heuristic; and a minute of `learn`.

Needs Box2D. An argument gives the episodes, which take over a minute each.
"""

import sys
from typing import Any

from gymnasium.envs.box2d.lunar_lander import heuristic

from vr_agents import UCT, compare, evaluate, learn
from vr_agents.agent import Agent

LANDER = "LunarLander-v3"


class Pilot(Agent):
    def act(self, env: Any, observation: Any = None, info: Any = None) -> Any:
        return heuristic(env, observation)


def pilot(observation: Any, env: Any) -> Any:
    return heuristic(env, observation)


if __name__ == "__main__":
    agents = {"heuristic": Pilot(0), "uct": UCT(16, rollout_policy=pilot)}
    print(compare(agents, LANDER, int(sys.argv[1]) if sys.argv[1:] else 10, workers=-1), flush=True)
    print(evaluate(learn(LANDER, seconds=60), LANDER, 50))
