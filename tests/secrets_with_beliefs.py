"""Envs that each keep one kind of secret, whose exact posterior is known.

`secret` is a number of the hidden state, and `posterior` its mean and variance given what has been shown.
"""

import itertools
import random

import gymnasium as gym
import numpy as np
from pettingzoo import AECEnv
from scipy import stats

from vr_envs import SampleHiddenState, clone


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.average((np.asarray(values) - mean) ** 2, weights=weights)


class Secretive(gym.Env):
    observation_space, action_space = (
        gym.spaces.Box(-np.inf, np.inf, (1,), np.float64),
        gym.spaces.Discrete(2),
    )
    steps = 6  # The belief is examined after so many.

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = []
        self.draw()
        return np.zeros(1), {}

    def step(self, action):
        self.shown.append(self.show())
        reward = float(self.shown[-1]) * action
        return np.array(self.shown[-1:], float), reward, len(self.shown) == 2 * self.steps, False, {}


class Demand(Secretive):
    """A year's demand is drawn at reset."""

    def draw(self):
        self.demand = self.np_random.poisson(5, 365)

    def show(self):
        return self.demand[len(self.shown)]

    def secret(self):
        return self.demand[len(self.shown)]

    def posterior(self):
        return 5, 5


class Deck(Secretive):
    def draw(self):
        self.deck = list(range(13)) * 2
        self.np_random.shuffle(self.deck)

    def show(self):
        return self.deck[len(self.shown)]

    secret = show

    def posterior(self):
        return moments(range(13), 2 - np.bincount(self.shown, minlength=13))


class Mines(Secretive):
    """Each step counts the mines in three cells of a row. The secret is how many lie in some others."""

    steps = 3

    def draw(self):
        self.mines = self.np_random.choice(14, 4, replace=False).tolist()

    def count(self, mines, step):
        return sum(2 * step <= mine <= 2 * step + 2 for mine in mines)

    def show(self):
        return self.count(self.mines, len(self.shown))

    def secret(self, mines=None):
        return sum(mine in (0, 4, 5, 7) for mine in mines or self.mines)

    def posterior(self):
        layouts = itertools.combinations(range(14), 4)
        fitting = [one for one in layouts if all(self.count(one, at) == n for at, n in enumerate(self.shown))]
        return moments(list(map(self.secret, fitting)), None)


class Regime(Secretive):
    RATES, SWITCHING = (3, 6), 0.15

    def draw(self):
        self.regime = int(self.np_random.integers(2))

    def show(self):
        self.regime ^= self.np_random.random() < self.SWITCHING
        return self.np_random.poisson(self.RATES[self.regime])

    def secret(self):
        return self.regime

    def posterior(self):
        belief = np.ones(2)
        for demand in self.shown:
            belief = belief * (1 - self.SWITCHING) + belief[::-1] * self.SWITCHING
            belief = belief * stats.poisson.pmf(demand, self.RATES)
        return moments([0, 1], belief)


class Level(Secretive):
    def draw(self):
        self.level = self.np_random.normal()

    def show(self):
        return self.np_random.normal(self.level, 2)

    def secret(self):
        return self.level

    def posterior(self):
        precision = 1 + len(self.shown) / 4
        return sum(self.shown) / 4 / precision, 1 / precision


class LevelPlusNoise(Level):
    def show(self):
        return self.level + self.np_random.normal(0, 2)


class Arm(Secretive):
    steps = 12

    def draw(self):
        self.chances = self.np_random.random(3)

    def show(self):
        return int(self.np_random.random() < self.chances[0])

    def secret(self):
        return self.chances[0]

    def posterior(self):
        return stats.beta.stats(1 + sum(self.shown), 1 + len(self.shown) - sum(self.shown))


class Hand(AECEnv):
    """Each holds four of twelve cards, and they play them in turn. The secret is the sum of the rival's."""

    metadata, possible_agents, steps = {"name": "hand"}, ["one", "other"], 4

    def action_space(self, agent):
        return gym.spaces.Discrete(12)

    def observation_space(self, agent):
        return gym.spaces.MultiBinary(24)

    def reset(self, seed=None, options=None):
        cards = random.Random(seed).sample(range(12), 8)
        self.hands, self.played = {"one": cards[:4], "other": cards[4:]}, []
        self.agents, self.agent_selection = self.possible_agents[:], "one"
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0.0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos = {agent: {} for agent in self.agents}

    def observe(self, agent):
        own, played = (
            np.bincount(cards, minlength=12).astype(np.int8) for cards in (self.hands[agent], self.played)
        )
        return {"observation": np.append(own, played), "action_mask": own}

    def step(self, card):
        if self.terminations[self.agent_selection]:
            return self._was_dead_step(card)
        self.hands[self.agent_selection].remove(card)
        self.played.append(card)
        self.agent_selection = self.possible_agents[len(self.played) % 2]
        if len(self.played) == 8:
            lead = float(np.sign(sum(self.played[::2]) - sum(self.played[1::2])))
            self.rewards, self.terminations = {"one": lead, "other": -lead}, dict.fromkeys(self.agents, True)
            self._accumulate_rewards()
        return None

    def secret(self):
        return sum(self.hands["other"])

    def posterior(self):
        unseen = set(range(12)) - {*self.played, *self.hands["one"]}
        return moments(list(map(sum, itertools.combinations(unseen, len(self.hands["other"])))), None)


KINDS = [Demand, Deck, Mines, Regime, Level, Arm, Hand, LevelPlusNoise]


def played(env, seed, every_turn=False):
    """With `every_turn` it is cloned before each step, as it would be under a planner."""
    rng, inner = np.random.default_rng([seed, 7]), env.unwrapped
    env.reset(seed=seed)
    for _ in range(inner.steps):
        if every_turn:
            clone(env, 0)
        env.step(
            int(rng.choice(inner.hands[env.agent_selection]) if isinstance(inner, Hand) else rng.integers(2))
        )
    return env


def leak(make, episodes, every_turn=False, wrap=SampleHiddenState):
    """The slope of the clones' mean on the truth, both less the exact mean; its error; and their spread.

    The slope is 1 for clones that peek, and 0 for honest ones. The spread is their variance over the true.
    """
    rows = []
    for seed in range(episodes):
        env = played(wrap(make()), seed, every_turn)
        secrets = [clone(env, rng).unwrapped.secret() for rng in range(48)]
        mean, variance = env.unwrapped.posterior()
        rows.append(
            [env.unwrapped.secret() - mean, np.mean(secrets) - mean, np.var(secrets, ddof=1), variance]
        )
    truth, sampled, spread, exact = np.array(rows, float).T
    slope = truth @ sampled / (truth @ truth)
    return (
        slope,
        np.linalg.norm(truth * (sampled - slope * truth)) / (truth @ truth),
        spread.sum() / exact.sum(),
    )
