import pickle
import time

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_mean

from vr_agents import UCT
from vr_envs import CloneError, PeekingWarning, Replayable, clone

simpy = pytest.importorskip("simpy")


class Counter(gym.Env):
    """Customers arrive at a rate of 2. To stay open for an hour earns 1 for each, and costs 1."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def _arrive(self, rng):
        while True:
            yield self.clock.timeout(rng.exponential(0.5))
            self.arrivals += 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock, self.arrivals = simpy.Environment(), 0
        self.clock.process(self._arrive(self.np_random))
        return 0, {}

    def step(self, action):
        self.arrivals = 0
        self.clock.run(self.clock.now + 1)
        return int(self.clock.now), float(action * (self.arrivals - 1)), self.clock.now == 4, False, {}


def test_the_refusal_points_to_it():
    (env := Counter()).reset(seed=0)
    with pytest.raises(CloneError, match="Replayable"):
        UCT(4).act(env)


def test_a_clone_takes_fresh_chance_and_can_itself_be_copied():
    (env := Replayable(Counter())).reset()
    assert_mean([clone(env, seed).step(1)[1] for seed in range(400)], 1)
    (twin := clone(env, 1)).step(1)
    assert pickle.loads(pickle.dumps(twin)).step(1) == twin.step(1)


def test_it_plans_and_scheduled_events_are_peeking():
    (env := Replayable(Counter())).reset(seed=0)
    assert UCT(64, seed=0, on_peeking="allow").act(env) == 1
    env.step(1)
    with pytest.warns(PeekingWarning, match="already scheduled"):
        assert UCT(8).plan(env).peeking == "yes"


def test_an_unfaithful_replay_is_refused():
    class Timed(Counter):
        def step(self, action):
            return 0, time.perf_counter(), False, False, {}

    (env := Replayable(Timed())).reset(seed=0)
    env.step(0)
    with pytest.raises(CloneError, match="played otherwise"):
        clone(env, np.random.default_rng(0))


class Priced(Counter):
    def __init__(self):
        self.price, self.costs = 1.0, {"hour": 0.0}

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.price - self.costs["hour"], *rest


def test_a_clone_has_the_settings_as_they_now_are():
    env = Replayable(Priced())
    env.unwrapped.price = 5.0
    env.reset(seed=0)
    env.step(1)
    assert clone(env, 0).step(1)[1] == 5
    env.unwrapped.costs["hour"] = 2.0
    (twin := clone(env, 0)).step(1)
    assert clone(twin, 1).step(1)[1] == env.step(1)[1] == clone(env, 0).step(1)[1] == 3
