import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_greater, assert_lower_variance, assert_mean, started
from scipy import special, stats
from strangers import Counter, reset

from vr_agents import (
    UCB1,
    AntitheticArmBandit,
    EpsilonGreedy,
    GradientBandit,
    Rollout,
    ThompsonSampling,
    compare,
    evaluate,
    learning_curves,
)
from vr_agents.cli import main
from vr_envs.bandit import arm_means

GAME = "VR/Bandit-v0"


def coordinate(*arguments, **settings):
    return GradientBandit(*arguments, update="coordinate", **settings)


every_learner = pytest.mark.parametrize(
    "make", [GradientBandit, coordinate, AntitheticArmBandit, EpsilonGreedy, UCB1, ThompsonSampling]
)


def test_means_and_rewards_have_their_distributions():
    env = started(GAME, arms=3000, steps=3000, mean=4)
    means = arm_means(env)
    steps = [env.step(7) for _ in range(3000)]
    assert stats.kstest(means, stats.norm(4).cdf).pvalue > 1e-3
    assert stats.kstest([step[1] for step in steps], stats.norm(means[7]).cdf).pvalue > 1e-3
    assert (steps[0][4]["regret"], steps[0][4]["optimal"], steps[-1][2]) == (
        means.max() - means[7],
        False,
        True,
    )
    assert stats.kstest(arm_means(started(GAME, arms=3000, kind="bernoulli")), "uniform").pvalue > 1e-3
    assert arm_means(started(GAME, arms=20, kind="one-real-competitor")).tolist() == [0.5, 0.495] + [0.4] * 18
    env = started(GAME, means=[0.1, 0.8], kind="bernoulli")
    assert env.step(1)[4]["optimal"] is True
    assert_mean([env.step(1)[1] for _ in range(999)], 0.8)


def test_a_planner_identifies_the_best_arm():
    env = started(GAME, steps=50)
    assert Rollout(10, seed=0).act(env) == arm_means(env).argmax()


def test_the_textbook_update_by_hand():
    learner, preferences = GradientBandit(0.5, arms=3), np.zeros(3)
    for arm, reward, baseline in [(0, 2.0, 2.0), (1, 6.0, 2.0), (2, 1.0, 4.0)]:
        learner.observe(arm, reward)
        preferences += 0.5 * (reward - baseline) * (np.eye(3)[arm] - special.softmax(preferences))
    np.testing.assert_allclose(learner.preferences, preferences)
    np.testing.assert_allclose(learner.probabilities, special.softmax(preferences))


PREFERENCES = np.array([0.3, 1.0, -0.5, 0.8, 0.0, -1.0, 0.5, -0.2])
MEANS = 2 + 2 * PREFERENCES  # The policy has begun to learn, so its order is that of the means.
POLICY = special.softmax(PREFERENCES)
EXACT = POLICY * (MEANS - POLICY @ MEANS)


def gradients(make, count=8000, **settings):
    """Single updates from a fixed policy, with exact rewards: the arm updated, and the step taken."""
    learner, rows = make(1.0, initial_preferences=PREFERENCES, seed=0, **settings), []
    for _ in range(count):
        learner.reset()
        for _ in range(3):
            arm = learner.act()
            learner.observe(arm, MEANS[arm])
        rows.append(learner.preferences - PREFERENCES)
    targets = np.abs(rows).argmax(axis=1)
    return targets, np.sum(rows, axis=1)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (AntitheticArmBandit, {"m": 2}),
        (AntitheticArmBandit, {"m": 7}),
        (AntitheticArmBandit, {"antithetic": False}),
        (coordinate, {"baseline": False}),
    ],
)
def test_gradients_are_unbiased(make, settings):
    targets, steps = gradients(make, **settings)
    for arm in range(8):
        assert_mean(steps[targets == arm], EXACT[arm])


def test_antithetic_arms_beat_plain_and_stratified_sampling():
    def errors(make, **settings):
        targets, steps = gradients(make, **settings)
        return steps - EXACT[targets]

    paired = errors(AntitheticArmBandit, m=2)
    assert_lower_variance(paired, errors(coordinate, baseline=False))
    assert_lower_variance(paired, errors(AntitheticArmBandit, m=2, antithetic=False))


def test_a_constant_added_to_rewards_cancels_in_the_antithetic_arm_bandit():
    low, high = (
        evaluate(AntitheticArmBandit(), GAME, 5, env_kwargs={"mean": mean, "steps": 90}).returns
        for mean in (0, 4)
    )
    np.testing.assert_allclose(high - low, 360)


def test_the_baseline_helps_when_rewards_are_offset():
    results = compare(
        {"with": GradientBandit(), "without": GradientBandit(baseline=False)},
        GAME,
        100,
        env_kwargs={"mean": 4},
    )
    assert_greater(results["with"].returns, results["without"].returns)


@every_learner
def test_compiled_runs_equal_stepping_and_learn(make):
    def wrapped():
        return gym.Wrapper(gym.make(GAME, steps=200))

    compiled = evaluate(make(), GAME, 4, env_kwargs={"steps": 200}).returns
    np.testing.assert_allclose(compiled, evaluate(make(), wrapped, 4).returns)
    curves = learning_curves({"one": make()}, GAME, 40, points=4, env_kwargs={"steps": 4000})
    regret = curves.per_pull("one", "regret")
    assert_greater(regret[:, 0], regret[:, -1])
    assert curves.steps.tolist() == [1000, 2000, 3000, 4000]


@every_learner
def test_a_strangers_env_and_no_env(make):
    env, learner = reset(Counter(gym.spaces.Discrete(3, start=5))), make(seed=0)
    for _ in range(3000):
        learner.observe(arm := learner.act(env), env.step(arm)[1] - 6)
    alone = make(arms=3, seed=0)
    for _ in range(3000):
        alone.observe(other := alone.act(), other - 1.0)
    alone = pickle.loads(pickle.dumps(alone))
    assert learner.act(env) - 5 == alone.act() == 2


def test_a_new_episode_starts_afresh():
    env, learner = started(GAME), GradientBandit(seed=0)
    for _ in range(20):
        learner.observe(arm := learner.act(env), env.step(arm)[1])
    assert learner.preferences.any()
    env.reset()
    learner.act(env)
    assert not learner.preferences.any()


@every_learner
@pytest.mark.parametrize(
    "task", [{"arms": 2}, {"arms": 10_000, "steps": 300}, {"mean": 1e6}, {"means": [1e6, -1e6, 0]}], ids=str
)
def test_extremes_give_no_nan(make, task):
    for learner in [make(), *([make(baseline=False)] if make in (GradientBandit, coordinate) else [])]:
        assert np.isfinite(learner.play_episode(started(GAME, **task), 1).tolist()).all()
        assert np.sum(getattr(learner, "probabilities", 1)) == pytest.approx(1)


@pytest.mark.parametrize("make", [GradientBandit, coordinate, AntitheticArmBandit])
def test_a_collapsed_policy_stays_sound(make):
    learner = make(initial_preferences=[0, 1e5, 0], seed=0)
    learner.play_episode(started(GAME, arms=3), 1)
    assert learner.probabilities[1] == 1


@every_learner
def test_bad_feedback_changes_nothing(make):
    learner = make(arms=4, seed=0)
    arm = learner.act()
    before = pickle.dumps(learner)
    for feedback, name in [
        ((arm, np.nan), "reward"),
        ((arm, "1"), "reward"),
        ((4, 1.0), "action"),
        ((-1, 1.0), "action"),
    ]:
        with pytest.raises(ValueError, match=name):
            learner.observe(*feedback)
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: AntitheticArmBandit(m=0), "m must be"),
        (lambda: AntitheticArmBandit(m=4, arms=4), "m must be"),
        (lambda: AntitheticArmBandit(m=10).act(started(GAME)), "m must be a whole number from 1 to 9"),
        (lambda: AntitheticArmBandit(arms=3).observe(0, 1.0), "last chose"),
        (lambda: GradientBandit().act(), "arms="),
        (lambda: GradientBandit(-1), "learning_rate"),
        (lambda: UCB1(arms=3).act(started(GAME)), "arms is 3"),
        (lambda: UCB1().act(reset(gym.make("Pendulum-v1"))), "Discrete"),
        (lambda: learning_curves({"a": UCB1()}, "VR/Pig-v0"), "Bandit"),
        (lambda: gym.make(GAME, arms=1), "arms"),
        (lambda: gym.make(GAME, kind="poisson"), "kind"),
        (lambda: gym.make(GAME, means=[0, 2], kind="bernoulli"), "means"),
        (lambda: gym.make(GAME, means=[0, 2], arms=3), "means"),
    ],
)
def test_bad_input_gets_a_clear_error(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_the_command_draws_learning_curves(tmp_path, capsys):
    assert main(["compare", GAME, "--episodes", "5", "--workers", "1", "--out", str(tmp_path)]) == 0
    assert "thompson" in capsys.readouterr().out
    assert (tmp_path / "learning.png").stat().st_size > 10_000
