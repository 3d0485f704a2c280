import functools
import itertools
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_greater, assert_lower_variance, assert_mean, play_randomly, started, started_aec

from vr_agents import UCT, Rollout, compare, evaluate
from vr_agents.search.tree import MOMENTS, allocate_tree
from vr_agents.search.values.estimates import add_sample, estimate
from vr_envs.pig import solve

PIG = "VR/Pig-v0"
POSITION = {"turn": 6, "score": 25, "turn_total": 12}


def exact_values(turn, score, total, gamma=1.0, steps=60):
    """Both actions' returns when the paper's policy follows, by enumerating the dice."""

    @functools.cache
    def follow(turn, score, total, steps):
        if turn == 10 or steps == 0:
            return 0.0
        roll, stop = both(turn, score, total, steps)
        return 0.8 * roll + 0.2 * stop

    def both(turn, score, total, steps):
        roll = (-score + gamma * follow(turn + 1, 0, 0, steps - 1)) / 36
        roll += gamma * follow(turn + 1, score, 0, steps - 1) * 10 / 36
        roll += (
            gamma
            * sum((5 - abs(g - 8)) * follow(turn, score, total + g, steps - 1) for g in range(4, 13))
            / 36
        )
        return roll, total + gamma * follow(turn + 1, score + total, 0, steps - 1)

    return both(turn, score, total, steps)


def repeated_values(agent, position=POSITION, repeats=1500):
    env = started(PIG, position)
    return np.array([agent.plan(env).values for _ in range(repeats)])


@functools.cache
def values_near_the_end():
    return exact_values(8, 25, 12, steps=26)


SHARING = [("off", 0), *itertools.product(["stream", "state", "aligned"], [0, 2])]


@pytest.mark.parametrize("variate", ["off", "event", "stake"])
@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize(("crn", "depth"), SHARING)
@pytest.mark.slow
def test_every_combination_is_unbiased(crn, depth, antithetic, variate):
    agent = Rollout.plain(
        96, crn=crn, crn_depth=depth, antithetic=antithetic, control_variates=variate, horizon=26, seed=1
    )
    values = repeated_values(agent, POSITION | {"turn": 8})
    for action, expected in enumerate(values_near_the_end()):
        assert_mean(values[:, action], expected)


@pytest.mark.parametrize(
    "technique",
    [
        {"crn": "stream"},
        {"crn": "state"},
        {"crn": "aligned"},
        {"crn": "aligned", "crn_depth": 1},
        {"antithetic": True},
        {"control_variates": "event"},
        {"control_variates": "stake"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_technique_lowers_the_variance_of_the_difference(technique):
    position = POSITION | {"turn_total": 0}  # Here a bust and a stop lead to the same state.
    plain = repeated_values(Rollout.plain(16, seed=0), position, 8000)
    reduced = repeated_values(Rollout.plain(16, seed=1, **technique), position, 8000)
    assert_lower_variance(np.diff(reduced).ravel(), np.diff(plain).ravel())


def test_steps_before_crn_depth_share_nothing():
    values = repeated_values(Rollout.plain(2, crn="aligned", crn_depth=1000, seed=0), repeats=4000)
    centred = values - values.mean(axis=0)
    assert_mean(centred[:, 0] * centred[:, 1], 0.0)


@pytest.mark.parametrize(
    "techniques", [{}, {"antithetic": True}, {"control_variates": "stake", "antithetic": True}]
)
def test_reported_errors_match_the_real_spread(techniques):
    env, agent = started(PIG, POSITION), Rollout.plain(80, seed=0, **techniques)
    plans = [agent.plan(env) for _ in range(3000)]
    values = np.array([plan.values[0] for plan in plans])
    assert_mean((values - values.mean()) ** 2 - [plan.stderr[0] ** 2 for plan in plans], 0.0)


def test_the_coefficient_turns_from_the_constant_to_the_regression_at_50_visits():
    rng = np.random.default_rng(0)
    luck = rng.normal(size=50)
    returns = 1e9 + 3 * luck + rng.normal(size=50)
    moments = np.zeros(1, MOMENTS)[0]
    for total, lucky in zip(returns[:49], luck[:49], strict=True):
        add_sample(moments, total, lucky)
    assert estimate(moments, 6.0) == pytest.approx(returns[:49].mean() + 6 * luck[:49].mean(), abs=1e-5)
    add_sample(moments, returns[49], luck[49])
    assert estimate(moments, 6.0) == pytest.approx(1e9 + np.polyfit(luck, returns - 1e9, 1)[1], abs=1e-5)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.8, 5), (1.0, 1), (0.0, 3)])
def test_discount_and_horizon(gamma, horizon):
    values = repeated_values(Rollout(64, gamma=gamma, horizon=horizon, seed=0))
    for action, expected in enumerate(exact_values(*POSITION.values(), gamma, horizon)):
        assert_mean(values[:, action], expected)


def test_a_time_limit_shortens_the_search():
    env = gym.make(PIG, max_episode_steps=1)
    env.reset(seed=0, options={"position": POSITION})
    assert UCT(64).plan(env).values[1] == 12
    env.step(1)
    with pytest.raises(gym.error.ResetNeeded, match="time limit"):
        UCT(64).act(env)


@pytest.mark.slow
def test_a_tree_one_deep_is_the_rollout_planner():
    env = started(PIG, POSITION)
    expected = Rollout(500, seed=3).plan(env).values
    np.testing.assert_array_equal(UCT(500, max_depth=1, seed=3).plan(env).values, expected)
    np.testing.assert_array_equal(
        UCT(500, expand_after=500, regression=False, seed=3).plan(env).values, expected
    )
    results = compare({"flat": UCT(128, max_depth=1), "deep": UCT(128, regression=False)}, PIG, 600)
    assert_greater(results["deep"].returns, results["flat"].returns)


@pytest.mark.parametrize("make", [UCT, UCT.plain])
@pytest.mark.parametrize("position", [(9, 20, 8), (9, 20, 30), (9, 300, 0), (8, 10, 35)])
def test_search_finds_the_solved_action(make, position):
    env = started(PIG, dict(zip(POSITION, position, strict=True)))
    assert make(30_000, seed=0).act(env) == np.argmax(solve().action_values(*position))


@pytest.mark.slow
def test_plain_uct_scores_what_an_independent_implementation_did():
    result = evaluate(UCT.plain(64, exploration=100), PIG, 3000)
    assert abs(result.mean - 46.5) < 4 * np.hypot(result.stderr, 0.2)


@pytest.mark.slow
def test_the_default_beats_plain_uct_with_four_times_its_budget():
    results = compare({"plain": UCT.plain(64), "default": UCT(16)}, PIG, 1000)
    assert_greater(results["default"].returns, results["plain"].returns)


def test_each_player_maximises_its_own_return():
    # The second player is about to win, so the first must keep rolling; and the other way round.
    for player in (0, 1):
        scores = [80, 98] if player == 0 else [98, 80]
        env = started_aec(PIG, {"player": player, "scores": scores, "turn_total": 12})
        plan = UCT(20_000, seed=0).plan(env)
        assert plan.action == 0
        assert plan.values[1] < -0.6


def test_a_forced_move_is_not_searched():
    env = started_aec(PIG, {"player": 0, "scores": [95, 0], "turn_total": 5})
    for agent in (UCT(64), UCT(5000), UCT(seconds=600)):
        plan = agent.plan(env)
        assert (plan.action, plan.actions.tolist(), plan.visits.tolist()) == (1, [1], [0])


@pytest.mark.parametrize("simulations", [1, 2, 17, 257, 5000])
def test_the_budget_is_spent_exactly(simulations):
    for make in (UCT, UCT.plain, Rollout):
        plan = make(simulations, seed=0).plan(started(PIG))
        assert plan.visits.sum() == simulations
        assert plan.visits[plan.action] > 0
        assert "roll" in str(plan)


def test_a_budget_of_seconds_searches():
    plan = UCT(seconds=0.05, regression=False, seed=0).plan(started(PIG))
    assert plan.visits.min() >= 1
    assert np.ptp(plan.visits) <= 1


def test_an_agent_is_repeatable_small_and_tied_to_no_env():
    env, agent = started(PIG), UCT(5000, seed=5)
    first = agent.plan(env).values
    np.testing.assert_array_equal(first, UCT(5000, seed=5).plan(env).values)
    agent.act(started_aec(PIG))
    stored = pickle.dumps(agent)
    assert len(stored) < 2000
    later = agent.plan(env).values
    np.testing.assert_array_equal(pickle.loads(stored).plan(env).values, later)
    assert not np.array_equal(first, later)


def test_an_agent_with_the_envs_seed_cannot_foresee_the_roll():
    guesses, results = [], []
    for seed in range(600):
        env = started(PIG, {"turn": 9, "score": 0, "turn_total": 50}, seed=seed)
        guesses.append(Rollout.plain(2, rollout_policy="hold-at-20", seed=seed).plan(env).values[0] > 0)
        env.step(0)
        results.append(env.position["turn_total"] > 0)
    assert_mean((np.array(guesses) - 25 / 36) * (np.array(results) - 25 / 36), 0.0)


def test_threads_may_share_an_agent():
    agent, env = UCT(20_000), started(PIG)
    with ThreadPoolExecutor(4) as pool:
        assert {plan.visits.sum() for plan in pool.map(agent.plan, [env] * 12)} == {20_000}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_a_long_search_hears_an_interrupt():
    agent, env = Rollout(10**12), started(PIG)
    agent.prepare(env)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            agent.act(env)
    finally:
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("actions", [2, 101])
def test_a_simulation_reserves_under_a_kilobyte(actions):
    assert sum(array.nbytes for array in allocate_tree(10_000, actions)) < 1000 * 10_000


@pytest.mark.parametrize(
    "setting",
    [
        {"simulations": 0},
        {"simulations": 2.5},
        {"simulations": True},
        {"seconds": 0},
        {"seconds": 1, "simulations": 5},
        {"crn": "yes"},
        {"crn_depth": -1},
        {"crn_depth": 1, "crn": "off"},
        {"antithetic": 1},
        {"control_variates": "luck"},
        {"exploration": float("nan")},
        {"gamma": 1.5},
        {"deference": -1},
        {"deference": 1, "root": "ucb"},
        {"expand_after": 0},
        {"visits_per_action": 0},
        {"max_depth": 0},
        {"seed": -1},
        {"rollout_policy": 3},
        {"sims": 3},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    for make in (UCT, UCT.plain, Rollout):
        with pytest.raises(ValueError, match=next(iter(setting))):
            make(**setting)


def test_what_cannot_be_planned_is_refused():
    env = gym.make(PIG)
    with pytest.raises(gym.error.ResetNeeded, match="not been reset"):
        UCT().act(env)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"simulations=.* memory"):
        UCT(10**13).act(env)
    with pytest.raises(ValueError, match=r"rollout_policy 'best'.*hold-at-20"):
        UCT(rollout_policy="best").act(env)
    with pytest.raises(ValueError, match="env must be"):
        UCT().act(PIG)
    play_randomly(env, 0)
    with pytest.raises(gym.error.ResetNeeded, match="over"):
        UCT().act(env)
