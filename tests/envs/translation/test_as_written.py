"""Envs that were written without `compile_env` in mind. It holds each step against Python's."""

import dataclasses
import functools
import logging
import math
import random
from random import gauss
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from scipy import stats

from vr_agents import Rollout, Simulator, learn
from vr_envs import InputError, compile_env
from vr_envs.translation.compiled_env import translate
from vr_envs.translation.runtime import quantiles
from vr_envs.translation.runtime.dialects import DIALECTS

pytestmark = pytest.mark.filterwarnings("ignore:These lines were compiled")
RNG = np.random.default_rng(1)


class Short(gym.Env):
    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.level = 0, 1.0
        self.start()
        return 0, {}

    def start(self):
        pass

    def step(self, action):
        self.time += 1
        return self.time, self.play(action), self.time == 6, False, {}


class Generators(Short):
    def __init__(self):
        self.old, self.own, self.draw = np.random.RandomState(0), random.Random(0), np.random.poisson

    def play(self, action):
        deck = [1, 2, 3]
        random.shuffle(deck)
        total = np.random.randint(1, 4) + np.random.randn(2).sum() + self.old.rand() + self.draw(2)  # noqa: NPY002
        total += self.own.randint(0, 3) + gauss(1, 0.1) + RNG.integers(3) + deck[0] * action
        weather = random.choices(["sun", "rain"], weights=[3, 1])[0]
        return total + (weather == "sun") + random.choice([0.5, 1.5]) + sum(self.own.sample(range(9), 2))


class Distributions(Short):
    def __init__(self):
        self.demand, self.delay, self.rate = stats.nbinom(5, 0.4), stats.gamma(2, scale=3), 2.5
        self.size = stats.rv_discrete(values=([1, 4, 9], [0.5, 0.3, 0.2]))

    def play(self, action):
        self.level = stats.norm.rvs(loc=self.level, scale=0.5, random_state=self.np_random)
        drawn = self.demand.rvs(random_state=self.np_random) - self.delay.rvs(size=2).mean() + self.size.rvs()
        safety = stats.norm.ppf(0.95) * self.demand.std() + np.nanquantile(np.arange(5), 0.3, method="lower")
        return drawn + stats.poisson.rvs(self.rate) * action + safety + self.level


class Tables(Short):
    def __init__(self):
        columns = {"sun": np.linspace(0, 1, 9), "wind": np.arange(9), "kind": list("abcabcabc")}
        self.df, self.used = pd.DataFrame(columns, index=range(100, 109)), ["sun", "wind"]
        self.hours = pd.date_range("2020-01-01", periods=9, freq="h")

    def play(self, action):
        df, now = self.df, self.time
        row = df.iloc[now]
        total = (
            row["sun"] * action + row.wind + (row["kind"] == "a") + df.at[100 + now, "sun"] + df.iloc[now, 1]
        )
        total += df["wind"].iloc[now - 1 : now + 2].mean() + df.loc[100 + action : 100 + now + 2, "sun"].sum()
        total += df.iloc[now - 1 : now + 1][self.used].values.sum() + df.wind[100 + action] + len(df)
        return total + df["sun"].to_numpy()[now] / df["sun"].max() + self.hours[now].hour + df.iloc[0]["sun"]


@dataclasses.dataclass(frozen=True)
class Day:
    sold: int
    price: float = 2.0

    @property
    def revenue(self):
        return self.sold * self.price

    def less(self, cost):
        return self.revenue - cost


class Point(NamedTuple):
    x: int
    y: int


class Records(Short):
    def start(self):
        self.day, self.at, self.totals = Day(0), Point(0, 0), {"holding": 0.0, "orders": 0.0}

    def costs(self, action):
        return {"holding": self.level, "orders": action, "note": f"at {self.time}"}

    def play(self, action):
        before = self.day
        self.day = dataclasses.replace(before, sold=int(self.np_random.integers(4)))
        x, y = moved = Point(y=self.at.y + action, x=self.at.x + 1)
        self.at = moved._replace(x=x % 2)
        costs = {"holding": 0, "orders": self.costs(action)["orders"]}
        for _ in range(action):
            costs["holding"] += 0.25
        for name, cost in costs.items():
            self.totals[name] += cost
        return Day(before.sold).less(costs.get("fine", 1)) + self.day.revenue - self.totals["holding"] + y


def scaled(factor, number, offset=0):
    return factor * number + offset


class Part:
    def __init__(self, env):
        self.env = env

    def __call__(self, amount):
        self.env.level += amount
        return self.env.level


class Functions(Short):
    def __init__(self):
        self.demand, self.cost = (
            lambda: self.np_random.poisson(self.level),
            functools.partial(scaled, 2, offset=1),
        )
        self.part, self.ages, self.rules = Part(self), range(1, 4), [math.sqrt, lambda number: number / 2]

    def rest(self):
        return 0.5

    def work(self):
        return self.part(0.25)

    def fibonacci(self, number):
        if number < 2:
            return number
        return self.fibonacci(number - 1) + self.fibonacci(number - 2)

    def play(self, action):
        total = {0: self.rest, 1: self.work, 2: self.demand}[action]() + self.cost(action) + sum(self.ages)
        for rule in self.rules:
            total += rule(self.level)
        with np.errstate(divide="ignore"):
            logging.getLogger(__name__).debug("level %s", self.level)
            np.testing.assert_array_less(0, self.level)
        return total + self.fibonacci(self.time) + sum(getattr(self, name) for name in ("time", "level"))


class Old:
    observation_space, action_space = Short.observation_space, Short.action_space

    def reset(self):
        self.time = 0
        return 0

    def step(self, action):
        self.time += 1
        return self.time, action * np.random.rand(), self.time == 6, {}  # noqa: NPY002


class Reversed(gym.ActionWrapper):
    def action(self, action):
        return 2 - action


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


def wrapped():
    spec = gym.envs.registration.EnvSpec("Functions-v0", Functions, max_episode_steps=4)
    return Doubled(Reversed(gym.make(spec)))


def values(env):
    started = env.reset() if isinstance(env, Old) else env.reset(seed=0)
    planner = Rollout.plain(900, seed=0, on_peeking="allow")
    return planner.plan(env, *([started] if isinstance(env, Old) else started))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.filterwarnings("ignore:These lines were compiled")
@pytest.mark.parametrize("make", [Generators, Distributions, Tables, Records, Functions, Old, wrapped])
def test_both_paths_find_the_same_values_and_global_generators_are_spared(make):
    before = repr((random.getstate(), np.random.get_state(), RNG.bit_generator.state))  # noqa: NPY002
    fast = values(env := compile_env(make()))
    assert before == repr((random.getstate(), np.random.get_state(), RNG.bit_generator.state))  # noqa: NPY002
    slow = values(make())
    assert (fast.path, slow.path) == ("compiled", "python")
    assert np.all(abs(fast.values - slow.values) <= 4 * np.hypot(fast.stderr, slow.stderr) + 1e-9)
    np.testing.assert_array_equal(values(env).values, fast.values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make, best", [(Old, 2), (lambda: Reversed(Generators()), 0)])
def test_they_learn_compiled(make, best):
    assert learn(lambda: compile_env(make()), steps=30_000, seed=0, progress=False).predict(2)[0] == best


@pytest.mark.slow
def test_what_was_worked_out_follows_the_env():
    env = compile_env(Tables())
    before = values(env).values
    env.unwrapped.hours += pd.Timedelta(hours=2)
    np.testing.assert_allclose(values(env).values, before + 12)
    env = compile_env(Distributions())
    before = values(env).values
    env.unwrapped.rate = 12.5
    assert values(env).values[2] > before[2] + 30


ARGUMENTS = {"uniform": (3, 1), "randint": (1, 4), "randrange": (10, 1, -3), "choice": ([1, 5, 6],)}
ARGUMENTS |= {
    "choices": ([1, 5, 6], [1, 2, 7]),
    "sample": ([1, 5, 6], 2),
    "expovariate": (3,),
    "paretovariate": (3,),
}
ARGUMENTS |= {"triangular": (0, 4, 1), "rand": (), "randn": (), "random_sample": ()}


@pytest.mark.parametrize(
    "usual, name",
    [
        (one, name)
        for one in (random.Random(0), np.random.RandomState(0))
        for name, own in DIALECTS[type(one)].items()
        if own
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_each_dialect_draws_as_its_library_does(usual, name):
    given, rng, dialect = ARGUMENTS.get(name, (2, 3)), np.random.default_rng(0), DIALECTS[type(usual)][name]
    drawn = [(np.sum(dialect(rng, *given)), np.sum(getattr(usual, name)(*given))) for _ in range(4000)]
    assert stats.ks_2samp(*zip(*drawn, strict=True)).pvalue > 1e-4


@pytest.mark.parametrize(
    "frozen",
    [stats.poisson(300, loc=2), stats.skellam(3, 2), stats.t(3), stats.beta(0.8, 2), stats.truncnorm(-1, 2)],
)
def test_a_table_draws_as_scipy_does(frozen):
    draw = quantiles.read_call(frozen, [20_000], {})
    ours = draw.dialect(np.random.default_rng(0), *quantiles.table_of(frozen), *draw[2:])
    assert stats.ks_2samp(ours, frozen.rvs(20_000, random_state=1)).pvalue > 1e-4


class Changing(Tables):
    def play(self, action):
        self.df.loc[100, "sun"] = float(action)
        return self.df["sun"].sum()


class Sharing(Short):
    def play(self, action):
        costs = {"fine": 1.0}
        same = costs
        same["fine"] += action
        return costs["fine"]


class StoredThenChanged(Short):
    def start(self):
        self.state = {"x": 0.0}

    def play(self, action):
        self.state = new = {"x": 0.0}
        self.state["x"] += 1000 * (self.np_random.random() < 0.2)
        return new["x"]


@dataclasses.dataclass
class Tally:
    x: float = 0.0


class KeptAsBest(Short):
    def start(self):
        self.now, self.best = Tally(), Tally()

    def play(self, action):
        self.now.x += 100
        if self.np_random.random() < 0.002:
            self.best = self.now
        return self.best.x


class KeepsTheOld(Short):
    def start(self):
        self.state = {"x": 0.0}

    def play(self, action):
        old = self.state
        self.state = {"x": old["x"] + action + 1}
        return self.state["x"] - old["x"]


@pytest.mark.slow
def test_a_variable_keeps_the_record_that_an_attribute_held():
    env = compile_env(KeepsTheOld())
    plan = Rollout.plain(300, horizon=1, seed=0).plan(env, *env.reset(seed=0))
    assert (plan.path, plan.values.tolist()) == ("compiled", [1, 2, 3])


@pytest.mark.slow
def test_a_dict_with_two_names_changes_under_both():
    plan = values(compile_env(StoredThenChanged()))
    assert plan.path == "compiled" and np.all(abs(plan.values - 6 * 200) < 4.5 * plan.stderr)


class Consuming(Short):
    def start(self):
        self.prices = iter([1, 2, 3, 4, 5, 6])

    def play(self, action):
        return next(self.prices)


class Drifting(Short):
    def play(self, action):
        self.level += action
        return stats.poisson.rvs(self.level)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, message",
    [
        (Changing, "may change"),
        (Sharing, "under one name"),
        (KeptAsBest, "second name"),
        (Consuming, "next cannot"),
        (Drifting, "keep its shape"),
    ],
)
def test_what_would_change_its_meaning_is_refused(kind, message):
    with pytest.raises(InputError, match=rf"test_as_written.py, line \d+.*{message}"):
        compile_env(kind())


def test_an_env_too_large_to_check_is_refused_at_once():
    (env := type("Large", (KeepsTheOld,), {})()).table = np.zeros(5 * 2**20)
    with pytest.raises(InputError, match="table take 40 MB"):
        compile_env(env)


class Many(Short):
    def fine(self):
        return stats.t.cdf(self.level, 3)

    def play(self, action):
        self.level += len(f"{action}")
        bonus = self.fine() + 1
        if bonus > 0:
            self.level += np.nanquantile(np.arange(self.time), 0.5, method="lower")
        return bonus * self.level


@pytest.mark.slow
def test_a_refusal_lists_each_obstacle_and_none_of_their_consequences():
    with pytest.raises(InputError) as refusal:
        compile_env(Many())
    head, *listed = str(refusal.value).splitlines()
    assert head == "cannot compile these 3 lines:"
    assert all(word in line for word, line in zip(("scipy", "Text", "nanquantile"), listed, strict=True))


class Watched(Short):
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def seen(self):
        return np.array([self.level, float(2**self.power)])

    def start(self):
        self.power = 0

    def reset(self, **given):
        super().reset(**given)
        return self.seen(), {}

    def step(self, action):
        self.time, self.level = self.time + 1, self.level + action
        self.power = 70 * int(self.level == 12)  # Only Python can then build the observation.
        observation = self.seen()
        reward = self.pay()
        return observation, reward, self.time == 6, False, {}

    def pay(self):
        return self.level


class WatchedEarly(Watched):
    def pay(self):
        self.level -= 0.5
        return self.level


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind, deferred", [(Watched, 1), (WatchedEarly, 0)])
def test_an_observation_is_built_later_only_where_it_comes_out_the_same(kind, deferred):
    assert len(translate(kind()).built.unit.observers) == deferred
    found = []
    for env in (compile_env(kind()), kind()):
        copies = Simulator(env, *env.reset(seed=0), seed=0).copies([0, 1])
        for action in (2, 2, 2, 2, 1):
            copies.step([action, 2])
        (copies := copies[[0, 1]]).step([2, 1])
        found.append(copies.observations)
    np.testing.assert_array_equal(*found)
