# ruff: noqa: NPY002
import copy
import pickle
import random

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import simpy
import torch
from numpy.random import poisson
from scipy import signal, stats
from secrets_with_beliefs import KINDS, Demand, Hand, Level, LevelPlusNoise, Secretive, leak, played

from vr_agents import UCT, Heuristic, compare, evaluate, learn, tournament
from vr_agents.cli import main
from vr_envs import (
    CloneError,
    InputError,
    PeekingWarning,
    Replayable,
    SampleHiddenState,
    check_cloneable,
    clone,
    compile_env,
)

MODULES_OWN = np.random.default_rng(0)
DRAWS = {
    "np_random": lambda env, seed: env.np_random.poisson(5, 40),
    "np.random": lambda env, seed: np.random.poisson(5, 40),
    "seeded np.random": lambda env, seed: np.random.seed(seed) or np.random.poisson(5, 40),
    "with no seed": lambda env, seed: np.random.default_rng().poisson(5, 40),
    "imported": lambda env, seed: poisson(5, 40),
    "default_rng": lambda env, seed: np.random.default_rng(seed).poisson(5, 40),
    "Generator": lambda env, seed: np.random.Generator(np.random.Philox(seed)).poisson(5, 40),
    "RandomState": lambda env, seed: np.random.RandomState(seed).poisson(5, 40),
    "spawned": lambda env, seed: env.np_random.spawn(1)[0].poisson(5, 40),
    "module's own": lambda env, seed: MODULES_OWN.poisson(5, 40),
    "scipy": lambda env, seed: stats.poisson.rvs(5, size=40),
    "scipy, seeded": lambda env, seed: stats.poisson.rvs(5, size=40, random_state=env.np_random),
    "random": lambda env, seed: [random.randint(0, 10) for _ in range(40)],
    "Random": lambda env, seed: random.Random(seed).choices(range(11), k=40),
    "torch": lambda env, seed: torch.randint(11, (40,)).tolist(),
    "torch's own": lambda env, seed: torch.randint(
        11, (40,), generator=torch.Generator().manual_seed(seed)
    ).tolist(),
}


def drawing_by(how):
    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.shown, self.demand = [], self.how(self, seed)
        return np.zeros(1), {}

    env = type("Drawing", (Demand,), {"reset": reset})()
    env.how = DRAWS[how]
    return env


def streams():
    return repr(
        (
            random.getstate(),
            np.random.get_state(),
            torch.get_rng_state().tolist(),
            MODULES_OWN.bit_generator.state,
        )
    )


def seed_all():
    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    MODULES_OWN.bit_generator.state = np.random.PCG64(0).state


@pytest.mark.slow
@pytest.mark.parametrize("every_turn", [False, True])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not LevelPlusNoise])
def test_samples_follow_the_exact_belief(kind, every_turn):
    slope, error, spread = leak(kind, 16, every_turn)
    assert abs(slope) < 4 * error + 0.05 < 0.75 and 0.55 < spread < 1.3


def test_the_measure_of_a_leak_is_1_for_plain_clones():
    assert leak(Demand, 4, wrap=lambda env: env)[::2] == pytest.approx((1, 0))


@pytest.mark.parametrize("how", DRAWS)
def test_every_kind_of_generator_is_sampled_and_left_alone(how):
    seed_all()
    bare = played(drawing_by(how), 3)
    seed_all()
    env, before = played(SampleHiddenState(drawing_by(how), samples=16), 3), streams()
    twins = [clone(env, rng).unwrapped for rng in range(16)]
    assert streams() == before and (how == "with no seed" or list(env.unwrapped.demand) == list(bare.demand))
    bare = env.unwrapped
    assert all(list(twin.demand[:6]) == bare.shown for twin in twins)
    assert np.mean([np.equal(twin.demand[6:], bare.demand[6:]) for twin in twins]) < 0.25


class ByALibrary(Secretive):
    def draw(self):
        self.next = self.sampled()

    def sampled(self):
        return int(pd.Series(range(1000)).sample().iloc[0])

    def show(self):
        shown, self.next = self.next, self.sampled()
        return shown


@pytest.mark.parametrize("alone", [True, False])
def test_chance_that_a_library_draws_is_sampled_a_step_at_a_time(alone, monkeypatch):
    monkeypatch.setattr("vr_envs.cloning.belief.wrapper.is_alone", lambda: alone)
    env = played(SampleHiddenState(ByALibrary(), samples=8), 0)
    twins = [clone(env, rng).unwrapped for rng in range(8)]
    assert all(twin.shown == env.unwrapped.shown for twin in twins) and len({twin.next for twin in twins}) > 2


def test_a_secret_that_cannot_be_shaken_is_reported_with_its_lines():
    plan = UCT(8).plan(played(SampleHiddenState(LevelPlusNoise(), samples=16), 0))
    assert plan.peeking == "possible" and "secrets_with_beliefs.py, line" in plan.peeking_note
    assert UCT(8).plan(played(SampleHiddenState(Level(), samples=16), 0)).peeking == "no"


def test_an_env_that_seeds_numpys_global_generator_can_be_checked():
    assert (
        UCT(8).plan(played(SampleHiddenState(drawing_by("seeded np.random"), samples=8), 0)).peeking == "no"
    )


def test_a_secret_that_shows_late_is_reported_when_it_does():
    class Late(LevelPlusNoise):
        def show(self):
            return super().show() if len(self.shown) > 4 else 0.0

    (env := SampleHiddenState(Late(), samples=8)).reset(seed=0)
    agent = UCT(8)
    assert [env.step(0) and agent.plan(env).peeking for _ in range(7)] == ["no"] * 5 + ["possible"] * 2


def test_a_shoe_that_outlasts_an_episode_is_reported():
    class Shoe(Secretive):
        cards = ()

        def draw(self):
            if len(self.cards) < 20:
                self.cards = self.np_random.permutation(200).tolist()

        def show(self):
            return self.cards.pop()

    plan = UCT(8, on_peeking="allow").plan(played(SampleHiddenState(Shoe(), samples=8), 0))
    assert plan.peeking != "no" and "those before it" in plan.peeking_note


@pytest.mark.slow
def test_a_word_that_few_others_fit_is_forgotten():
    class Word(Secretive):
        """Each step shows a digit, and one digit is left."""

        steps = 3

        def draw(self):
            self.word = int(self.np_random.integers(6**4))

        def show(self):
            return self.word // 6 ** len(self.shown) % 6

    envs = [played(SampleHiddenState(Word()), seed) for seed in range(24)]
    shares = [
        np.mean([clone(env, rng).unwrapped.word == env.unwrapped.word for rng in range(32)]) for env in envs
    ]
    assert abs(np.mean(shares) - 1 / 6) < 4 * (5 / 36 / len(envs)) ** 0.5


def test_a_rivals_unseen_move_of_any_kind_is_drawn_again():
    class Sealed(Hand):
        def action_space(self, agent):
            return gym.spaces.MultiDiscrete([2, 3])

        def observe(self, agent):
            return np.zeros(24, np.int8)

        def step(self, bid):
            self.bid, self.agent_selection = tuple(bid), "other"

    (env := SampleHiddenState(Sealed())).reset(seed=0)
    env.step(np.array([1, 2]))
    assert len({clone(env, rng).unwrapped.bid for rng in range(256)}) == 6


def test_the_real_episode_and_the_samples_survive_copies_and_pickles():
    env = played(SampleHiddenState(Demand(), samples=8), 0)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert twin.step(0)[1:] == copy.deepcopy(env).step(0)[1:]
        assert len({tuple(clone(twin, rng).unwrapped.demand) for rng in range(20)}) > 3
    shipped = pickle.loads(pickle.dumps(clone(env, 0)))
    assert len({tuple(clone(shipped, rng).unwrapped.demand) for rng in range(20)}) > 3
    assert len(env.unwrapped.shown) == 6


def test_a_stepped_clone_says_that_its_own_clones_keep_its_secret():
    (twin := clone(played(SampleHiddenState(Demand(), samples=8), 0), 0)).step(0)
    assert "has been stepped" in UCT(8).plan(twin).peeking_note


def test_an_attribute_that_is_set_from_outside_reaches_the_clones():
    env = played(SampleHiddenState(Demand(), samples=8), 0)
    clone(env, 0)
    env.unwrapped.steps = 50
    env.step(0)
    assert clone(env, 0).unwrapped.steps == 50


def test_an_env_that_does_not_repeat_is_refused():
    env = type("Clocked", (Demand,), {"show": lambda self: random.SystemRandom().random()})()
    with pytest.raises(CloneError, match="played otherwise"):
        clone(played(SampleHiddenState(env), 0), 0)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"series": ["prices"]}, "series must give"),
        ({"period": 24}, "needs series="),
        ({"samples": 0}, "samples"),
        ({"series": {"price": "hour"}}, "series names 'price'"),
        ({"series": {"prices": "minute"}}, "whole number"),
        ({"series": {"prices": lambda env: -1}}, "index -1"),
        ({"series": {"prices": "hour"}, "period": 1000}, "more data"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        (env := SampleHiddenState(Market(), **arguments)).reset(seed=0)
        clone(env, 0)


def test_it_is_a_pettingzoo_env():
    env = SampleHiddenState(Hand(), samples=4)
    env.reset(seed=0)
    hand = list(env.unwrapped.hands["one"])
    assert env.last()[0]["action_mask"].nonzero()[0].tolist() == sorted(hand)
    twins = [clone(env, rng).unwrapped for rng in range(8)]
    assert all(sorted(twin.hands["one"]) == sorted(hand) for twin in twins)


class Guess(gym.Env):
    """A planner that peeks scores 1, and an honest one a half."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        return 0, {}

    def step(self, action):
        return 0, float(action == self.side), True, False, {}


def test_evaluate_puts_it_on_for_those_who_would_peek_and_says_so():
    agents = {"honest": UCT(8), "allowed": UCT(8, on_peeking="allow"), "random": Heuristic()}
    with pytest.warns(UserWarning, match="played with vr_envs.SampleHiddenState") as caught:
        results = compare(agents, Guess, 40)
    assert not any(one.category is PeekingWarning for one in caught)
    assert abs(results["honest"].mean - 0.5) < 4 * 0.5 / 40**0.5 and results["allowed"].mean == 1
    assert [(one.peeking, bool(one.notes)) for one in results.values()] == [
        ("no", True),
        ("yes", False),
        ("no", False),
    ]
    with pytest.raises(InputError, match=r"Add env = vr_envs.SampleHiddenState\(env\)"):
        evaluate(UCT(8, on_peeking="raise"), Guess, 2)


def test_a_run_that_began_before_goes_on_peeking(tmp_path):
    with pytest.warns(UserWarning, match="played with"):
        evaluate(UCT(8), Guess, 10, out=tmp_path)
    (tmp_path / "episodes.csv").unlink()
    (run := tmp_path / "run.json").write_text(run.read_text().replace("samples_hidden_state", "unknown"))
    with pytest.warns(PeekingWarning):
        assert evaluate(UCT(8), Guess, 10, out=tmp_path).mean == 1


@pytest.mark.slow
def test_workers_and_tournaments_sample_too():
    with pytest.warns(UserWarning, match="played with"):
        alone, shared = (evaluate(UCT(8), Guess, 16, workers=count).returns for count in (1, 2))
        table = tournament({"random": Heuristic(), "planner": UCT(8)}, Hand, 4)
    assert alone.tolist() == shared.tolist() and "SampleHiddenState" in str(table)
    (env := SampleHiddenState(Guess())).reset(seed=0)
    assert UCT(256, workers=2, seed=0).plan(env).values == pytest.approx([0.5, 0.5], abs=0.3)


@pytest.mark.slow
def test_it_passes_the_check_and_learn_takes_it():
    assert check_cloneable(SampleHiddenState(Guess(), samples=16)) == "no"
    assert learn(lambda: SampleHiddenState(Demand()), steps=3000).predict(np.ones(1))[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda env: SampleHiddenState(compile_env(env)), lambda env: compile_env(SampleHiddenState(env))]
)
def test_a_compiled_env_simulates_from_the_samples(wrap):
    (env := wrap(Guess())).reset(seed=0)
    plan = UCT(256, seed=0).plan(env)
    assert (plan.path, plan.peeking) == ("compiled", "no") and plan.values == pytest.approx(
        [0.5, 0.5], abs=0.3
    )


class Clinic(gym.Env):
    """It pays for a guess that a patient comes in the next step, whose chance is always 1 - 1/e."""

    observation_space, action_space = gym.spaces.Discrete(99), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock, self.arrived = simpy.Environment(), 0
        self.clock.process(self.arrivals(self.np_random))
        self.clock.run(0.5)
        return self.arrived, {}

    def arrivals(self, rng):
        while True:
            yield self.clock.timeout(rng.exponential())
            self.arrived += 1

    def step(self, action):
        before = self.arrived
        self.clock.run(self.clock.now + 1)
        return self.arrived, float(action * (self.arrived > before)), self.clock.now > 4, False, {}


@pytest.mark.parametrize("inner", [Clinic, lambda: Replayable(Clinic())])
def test_simpys_scheduled_events_are_drawn_again(inner):
    env, values = SampleHiddenState(inner()), []
    for seed in range(8):
        env.reset(seed=seed), env.step(0)
        values.append((plan := UCT.plain(64, horizon=1, root="equal", seed=seed).plan(env)).values[1])
    assert plan.peeking == "no" and min(values) > 0.03 and max(values) < 0.99  # Peeking gives 0 or 1.
    assert abs(np.mean(values) - (1 - 1 / np.e)) < 4 * stats.sem(values) < 0.4


PRICES = np.tile([0.0, 3, 6, 3], 500) + signal.lfilter(
    [1], [1, -0.7], np.random.default_rng(0).normal(size=2000)
)


class Market(gym.Env):
    observation_space, action_space = gym.spaces.Box(-99, 99, (1,), np.float64), gym.spaces.Discrete(2)

    def __init__(self, kind=np.array):
        self.prices = kind(PRICES)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour = int(self.np_random.integers(10, 1900))
        return np.array([self.prices[self.hour]]), {}

    def step(self, action):
        self.hour += 1
        return (
            np.array([self.prices[self.hour]]),
            action * self.prices[self.hour],
            self.hour % 8 == 0,
            False,
            {},
        )


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_a_series_goes_on_as_its_law_says_and_not_as_it_was_recorded(kind):
    env, rows = SampleHiddenState(Market(kind), series={"prices": "hour"}, period=4, samples=24), []
    for seed in range(20):
        env.reset(seed=seed)
        hour, shape = env.unwrapped.hour, np.tile([0.0, 3, 6, 3], 500)
        futures = np.array([clone(env, rng).unwrapped.prices for rng in range(24)])
        assert (futures[:, : hour + 1] == PRICES[: hour + 1]).all()
        for ahead in (1, 3, 40):
            expected = shape[hour + ahead] + 0.7**ahead * (PRICES[hour] - shape[hour])
            rows.append([PRICES[hour + ahead] - expected, futures[:, hour + ahead].mean() - expected])
    truth, sampled = np.array(rows).T
    assert abs((fit := stats.linregress(truth, sampled)).slope) < 4 * fit.stderr < 0.3 and sampled.std() < 0.6


def test_check_names_a_series_and_the_verdict_waits_for_it(capsys):
    main(["check", f"{__name__}:Market"])
    assert "'prices' looks like recorded data" in " ".join(capsys.readouterr().out.split())
    for series, verdict in (
        ({}, "possible"),
        ({"prices": lambda env: env.hour + 1}, "possible"),
        ({"prices": "hour"}, "no"),
    ):
        (env := SampleHiddenState(Market(), series, samples=8)).reset(seed=0)
        assert UCT(8).plan(env).peeking == verdict
