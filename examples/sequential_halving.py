"""A planner of your own on `Simulator`: sequential halving (Karnin et al., 2013) under shared chance."""

import math
import sys

import numpy as np

from vr_agents import UCT, Agent, Rollout, Simulator, compare


class Halving(Agent):
    def __init__(self, simulations: int, seed: int | None = None) -> None:
        super().__init__(seed)
        self.simulations = simulations

    def act(self, env, observation=None, info=None):
        simulator = Simulator(env, observation, info, seed=self.draw_seed())
        actions = np.flatnonzero(simulator.copies([0]).action_masks[0])
        totals, used, rounds = np.zeros(len(actions)), 0, math.ceil(math.log2(len(actions)))
        while len(actions) > 1:
            visits = max(self.simulations // (rounds * len(actions)), 1)
            # Every action meets the same scenarios, so their differences hold little luck.
            copies = simulator.copies(np.tile(np.arange(used, used + visits), len(actions)))
            returns = copies.step(np.repeat(actions, visits)) + copies.play_out()
            totals += returns.reshape(len(actions), visits).sum(axis=1)
            better = np.argsort(-totals)[: math.ceil(len(actions) / 2)]
            actions, totals, used = actions[better], totals[better], used + visits
        return int(actions[0])


if __name__ == "__main__":
    agents = {"plain rollouts": Rollout.plain(128), "halving": Halving(128), "UCT": UCT(128)}
    print(compare(agents, "VR/CantStop-v0", episodes=4 if "--quick" in sys.argv else 200))
