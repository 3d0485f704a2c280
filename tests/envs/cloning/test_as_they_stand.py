"""Global chance, the old API, and other things that strangers' envs do."""

# ruff: noqa: NPY002
import functools
import random
import types

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from vr_agents import UCT, Heuristic, Simulator, evaluate, learn, record
from vr_agents.cli import main
from vr_envs import CloneError, SampleHiddenState, check_cloneable, clone, compile_env

MODULES_OWN = np.random.default_rng(0)
UNIFORMS = {
    "np.random": lambda: np.random.random(),
    "a spare normal": lambda: stats.norm.cdf(np.random.normal()),
    "random": lambda: random.random(),
    "scipy": lambda: stats.uniform.rvs(),
    "torch": lambda: torch.rand(1).item(),
    "a module's own": lambda: MODULES_OWN.random(),
    "made in the step": lambda: np.random.default_rng().random(),
    "a library's": lambda: pd.Series(np.linspace(0, 1, 101)).sample().iloc[0],
}


class Lottery(gym.Env):
    """Action 1 pays 0.01 more, under noise that only shared chance can cancel in a few simulations."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def __init__(self, source="np.random"):
        self.uniform = UNIFORMS.get(source, source)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return 0, {}

    def step(self, action):
        self.day += 1
        return self.day, self.uniform() + 0.01 * action, self.day == 2, False, {}


def begun(env):
    env.reset()
    return env


def streams():
    own = (
        random.getstate(),
        np.random.get_state(),
        torch.get_rng_state().tolist(),
        MODULES_OWN.bit_generator.state,
    )
    return repr(own)


@pytest.mark.parametrize("source", UNIFORMS)
def test_outside_chance_is_shared_fair_and_left_where_it_was(source):
    np.random.seed(0), np.random.normal()
    env, before = begun(Lottery(source)), streams()
    plan, again = (UCT(128, horizon=1, seed=0, antithetic=False).plan(env) for _ in range(2))
    assert streams() == before and plan.values.tolist() == again.values.tolist()
    assert plan.values[1] - plan.values[0] == pytest.approx(0.01)
    returns = Simulator(env, 0, {}, seed=0).copies(range(200)).play_out(lambda observation: 0)
    assert abs(returns.mean() - 1) < 4 * (2 / 12 / 200) ** 0.5 and 0.3 < returns.std() < 0.5
    assert clone(env, 1).step(0) == clone(env, 1).step(0) != clone(env, 2).step(0) and streams() == before


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_real_streams_survive_an_error(error):
    class Failing(Lottery):
        armed = False

        def step(self, action):
            result = super().step(action + np.random.random() + random.random())
            if Failing.armed:
                raise error
            return result

    (agent := UCT(8)).plan(env := begun(Failing()))
    Failing.armed, before = True, streams()
    with pytest.raises(error):
        agent.plan(env)
    assert streams() == before


def test_an_env_with_chance_of_its_own_never_makes_us_touch_a_global_generator(monkeypatch):
    monkeypatch.setattr(np.random, "set_bit_generator", None)
    assert UCT(8).act(begun(gym.make("FrozenLake-v1"))) in range(4)


def test_a_generator_that_cannot_be_served_is_refused_by_its_line():
    def uniform():
        return random.Random().random()

    with pytest.raises(
        CloneError, match=f"test_as_they_stand.py, line {uniform.__code__.co_firstlineno + 1}"
    ):
        UCT(8).plan(begun(Lottery(uniform)))


def test_a_part_that_cannot_be_copied_is_refused_by_its_line_with_advice_that_works():
    class Reading(Lottery):
        def reset(self, **given):
            self.days = (day for day in range(9))
            return super().reset(**given)

    with pytest.raises(
        CloneError, match=rf"line {Reading.reset.__code__.co_firstlineno + 1}\).*SampleHiddenState"
    ):
        UCT(8).plan(begun(Reading()))
    assert UCT(16).act(begun(SampleHiddenState(Reading(), samples=4))) == 1


@pytest.mark.parametrize("settings", [{}, {"average_over": 2}])
def test_an_env_that_seeds_a_global_generator_when_it_is_made_leaves_it_as_it_was(settings):
    class Seeding(Lottery):
        def __init__(self):
            super().__init__()
            np.random.seed(1)

    np.random.seed(2)
    before = streams()
    evaluate(UCT(4), Seeding, 2, **settings)
    assert streams() == before


@pytest.mark.parametrize("source", ["np.random", "random"])
def test_learning_repeats_and_leaves_the_streams(source):
    before, make = streams(), functools.partial(Lottery, source)
    one, other = (learn(make, steps=2000, seed=0) for _ in range(2))
    assert one.predict(0)[0] == 1 and repr(one) == repr(other) and streams() == before


class GlobalStart(Lottery):
    def reset(self, **given):
        self.start = np.random.random()
        return super().reset(**given)

    def step(self, action):
        self.day += 1
        return self.day, self.start + action, self.day == 2, False, {}


@pytest.mark.slow
def test_an_env_whose_reset_alone_draws_from_a_global_generator_compiles():
    plan = UCT(16, on_peeking="allow").plan(begun(compile_env(GlobalStart())))
    assert (plan.path, plan.action) == ("compiled", 1)


def test_planners_and_rules_meet_the_same_real_luck():
    planned, ruled = (evaluate(agent, Lottery, 5).returns for agent in (UCT(16), lambda observation: 1))
    assert planned.tolist() == ruled.tolist() and len(set(planned)) == 5
    assert record(UCT(16), Lottery, 2).actions.tolist() == [1] * 4


class Kiosk:
    """It has the old API, no base class, and spaces of its own."""

    action_space = types.SimpleNamespace(n=3)
    observation_space = types.SimpleNamespace(low=0, high=9, shape=(1,))

    def __init__(self):
        self.rng = np.random.RandomState()

    def reset(self):
        self.day = 0
        return np.zeros(1)

    def step(self, action):
        self.day += 1
        return np.array([self.day]), self.rng.rand() - abs(action - 1), self.day == 3, {}


class SeededKiosk(Kiosk):
    def seed(self, seed=None):
        self.rng = np.random.RandomState(seed)


class LookAlike(Kiosk):
    def reset(self, seed=None, options=None):
        self.rng = np.random.RandomState(seed)
        return super().reset(), {}

    def step(self, action):
        return *super().step(action)[:3], False, {}


class HalfPorted(Kiosk, gym.Env):
    pass


@pytest.mark.parametrize("kind", [Kiosk, SeededKiosk, LookAlike, HalfPorted])
def test_other_apis_are_taken_as_they_stand(kind):
    env = begun(kind())
    assert UCT(32).act(env) == 1 and Heuristic().act(env) in range(3) and env.day == 0
    assert type(clone(env, 0)) is kind and check_cloneable(kind()) != "yes"
    one, other = (evaluate(UCT(32), kind, 4).returns for _ in range(2))
    assert one.tolist() == other.tolist() and len(set(one)) == 4
    assert learn(kind, steps=2000).predict(np.zeros(1))[0] == 1


@pytest.mark.parametrize("name", ["Lottery", "Kiosk"])
def test_check_takes_a_class_by_its_name(name, capsys):
    assert not main(["check", f"{__name__}:{name}"])
    assert ("np.random" in capsys.readouterr().out) == (name == "Lottery")


class Settings(dict):
    def __getattr__(self, name):
        return self[name]


class Forwarding:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def test_awkward_parts_are_copied(tmp_path):
    env = begun(Lottery())
    env.settings, env.proxy, env.rng = Settings(prices=[1]), Forwarding([2]), np.random
    with (tmp_path / "log").open("w") as env.log:
        twin = clone(env, 0)
        twin.settings.prices.append(3), twin.proxy.append(4), twin.log.write("simulated"), twin.log.close()
        env.log.write("real")
    assert (env.settings, env.proxy.inner, twin.settings, twin.proxy.inner) == (
        {"prices": [1]},
        [2],
        {"prices": [1, 3]},
        [2, 4],
    )
    assert (tmp_path / "log").read_text() == "real"
