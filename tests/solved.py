"""Plain Gymnasium envs with exact solutions, to measure what a policy gives away."""

import functools
import itertools
import math
from collections import Counter

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Solved(gym.Env):
    """A subclass gives `START`, `show`, `legal`, and `outcomes`: (probability, reward, state or None)."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self._draw(self.outcomes(None, 0))[1]
        return self.show(self.state), {}

    def _draw(self, outcomes):
        left = self.np_random.random()
        for probability, *outcome in outcomes:
            if (left := left - probability) < 0:
                return outcome
        return outcome

    def step(self, action):
        assert self.legal(self.state)[action]
        reward, state = self._draw(self.outcomes(self.state, int(action)))
        self.state = state or self.state
        return self.show(self.state), reward, state is None, False, {}

    def action_masks(self):
        return np.array(self.legal(self.state), np.int8)


class Stock(Solved):
    """Order up to 10 items a day for 15 days, with a fixed cost for an order and a demand that drifts."""

    action_space = spaces.Discrete(11)
    observation_space = spaces.Box(0, 20, (3,))

    @staticmethod
    def show(state):
        return np.array(state, np.float32)

    @staticmethod
    def legal(state):
        return [state[1] + order <= 20 for order in range(11)]

    @staticmethod
    @functools.cache
    def outcomes(state, order):
        if state is None:
            return [(1.0, 0.0, (0, 0, 1))]
        day, stock, mood = state
        found, mean = [], (1.5, 3, 5)[mood]
        chances = [math.exp(-mean) * mean**demand / math.factorial(demand) for demand in range(12)]
        for (demand, chance), drift in itertools.product(enumerate(chances), (-1, 0, 0, 1)):
            sold = min(demand, stock)
            reward = 4.0 * sold - 2 * order - 5 * (order > 0) - 0.2 * (stock - sold)
            after = (day + 1, stock - sold + order, min(max(mood + drift, 0), 2)) if day < 14 else None
            found.append((chance / sum(chances) / 4, reward, after))
        return found


class Dice(Solved):
    """Of the Yahtzee kind, with 10,584 states: three dice, two more rolls a turn, and six boxes to fill.

    Actions 0 to 6 roll again the dice of the bits of (action + 1), and 7 to 12 fill a box.
    """

    action_space = spaces.Discrete(13)
    observation_space = spaces.Dict(
        dice=spaces.MultiDiscrete([6] * 3), rolls=spaces.Discrete(3), filled=spaces.MultiBinary(6)
    )

    @staticmethod
    def show(state):
        dice, rolls, filled = state
        return {"dice": np.array(dice), "rolls": rolls, "filled": np.array(filled, np.int8)}

    @staticmethod
    def legal(state):
        return [state[1] > 0] * 7 + [not filled for filled in state[2]]

    @staticmethod
    @functools.cache
    def outcomes(state, action):
        dice, rolls, filled = state or ((), 3, (0,) * 6)
        reward, kept = 0.0, [face for at, face in enumerate(dice) if not (action + 1) >> at & 1]
        if action >= 7:
            run, kinds = dice[0] + 2 == dice[1] + 1 == dice[2], len(set(dice))
            scores = [
                4 * dice.count(3),
                5 * dice.count(4),
                6 * dice.count(5),
                15 * run,
                25 * (kinds == 1),
                sum(dice) + 3,
            ]
            reward, kept, rolls = float(scores[action - 7]), [], 3
            filled = tuple(int(done or box == action - 7) for box, done in enumerate(filled))
            if all(filled):
                return [(1.0, reward, None)]
        return [(chance, reward, (faces, rolls - 1, filled)) for faces, chance in _throws(tuple(kept))]


@functools.cache
def _throws(kept):
    others = list(itertools.product(range(6), repeat=3 - len(kept)))
    thrown = Counter(tuple(sorted([*kept, *new])) for new in others)
    return [(faces, count / len(others)) for faces, count in thrown.items()]


def _solve(kind, choose):
    """The value of each state and action, where `choose(state, values by action)` is a state's."""

    @functools.cache
    def of_state(state):
        legal = np.flatnonzero(kind.legal(state)).tolist()
        return choose(state, {action: of_action(state, action) for action in legal})

    @functools.cache
    def of_action(state, action):
        return sum(
            p * (reward + (of_state(after) if after else 0))
            for p, reward, after in kind.outcomes(state, action)
        )

    return of_action


@functools.cache
def optimal(kind):
    return _solve(kind, lambda state, values: max(values.values()))


@functools.cache
def _range(kind):
    return optimal(kind)(None, 0) - _solve(kind, lambda state, values: np.mean([*values.values()]))(None, 0)


def given_away(kind, model):
    """Exactly, as a share of the way from optimal to random play."""

    def choose(state, values):
        return values[int(model.predict(kind.show(state), action_masks=kind.legal(state))[0])]

    return (optimal(kind)(None, 0) - _solve(kind, choose)(None, 0)) / _range(kind)


def given_away_in_episodes(kind, agent, episodes):
    """The same for any agent, one sample an episode: what its moves gave away, by the solution."""
    env, values, lost = kind(), optimal(kind), np.zeros(episodes)
    for episode in range(episodes):
        (observation, info), over = env.reset(seed=episode), False
        agent.reseed(episode)
        while not over:
            state, action = env.state, int(agent.act(env, observation, info))
            lost[episode] += max(
                values(state, int(one)) for one in np.flatnonzero(kind.legal(state))
            ) - values(state, action)
            observation, _, over, _, info = env.step(action)
    return lost / _range(kind)
