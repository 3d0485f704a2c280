"""A finite problem as a plain Python env, and its exact values by dynamic programming."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numba
import numpy as np
from scipy import sparse

_MOST_SWEEPS = 50_000


class Finite(NamedTuple):
    """
    Attributes:
        sizes, actions: how many values each part of a state, and of an action, can take.
        chances: the distribution of each independent draw in a step.
        move: `move(state, action, draws, numbers)` changes the state in place, and returns the reward. It
            ends the episode by making the state's first part -1. numba must be able to compile it.
        horizon: the steps of an episode. With None it never ends, and its value is the reward per step.
        sensors: if not 0, the state shows only through so many fixed, random, nonlinear readings.
    """

    sizes: tuple[int, ...]
    start: tuple[int, ...]
    actions: tuple[int, ...]
    chances: tuple[tuple[float, ...], ...]
    move: Callable[..., float]
    numbers: tuple[float, ...]
    horizon: int | None = None
    sensors: int = 0

    def show(self, states: Any, time: int) -> Any:
        """The observation of one state, or of each in a batch."""
        seen = np.asarray(states, np.float32)
        if self.sensors:
            weights, biases = _sensors(self.sizes, self.sensors)
            seen = np.tanh(seen @ weights + biases)
        if self.horizon is None:
            return seen
        return np.concatenate([seen, np.full((*seen.shape[:-1], 1), time, np.float32)], axis=-1)


@functools.cache
def _sensors(sizes: tuple[int, ...], count: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    weights = rng.normal(0, 2, (len(sizes), count)) / np.array(sizes)[:, None]
    return weights.astype(np.float32), rng.normal(0, 1, count).astype(np.float32)


class FiniteEnv(gym.Env):
    def __init__(self, problem: Finite) -> None:
        self.problem = problem
        self.bounds = tuple(tuple(itertools.accumulate(one[:-1])) for one in problem.chances)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, problem.show(problem.start, 0).shape)
        single = len(problem.actions) == 1
        self.action_space = (
            gym.spaces.Discrete(*problem.actions) if single else gym.spaces.MultiDiscrete(problem.actions)
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.state, self.time = list(self.problem.start), 0
        return self.problem.show(self.state, 0), {}

    def step(self, action: Any) -> Any:
        problem, self.time = self.problem, self.time + 1
        draws = list(map(bisect.bisect, self.bounds, self.np_random.random(len(self.bounds)).tolist()))
        parts = [int(action)] if len(problem.actions) == 1 else action.tolist()
        reward = problem.move(self.state, parts, draws, problem.numbers)
        over = self.state[0] < 0 or self.time == problem.horizon
        return problem.show(self.state, self.time), float(reward), over, False, {}


def _all_of(sizes: Any) -> Any:
    return np.ascontiguousarray(np.indices(sizes).reshape(len(sizes), -1).T)


@numba.njit
def _tabulate(
    move: Any, numbers: Any, sizes: Any, states: Any, actions: Any, draws: Any, chances: Any
) -> Any:
    """Each pair's mean reward, and its next state for each draw. The last state is the episode's end."""
    rewards, state = np.zeros((len(states), len(actions))), np.empty(len(sizes), np.int64)
    following = np.empty((len(states), len(actions), len(draws)), np.int32)
    for at, action, draw in np.ndindex(following.shape):
        for part in range(len(sizes)):
            state[part] = states[at, part]
        rewards[at, action] += chances[draw] * move(state, actions[action], draws[draw], numbers)
        index = 0
        for part in range(len(sizes)):
            assert state[0] < 0 or 0 <= state[part] < sizes[part]
            index = index * sizes[part] + state[part]
        following[at, action, draw] = len(states) if state[0] < 0 else index
    return rewards, following


class Solution:
    """`optimum` is the best policy's value from the start."""

    def __init__(self, problem: Finite) -> None:
        self._problem, self._states = problem, _all_of(problem.sizes)
        self._start = np.ravel_multi_index(problem.start, problem.sizes)
        draws = _all_of([len(one) for one in problem.chances])
        chances = functools.reduce(np.multiply.outer, map(np.array, problem.chances)).ravel()
        spaces = (np.array(problem.sizes), self._states, _all_of(problem.actions), draws, chances)
        self._rewards, following = _tabulate(
            numba.njit(problem.move), np.array(problem.numbers, float), *spaces
        )
        entries = (
            np.tile(chances, self._rewards.size),
            following.ravel(),
            np.arange(0, following.size + 1, len(draws)),
        )
        self._moves = sparse.csr_array(entries, (self._rewards.size, len(self._states) + 1))
        self._moves.sum_duplicates()
        self.optimum = self._value(lambda values, time: self._backed_up(values).max(axis=1))

    def value_of(self, predict: Callable[[Any], Any]) -> float:
        """`predict` takes a batch of observations, and gives their actions."""
        problem, count = self._problem, len(self._states)

        @functools.lru_cache(1)
        def chain(time: int) -> tuple[Any, Any]:
            actions = np.reshape(predict(problem.show(self._states, time)), (count, -1))
            rows = np.arange(count) * math.prod(problem.actions) + np.ravel_multi_index(
                actions.T, problem.actions
            )
            return self._rewards.ravel()[rows], self._moves[rows]

        return self._value(lambda values, time: chain(time)[0] + chain(time)[1] @ np.append(values, 0))

    def _backed_up(self, values: Any) -> Any:
        return self._rewards + (self._moves @ np.append(values, 0)).reshape(self._rewards.shape)

    def _value(self, back_up: Callable[[Any, int], Any]) -> float:
        values = np.zeros(len(self._states))
        for time in reversed(range(self._problem.horizon or 0)):
            values = back_up(values, time)
        if self._problem.horizon:
            return float(values[self._start])
        gain = math.inf
        for _ in range(_MOST_SWEEPS // 100):
            for _ in range(100):
                gains = back_up(values, 0) - values
                values += 0.9 * gains  # A step of less than 1 also settles in a periodic chain.
            if abs(gain - (gain := float(gains[self._start]))) <= 1e-5 * abs(gain):
                break
        return gain
