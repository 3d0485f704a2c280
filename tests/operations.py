"""Problems of operations research as plain Gymnasium envs, most of them with exact solutions."""

import functools
from collections import deque

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import sparse, stats

# The optimal cost a period with Poisson demand of mean 5 (Zipkin, 2008), by penalty and lead time.
OPTIMAL_COSTS = {
    (4, 2): 4.40, (4, 3): 4.60, (4, 4): 4.73,
    (9, 2): 6.09, (9, 3): 6.53, (9, 4): 6.84,
    (19, 2): 7.66, (19, 3): 8.36, (19, 4): 8.89,
}  # fmt: skip


class LostSales(gym.Env):
    """Zipkin's inventory problem, which never ends. It shows the stock, and then the orders on their way."""

    action_space = spaces.Discrete(13)

    def __init__(self, penalty=4, lead_time=4):
        self.penalty, self.lead_time = penalty, lead_time
        self.observation_space = spaces.Box(0, np.inf, (lead_time,), np.float32)

    def _get_obs(self):
        return np.array([self.stock, *self.coming], np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.coming = 5, deque([4] * (self.lead_time - 1))
        return self._get_obs(), {}

    def step(self, action):
        self.coming.append(int(action))
        left = self.stock - self.np_random.poisson(5)
        self.stock = max(left, 0) + self.coming.popleft()
        return self._get_obs(), float(-left if left > 0 else self.penalty * left), False, False, {}


def lost_sales_cost(predict, penalty, lead_time, most_stock=60):
    """A policy's exact cost a period, from its Markov chain. `predict` takes a batch of observations."""
    shape = (most_stock + 1, *[LostSales.action_space.n] * (lead_time - 1))
    states, demands = np.indices(shape).reshape(lead_time, -1).T, np.arange(25)
    chances, orders = stats.poisson(5).pmf(demands), predict(states.astype(np.float32))
    left, coming = states[:, :1] - demands, np.column_stack([states[:, 1:], orders])
    stock = np.minimum(np.maximum(left, 0) + coming[:, :1], most_stock)
    after = np.ravel_multi_index((stock, *coming[:, 1:].T[:, :, None]), shape)
    before = np.repeat(np.arange(len(states)), len(demands))
    moves = sparse.csr_array((np.tile(chances, len(states)), (after.ravel(), before)), (len(states),) * 2)
    shares = np.all(states == [5] + [4] * (lead_time - 1), axis=1).astype(float)
    for _ in range(300):
        shares = (shares + moves @ shares) / 2
    return float(shares @ (np.where(left > 0, left, -penalty * left) @ chances) / shares.sum())


class Warehouse(gym.Env):
    """Order 0 to 5 of each of 8 independent products for 20 days: 1.7 million actions."""

    DAYS, MOST, ORDERS = 20, 12, 6

    def __init__(self, products=8):
        self.means, self.fees = np.linspace(0.8, 3.2, products), np.resize([4.0, 1.0, 2.5], products)
        self.action_space = spaces.MultiDiscrete([self.ORDERS] * products)
        self.observation_space = spaces.Box(0, self.DAYS, (products + 1,), np.float32)

    def _get_obs(self):
        return np.append(self.stock, self.day).astype(np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.stock = 0, self.np_random.integers(0, 5, len(self.means))
        return self._get_obs(), {}

    def step(self, action):
        demand = np.array([self.np_random.poisson(mean) for mean in self.means])
        sold = np.minimum(demand, self.stock)
        reward = 5 * sold - 2 * action - self.fees * (action > 0) - 0.3 * (self.stock - sold)
        self.stock, self.day = np.minimum(self.stock - sold + action, self.MOST), self.day + 1
        return self._get_obs(), float(reward.sum()), self.day == self.DAYS, False, {}

    def regret(self, action):
        """What this action gives away, by dynamic programming for each product."""
        tables = (_warehouse_values(*own)[self.day] for own in zip(self.means, self.fees, strict=True))
        return sum(
            q[stock].max() - q[stock, order]
            for q, stock, order in zip(tables, self.stock, action, strict=True)
        )


@functools.cache
def _warehouse_values(mean, fee):
    stock, order, demand = np.ogrid[: Warehouse.MOST + 1, : Warehouse.ORDERS, :25]
    sold, later, tables = np.minimum(demand, stock), np.zeros(Warehouse.MOST + 1), []
    for _ in range(Warehouse.DAYS):
        reward = 5 * sold - 2 * order - fee * (order > 0) - 0.3 * (stock - sold)
        worth = reward + later[np.minimum(stock - sold + order, Warehouse.MOST)]
        tables.insert(0, worth @ stats.poisson(mean).pmf(np.arange(25)))
        later = tables[0].max(axis=1)
    return tables


def order_up_to(observation):
    """A rule of thumb for the `Warehouse`: top each product up to twice its mean demand and two more."""
    means = np.linspace(0.8, 3.2, len(observation) - 1)
    return np.clip(np.round(2 * means + 2 - observation[:-1]), 0, 5).astype(np.int64)


class Reservoirs(gym.Env):
    """Hold four linked levels near 0 for 25 steps with three pumps: a linear-quadratic problem."""

    STEPS, EFFORT = 25, 0.5
    DRIFT = np.array([[0.9, 0.2, 0, 0], [0, 0.85, 0.25, 0], [0.1, 0, 0.9, 0.1], [0, -0.2, 0.1, 0.8]])
    PUMPS = np.array([[1.0, 0, 0], [-0.5, 0.8, 0], [0, -0.4, 0.6], [0, 0, -0.7]])
    action_space = spaces.Box(-3, 3, (3,), np.float32)
    observation_space = spaces.Box(-np.inf, np.inf, (5,), np.float32)

    def _get_obs(self):
        return np.append(self.levels, self.time).astype(np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.levels = 0, self.np_random.normal(0, 1, 4)
        return self._get_obs(), {}

    def step(self, action):
        reward = -self.levels @ self.levels - self.EFFORT * action @ action
        self.levels = self.DRIFT @ self.levels + self.PUMPS @ action + self.np_random.normal(0, 0.6, 4)
        self.time += 1
        return self._get_obs(), float(reward), self.time == self.STEPS, False, {}

    def regret(self, action):
        """By the Riccati equation. The best action is almost never beyond the bounds."""
        gain, curvature = _riccati()[self.time]
        miss = action + gain @ self.levels
        return float(miss @ curvature @ miss)


@functools.cache
def _riccati():
    drift, pumps, cost, steps = Reservoirs.DRIFT, Reservoirs.PUMPS, np.zeros((4, 4)), []
    for _ in range(Reservoirs.STEPS):
        curvature = Reservoirs.EFFORT * np.eye(3) + pumps.T @ cost @ pumps
        gain = np.linalg.solve(curvature, pumps.T @ cost @ drift)
        cost = np.eye(4) + drift.T @ cost @ (drift - pumps @ gain)
        steps.insert(0, (gain, curvature))
    return steps


def regrets(kind, agent, episodes):
    """What the agent's moves give away in each episode of an env with `regret`."""
    env, lost = kind(), np.zeros(episodes)
    for episode in range(episodes):
        (observation, info), over = env.reset(seed=episode), False
        agent.reseed(episode)
        while not over:
            action = agent.act(env, observation, info)
            lost[episode] += env.regret(action)
            observation, _, over, _, info = env.step(action)
    return lost


class Machines(gym.Env):
    """Choose which machines to renew in each of 30 weeks. Any renewal costs a visit, so they interact.

    With `most`, a visit can renew only so many.
    """

    WEEKS, FAILED = 30, 5

    def __init__(self, machines=20, most=None):
        self.wearing, self.losses = np.linspace(0.2, 0.5, machines), np.linspace(25, 10, machines)
        self.action_space = spaces.MultiBinary(machines)
        self.observation_space = spaces.MultiDiscrete([self.FAILED + 1] * machines + [self.WEEKS + 1])
        self.most = most

    def _get_obs(self):
        return np.append(self.wear, self.weeks_left)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.weeks_left, self.wear = self.WEEKS, self.np_random.integers(0, 4, len(self.wearing))
        return self._get_obs(), {}

    def step(self, action):
        assert self.most is None or action.sum() <= self.most
        renewed = action > 0
        cost = 30 * renewed.any() + (renewed * (5 + 10 * (self.wear == self.FAILED))).sum()
        self.wear = self.wear * ~renewed
        cost += (self.losses * (self.wear == self.FAILED)).sum()
        worn = self.np_random.random(len(self.wear)) < self.wearing
        self.wear, self.weeks_left = np.minimum(self.wear + worn, self.FAILED), self.weeks_left - 1
        return self._get_obs(), -float(cost), self.weeks_left == 0, False, {}


class FewMachines(Machines):
    def __init__(self, machines=12, most=2):
        super().__init__(machines, most)

    def is_legal(self, action):
        return action.sum() <= self.most


def renew_together(observation, trigger=5, also=3):
    """When any machine's wear reaches `trigger`, renew all whose wear is at least `also`."""
    wear = observation[:-1]
    return ((wear >= also) & (wear.max() >= trigger)).astype(np.int8)
