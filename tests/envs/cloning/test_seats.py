"""Games for several players: a secret in any seat, and turns behind the parallel API."""

import itertools
import time

import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo import AECEnv
from pettingzoo.utils import BaseParallelWrapper, turn_based_aec_to_parallel

from vr_agents import UCT, Heuristic, evaluate
from vr_envs import InputError, make_aec


class Spy(AECEnv):
    """All but the spy are shown the location, which the spy guesses."""

    metadata, possible_agents = {"name": "spy"}, ["a", "b", "c", "d"]
    _actions, _observations = spaces.Discrete(4), spaces.MultiDiscrete([5, 3])

    def __init__(self, spy):
        self.spy = spy

    def action_space(self, agent):
        return self._actions

    def observation_space(self, agent):
        return self._observations

    def reset(self, seed=None, options=None):
        self.np_random, self.agents = np.random.default_rng(seed), self.possible_agents[:]
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0.0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos, self.agent_selection = {agent: {} for agent in self.agents}, "a"
        self.location, self.die = int(self.np_random.integers(4)), 0

    def observe(self, agent):
        return np.array([4 if agent == self.spy else self.location, self.die])

    def step(self, action):
        if self.terminations[mover := self.agent_selection]:
            return self._was_dead_step(action)
        self.die, self._cumulative_rewards[mover] = int(self.np_random.integers(3)), 0.0
        self.rewards = dict.fromkeys(self.agents, 0.0) | {
            mover: float(mover == self.spy and action == self.location)
        }
        self.terminations = dict.fromkeys(self.agents, mover in (self.spy, "d"))
        self.agent_selection = "bcda"["abcd".index(mover)]
        self._accumulate_rewards()


def verdict_on(env):
    env.reset(seed=0)
    return UCT(4, on_peeking="allow").plan(env).peeking


@pytest.mark.parametrize("spy", ["a", "c", "d", None])
def test_a_secret_is_found_in_any_seat(spy):
    assert (verdict_on(Spy(spy)) == "yes") == (spy is not None)


def test_a_verdict_does_not_depend_on_how_busy_the_machine_is(monkeypatch):
    ticks, real = itertools.count(), time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + 0.05 * next(ticks))
    assert verdict_on(Spy("b")) == "yes"


def test_turns_behind_the_parallel_api_are_played_as_turns():
    def make():
        return turn_based_aec_to_parallel(make_aec("VR/Pig-v0", goal=10))

    env, turns = make(), make_aec("VR/Pig-v0", goal=10)
    (observations, infos), one, other = env.reset(seed=0), UCT(16, seed=0), UCT(16, seed=0)
    turns.reset(seed=0)
    while env.agents:
        actions, action = one.act(env, observations, infos), other.act(turns)
        assert actions[turns.agent_selection] == action and len(actions) == 2
        turns.step(action)
        observations, *_, infos = env.step(actions)
    rule = Heuristic("hold-at-20")
    expected = evaluate(rule, "VR/Pig-v0", 10, opponent="random", env_kwargs={"goal": 10})
    assert np.array_equal(evaluate(rule, make, 10).returns, expected.returns)
    with pytest.raises(InputError, match="turn_based_aec_to_parallel"):
        one.act(hidden := BaseParallelWrapper(make()), *hidden.reset(seed=0))
