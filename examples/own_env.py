"""Plan in your own env: a shop orders stock each day against uncertain demand."""

import copy
import sys

import gymnasium as gym
import numpy as np

import vr_envs
from vr_agents import UCT, Heuristic, compare

CAPACITY, DAYS = 8, 6
PRICE, COST, STORAGE = 5.0, 2.0, 0.5


class Shop(gym.Env):
    observation_space = gym.spaces.MultiDiscrete([DAYS + 1, CAPACITY + 1])
    action_space = gym.spaces.Discrete(CAPACITY + 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.stock = 0, 0
        return np.array([self.day, self.stock]), {}

    def step(self, order):
        demand = self.np_random.integers(CAPACITY + 1)
        available = self.stock + order
        sold = min(available, demand)
        self.day, self.stock = self.day + 1, available - sold
        profit = PRICE * sold - COST * order - STORAGE * self.stock
        # Optional: this step's luck. Given the state and the action, its mean must be exactly zero.
        luck = sold - available * (1 - (available + 1) / (2 * (CAPACITY + 1)))
        return np.array([self.day, self.stock]), profit, self.day == DAYS, False, {"control_variate": luck}

    def action_masks(self):
        """Optional: the legal actions."""
        return np.arange(CAPACITY + 1) <= CAPACITY - self.stock

    def clone_with_rng(self, rng):
        """Optional: quicker than the automatic copy, and the place to deal hidden things again."""
        twin = copy.copy(self)
        twin.np_random = np.random.default_rng(rng)
        return twin


if __name__ == "__main__":
    vr_envs.check_cloneable(Shop())

    shop = Shop()
    shop.reset(seed=0)
    print(UCT(simulations=200, seed=0).plan(shop), end="\n\n")

    agents = {"plain": UCT.plain(64), "reduced": UCT(64), "random": Heuristic("random")}
    print(compare(agents, Shop, episodes=4 if "--quick" in sys.argv else 200))
