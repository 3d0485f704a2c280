"""`compile_env`, against the envs that it translates, exact solutions, and scipy's distributions."""

import functools
import heapq
import pickle
import warnings
from collections import deque

import Box2D
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from helpers import assert_lower_variance, assert_mean, random_model
from operations import FewMachines, Warehouse, order_up_to, regrets
from own_env import Shop

from vr_agents import UCT, Heuristic, Rollout, evaluate, learn
from vr_agents.evaluation.model_luck import PythonLuck
from vr_envs import InputError, compile_env

pytestmark = pytest.mark.filterwarnings("ignore:These lines were compiled")
TABLE = {0: 1.0, 1: 2.5, 2: 0.5}


class Clinic(gym.Env):
    """A heap of tuples, a deque with a limit, a dict, a property, a helper and an optional attribute."""

    observation_space = spaces.Dict(time=spaces.Box(0, np.inf, ()), waiting=spaces.Box(0, np.inf, (3,)))
    action_space = spaces.Discrete(3)

    def __init__(self, fee=1.0):
        self.prices = {"fee": fee}

    @property
    def load(self):
        return sum(count for count in self.recent)

    def _show(self):
        return {"waiting": np.array([len(self.events), *self.recent], np.float32), "time": self.now}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.now, self.events, self.recent, self.last = 0, [], deque([0, 0], maxlen=2), None
        return self._show(), {}

    def step(self, action):
        rng = self.np_random
        heapq.heappush(self.events, (self.now + rng.exponential(TABLE[action]), action))
        self.now += 1
        done = 0
        while self.events and self.events[0][0] < self.now:
            done += 1 + heapq.heappop(self.events)[1]
        self.recent.append(done)
        switched = self.last is not None and self.last != action
        self.last = action
        table = np.concatenate([np.arange(2) + at for at in range(2)]).astype("float32").reshape(2, 2)
        reward = self.prices["fee"] * done * table.max(axis=1)[0] - 0.1 * self.load - 0.3 * switched
        return self._show(), reward, self.now >= 6, False, {"note": f"at {self.now}"}


def started(env):
    return env, *env.reset(seed=0)


@pytest.mark.parametrize("make", [Shop, Clinic, functools.partial(gym.make, "CartPole-v1")])
def test_both_paths_find_the_same_values(make):
    fast, slow = (
        Rollout.plain(900, horizon=12, seed=0).plan(*started(env)) for env in (compile_env(make()), make())
    )
    assert (fast.path, slow.path) == ("compiled", "python")
    assert np.all(abs(fast.values - slow.values) <= 4 * np.hypot(fast.stderr, slow.stderr) + 1e-9)


def test_shared_and_mirrored_chance_cut_variance_without_bias():
    def leads(**technique):
        agent = Rollout.plain(36, seed=0, **technique)
        return np.array([np.subtract(*agent.plan(env).values[[4, 3]]) for _ in range(300)])

    env = started(compile_env(Shop()))[0]
    apart, aligned = leads(), leads(crn="aligned")
    assert aligned.var() < apart.var() / 3
    assert_mean(aligned - apart, 0)
    assert_mean(leads(antithetic=True) - apart, 0)


@pytest.mark.slow
def test_a_models_luck_is_drawn_by_compiled_code_with_no_bias(monkeypatch):
    def luck_by(model):
        return evaluate(Heuristic(), lambda: compile_env(Shop()), 300, luck_adjusted=model)

    monkeypatch.setattr(PythonLuck, "before_step", None)
    luck = luck_by(random_model(Shop(), scale=3.0)).episodes["luck"]
    assert luck.std() > 1
    assert_mean(luck, 0)
    result = luck_by(random_model(Shop(), scale=0.0))  # It cancels the luck of each step's own reward.
    assert_lower_variance(result.returns, result.episodes["return"])


def test_a_constant_that_changes_is_noticed_and_the_real_env_is_left_alone():
    env, twin, agent = started(compile_env(Clinic()))[0], started(Clinic())[0], Rollout.plain(300, seed=0)
    before = agent.plan(env).values.mean()
    env.unwrapped.prices["fee"] = twin.prices["fee"] = 10.0
    assert agent.plan(pickle.loads(pickle.dumps(env))).values.mean() > 8 * before > 0
    assert [env.step(1)[1] for _ in range(6)] == [twin.step(1)[1] for _ in range(6)]


@pytest.mark.slow
def test_a_rule_is_compiled_too_and_search_improves_on_it():
    def make():
        return compile_env(Warehouse())

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*called in Python")
        searched = regrets(make, UCT(512, rollout_policy=order_up_to, horizon=6, seed=0), 4).mean()
    assert searched < 130  # The rule gives away 210.


@pytest.mark.filterwarnings("error:.*called in Python")
def test_a_tuned_rule_keeps_its_keywords():
    def top_up(observation, level=8):
        return max(level - observation[1], 0)

    plan = UCT(16, rollout_policy=functools.partial(top_up, level=3)).plan(*started(compile_env(Shop())))
    assert plan.default_action == 3


def test_loading_the_code_within_a_first_decision_changes_no_plan():
    agent, where, plans = (
        UCT(1000, rollout_policy=order_up_to, horizon=3),
        started(compile_env(Warehouse())),
        [],
    )
    for _ in range(2):
        agent.reseed(0)
        plans.append(agent.plan(*where))
    np.testing.assert_array_equal(*(plan.leads for plan in plans))


def test_a_rule_that_cannot_be_compiled_is_called_in_python():
    with pytest.warns(UserWarning, match="called in Python"):
        plan = UCT(16, rollout_policy=lambda seen: int(f"{seen[0]:.0f}") * 0, seed=0).plan(
            *started(compile_env(Shop()))
        )
    assert (plan.path, plan.default_action) == ("compiled", 0)


@pytest.mark.slow
def test_it_learns_under_a_constraint_whatever_the_workers():
    make = compiled_machines
    one, two = (learn(make, steps=30_000, workers=workers, progress=False) for workers in (1, 2))
    assert repr(one) == repr(two) and all("had not settled" in note for note in one.notes)  # It is short.
    env, observation, info = started(make())
    assert UCT(32, model=one).act(env, observation, info).sum() <= 2 >= Heuristic().act(env).sum()


def compiled_machines():
    return compile_env(FewMachines())


class Overrun(Shop):
    limit = 100

    def step(self, order):
        if self.day >= self.limit:
            self.stock = np.arange(3)[self.day + 5]
        return super().step(order)


@pytest.mark.slow
def test_unreached_lines_are_told_and_a_bad_index_raises():
    with pytest.warns(UserWarning, match=r"never reached.*np.arange"):
        env = started(compile_env(Overrun()))[0]
    (agent := UCT(8)).act(env)
    env.unwrapped.limit = 2
    with pytest.raises(IndexError) as caught:
        agent.act(env)
    assert "np.arange(3)" in caught.value.__notes__[0]


class WithPandas(Shop):
    table = pd.Series(range(9))

    def step(self, order):
        return super().step(order * (self.table.shift(self.day).count() > 0))


class WithFreshChance(Shop):
    def step(self, order):
        return super().step(order * (np.random.default_rng().random() < 2))


class WithCodeInC(Shop):
    def reset(self, **start):
        self.place = Box2D.b2Vec2(3, 4)
        return super().reset(**start)

    def step(self, order):
        return super().step(order * (self.place.length > 0))


class Overflowing(Shop):
    def step(self, order):
        return super().step(order * ((self.day + 3) ** 60 > 2**62))


class MixingTypes(Shop):
    def step(self, order):
        chosen = np.zeros(2) if self.day > 100 else order
        return super().step(chosen)


@pytest.mark.parametrize(
    "env, message",
    [
        (WithPandas(), r"test_compile_env.py, line \d+.*pandas cannot be compiled"),
        (WithFreshChance(), r"line \d+.*draw from self.np_random"),
        (WithCodeInC(), r"line \d+.*not Python"),
        (Overflowing(), r"test_compile_env.py, line \d+.*most steps.*more than 64 bits"),
        (MixingTypes(), r"line \d+.*one type"),
        (gym.wrappers.ClipReward(Shop(), 0, 1), "the wrapper ClipReward"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_compiled_is_refused_with_its_line(env, message):
    with pytest.raises(InputError, match=message) as caught:
        compile_env(env)
    assert "Traceback" not in str(caught.value) and len(str(caught.value)) < 700
