import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_greater, assert_lower_variance, assert_mean, started
from scipy import stats

from vr_agents import UCT, Heuristic, Rollout, compare, select_best
from vr_envs.ftvaf.mortality import default_death_probability

GAME, CONTINUOUS = "VR/FTVAF-v0", "VR/FTVAFContinuous-v0"
IMMORTAL = dict.fromkeys(range(200), 0.0)
CERTAIN = {"mortality": IMMORTAL, "volatility": 0.0}


def test_paying_11_percent_returns_what_it_does_in_the_authors_env():
    returns = np.concatenate(
        [select_best(["pay-11-percent"], started(GAME, seed=s), 1000, seed=s).returns[0] for s in range(40)]
    )
    assert abs(returns.mean() - 2.32) < 3 * np.hypot(0.02, stats.sem(returns))


def test_paying_nothing_until_the_last_year_returns_about_8_8():
    env, returns = gym.make(GAME), []
    for seed in range(3000):
        env.reset(seed=seed)
        returns.append(sum(env.step(0 if year < 19 else 100)[1] for year in range(20)))
    assert_mean(returns, 8.8)


@pytest.mark.parametrize(
    ("age", "published"), [(50, 0.004458), (65, 0.015003), (80, 0.056335), (99, 0.278539)]
)
def test_default_mortality_is_near_the_2003_life_table(age, published):
    assert default_death_probability(age) == pytest.approx(published, rel=0.024)


@pytest.mark.parametrize(
    ("members", "rate", "cohorts"),
    [(100, 0.02, 1), (400, 0.0399, 1), (5000, 0.05, 1), (20_000, 0.05, 1), (800, 0.1, 20), (3, 1.0, 1)],
)
@pytest.mark.slow
def test_deaths_are_poisson_and_growth_is_lognormal(members, rate, cohorts):
    env = gym.make(GAME, members=members, ages=(60, 59 + cohorts), mortality=dict.fromkeys(range(200), rate))
    size, deaths, growth = members // cohorts, [], []
    for seed in range(3000):
        env.reset(seed=seed, options={"position": {"year": 0, "corpus": 1.0, "alive": [size] * cohorts}})
        env.step(20)
        deaths.append(size - env.position["alive"][-1])
        if alive := sum(env.position["alive"]):
            growth.append(math.log(env.position["corpus"] / (0.8 * alive / members)))
    edges = np.unique(np.minimum(stats.poisson(size * rate).ppf(np.linspace(0.05, 0.95, 12)), size - 1))
    expected = np.diff([0, *stats.poisson(size * rate).cdf(edges), 1]) * len(deaths)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, deaths)), expected).pvalue > 1e-3
    assert stats.kstest(growth, stats.norm(0.13, 0.2).cdf).pvalue > 1e-3


def test_cohorts_age():
    env = started(GAME, {"year": 3, "corpus": 1.0, "alive": [100] * 10}, mortality=IMMORTAL | {65: 0.5})
    env.step(0)
    assert [count < 100 for count in env.position["alive"]] == [cohort == 2 for cohort in range(10)]


def test_both_penalties():
    half = {"year": 4, "corpus": 0.4, "alive": [50] * 10}
    left = 0.4 * 0.05 * math.exp(0.15)
    assert started(GAME, half, **CERTAIN).step(95)[1:3] == (pytest.approx(0.38 + left - 5 * 0.5 * 16), True)
    assert started(GAME, half, **CERTAIN).step(94)[1:3] == (pytest.approx(0.376), False)
    assert started(GAME, half | {"year": 19}, **CERTAIN).step(95)[1:3] == (
        pytest.approx(0.38 - 0.03 * left),
        True,
    )


@pytest.mark.parametrize(("aversion", "utility"), [(1.0, 0.05 * math.log(3)), (2.0, 0.05 * (1 - 1 / 3))])
def test_risk_aversion_and_discount(aversion, utility):
    env = started(GAME, {"year": 2, "corpus": 1.0, "alive": [50] * 10}, risk_aversion=aversion, discount=0.9)
    assert env.step(10)[1] == pytest.approx(0.81 * utility)


def test_risk_aversion_makes_paying_early_worthwhile():
    assert Rollout(8000, seed=0).act(started(GAME)) == 0
    assert 4 < Rollout(8000, seed=0).act(started(GAME, risk_aversion=2, discount=0.97)) < 30


def test_a_small_budget_tries_evenly_spaced_payouts_and_the_policys_own():
    plan = Rollout(96, seed=0).plan(started(GAME))
    assert plan.actions[plan.visits > 0].tolist() == [0, 11, 20, 40, 60, 80, 100]
    assert plan.visits.sum() == 96


def test_the_continuous_env_is_the_same_fund():
    discrete, continuous = started(GAME, seed=3), started(CONTINUOUS, seed=3)
    for percent in (0, 25, 50, 100):
        assert continuous.step(np.array([percent / 50 - 1], np.float32))[1:3] == discrete.step(percent)[1:3]
        assert continuous.position == discrete.position
    assert Heuristic("pay-11-percent").act(started(CONTINUOUS)) == np.float32(-0.78)
    with pytest.raises(ValueError, match="Discrete"):
        UCT().act(started(CONTINUOUS))


@pytest.mark.parametrize(
    "technique", [{"crn": "aligned"}, {"antithetic": True}, {"control_variates": "stake"}], ids=str
)
@pytest.mark.slow
def test_each_technique_lowers_variance(technique):
    env = started(GAME, {"year": 14, "corpus": 1.0, "alive": [60] * 10})
    agents = Rollout.plain(202, seed=0, **technique), Rollout.plain(202, seed=1)
    assert_lower_variance(
        *(np.array([np.diff(agent.plan(env).values)[0] for _ in range(1500)]) for agent in agents)
    )


@pytest.mark.slow
def test_the_default_beats_independent_sampling_with_ten_times_its_budget():
    results = compare({"independent": Rollout.plain(1010), "default": Rollout(101)}, GAME, 100)
    assert_greater(results["default"].returns, results["independent"].returns)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"mortality": {age: 0.01 for age in range(60, 90) if age != 73}}, "lacks age 73"),
        ({"mortality": IMMORTAL | {70: 1.5}}, "mortality at age 70"),
        ({"mortality": [0.1] * 100}, "mortality must map"),
        ({"volatility": -1}, "volatility"),
        ({"growth": math.nan}, "growth"),
        ({"ages": (70, 60)}, "ages"),
        ({"members": 0}, "members"),
        ({"discount": 0}, "discount"),
    ],
)
def test_a_bad_setting_is_named(setting, message):
    with pytest.raises(ValueError, match=message):
        gym.make(GAME, **setting)


def test_a_nan_payout_is_refused():
    with pytest.raises(ValueError, match=r"action must be one number.*nan"):
        started(CONTINUOUS).step(np.array([np.nan], np.float32))
