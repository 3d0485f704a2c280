import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import assert_greater, assert_lower_variance, assert_mean, started
from scipy import integrate, stats
from strangers import Counter, reset

from vr_agents import KRUCT, Heuristic, PartMCTS, evaluate, partition_search
from vr_agents.cli import main
from vr_agents.continuous.allocation import apportion, ocba_shares
from vr_agents.continuous.gaussian_process import NUGGET, GaussianProcess
from vr_envs import check_cloneable
from vr_envs.functions import himmelblau, sinusoid

MINIMA = [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]


def test_the_process_agrees_with_the_kriging_equations_also_after_updates():
    rng = np.random.default_rng(0)
    points, new, theta = rng.random((12, 2)), rng.random((5, 2)), np.array([3.0, 9.0])
    values = 100 + np.sin(5 * points[:, 0]) + points[:, 1]
    model = GaussianProcess(points[:6], values[:6], theta)
    for point, value in zip(points[6:], values[6:], strict=True):
        model.add(point, value)

    def correlation(a, b):
        return np.array([[np.exp(-theta @ (x - y) ** 2) for y in b] for x in a])

    # The bordered system of ordinary kriging, which shares no algebra with the code.
    matrix, ones = correlation(points, points) + NUGGET * np.eye(12), np.ones(12)
    right = np.vstack([correlation(points, new), np.ones(5)])
    weights = np.linalg.solve(np.block([[matrix, ones[:, None]], [ones, 0]]), right)
    centred = values - np.linalg.solve(matrix, values).sum() / np.linalg.solve(matrix, ones).sum()
    variances = centred @ np.linalg.solve(matrix, centred) / 12 * (1 - (weights * right).sum(axis=0))
    means, deviations = model.predict(new)
    np.testing.assert_allclose(means, values @ weights[:12], rtol=1e-9)
    np.testing.assert_allclose(deviations**2, variances, rtol=1e-5)

    best = means[0] + deviations[0] / 2
    gain = integrate.quad(
        lambda y: (y - best) * stats.norm(means[0], deviations[0]).pdf(y), best, best + 10 * deviations[0]
    )
    assert model.expected_improvement(new, best)[0] == pytest.approx(gain[0])


def test_length_scales_are_fitted_for_each_dimension():
    points = np.random.default_rng(0).random((30, 2))
    theta = GaussianProcess.fit(points, np.sin(9 * points[:, 0]) + 0.1 * points[:, 1]).theta
    assert theta[0] >= 3 * theta[1]


def test_ocba_shares_by_hand():
    # (2/1)² : (3/2)² for the two rivals, and 1 * sqrt(4²/2² + 2.25²/3²) for the best.
    weights = np.array([4, np.hypot(2, 0.75), 2.25])
    np.testing.assert_allclose(
        ocba_shares(np.array([9.0, 10, 8]), np.array([2.0, 1, 3])), weights / weights.sum()
    )
    for means, deviations in (
        ([1, 1, 1], [0, 0, 0]),
        ([1, 1, 0], [1, 0, 0]),
        ([5], [1]),
        ([1e9, 1e9 + 1], [0, 0]),
    ):
        assert apportion(ocba_shares(np.array(means, float), np.array(deviations, float)), 7).sum() == 7


def test_one_run_reports_all_four_optima_and_tiles_the_box(tmp_path):
    plan = PartMCTS(900, round_budget=100, initial_samples=10, seed=0).plan(started("VR/Himmelblau-v0"))
    distances = np.linalg.norm(plan.search.promising[:, None] - np.array(MINIMA), axis=2)
    assert distances.shape == (4, 4)
    assert distances.min(axis=0).max() < 0.1
    assert sorted(plan.promising.ravel()) == pytest.approx(sorted(x for x, _ in MINIMA), abs=0.1)
    assert sum(np.prod(region.high - region.low) for region in plan.regions) == pytest.approx(144)
    assert {"dominated", "remaining"} <= {region.status for region in plan.regions}
    assert plan.visits.sum() <= 900
    plan.plot(tmp_path / "plan.png")
    assert (tmp_path / "plan.png").stat().st_size > 10_000


@pytest.mark.parametrize("fortified", [True, False])
@pytest.mark.parametrize(
    ("env_id", "best", "gap"), [("VR/Himmelblau-v0", 0, 0.0191), ("VR/Sinusoid-v0", 3.5, 0.002)]
)
@pytest.mark.slow
def test_both_planners_close_the_gap(env_id, best, gap, fortified):
    assert best - evaluate(PartMCTS(fortified=fortified), env_id, 2).mean < gap
    assert best - evaluate(KRUCT(fortified=fortified), env_id, 2).mean < 10 * gap


def test_fortifying_never_loses_what_an_earlier_stage_found():
    for seed in range(8):
        env, agent = started("VR/Himmelblau-v0"), PartMCTS(12, seed=seed)
        first = agent.plan(env)
        env.step(first.action)
        assert env.step(agent.act(env))[1] >= first.search.value - 1e-4


@pytest.mark.parametrize(
    ("function", "bounds", "best"),
    [
        (lambda x: 7.0, [(0, 1)] * 2, 7),
        (lambda x: 1e9 - (x[0] - 0.3) ** 2, [(0, 1)], 1e9),
        (lambda x: x[0], [(2, 5)], 5),  # Its best point repeats, at the edge.
        (lambda x: -abs(x[0] - x[1]), [(1, 1), (0, 2)], 0),
        (lambda x: float(x[0] > 0.9), [(0, 1)], 1),
        (lambda x: -np.sum((x - 0.2) ** 2), [(-1, 1)] * 5, 0),
    ],
)
@pytest.mark.filterwarnings("error")
def test_awkward_objectives(function, bounds, best):
    calls = []
    found = partition_search(lambda x: calls.append(x) or function(x), bounds, 300, seed=0)
    assert found.value == function(found.x) == pytest.approx(best, abs=0.005, rel=0)
    assert len(calls) == len(found.values) <= 300


def test_a_search_stops_once_every_region_is_classified():
    found = partition_search(lambda x: -abs(x[0] - 0.3), [(0, 1)], 5000, smallest_side=0.2, seed=0)
    assert len(found.values) < 1000
    assert {region.status for region in found.regions} == {"dominated", "unbranchable"}


class Aim(gym.Env):
    """One noisy shot. The mean reward is highest, at -0.5, for the action [[1, -2], [0, 0]]."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Box(-3, 3, (2, 2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        assert action in self.action_space
        miss = action[0] - [1, -2] + self.np_random.normal(0, 0.5, 2)
        return 0, -miss @ miss + 10 * self.np_random.normal(), True, False, {}


@pytest.mark.slow
def test_shared_scenarios_make_a_noisy_env_smooth():
    env = reset(Aim())
    plan = PartMCTS(2000, seed=0).plan(env)
    assert plan.visits[0] > 20
    np.testing.assert_allclose(plan.action[0], [1, -2], atol=0.5)

    def errors(plan):
        return plan.values + 0.5 + ((plan.actions[:, 0] - [1, -2]) ** 2).sum(axis=1)

    # The first two candidates are chosen blind. Shared luck cancels between them, and biases neither.
    runs = np.array([errors(KRUCT(12, scenarios=1, seed=seed).plan(env))[:2] for seed in range(300)])
    assert_mean(runs[:, 0], 0.0)
    assert_lower_variance(runs[:, 0] - runs[:, 1], runs[:, 0] - np.roll(runs[:, 1], 1))


def test_it_improves_on_the_funds_rollout_policy():
    settings = {"risk_aversion": 2, "discount": 0.97, "years": 8}
    planned, fixed = (
        evaluate(agent, "VR/FTVAFContinuous-v0", 12, env_kwargs=settings).returns
        for agent in (PartMCTS(200), Heuristic("pay-11-percent"))
    )
    assert_greater(planned, fixed)


@pytest.mark.slow
def test_it_swings_the_pendulum_up():
    env, agent = reset(gym.make("Pendulum-v1")), PartMCTS(48, seed=0)
    env.unwrapped.state = np.array([np.pi, 0.0])
    rewards = [env.step(agent.act(env))[1] for _ in range(120)]
    assert np.mean(rewards[-20:]) > -0.5


@pytest.mark.parametrize("kind", [PartMCTS, KRUCT])
def test_agents_are_repeatable_picklable_and_take_small_or_timed_budgets(kind):
    env = started("VR/Function-v0", function=lambda x: x @ x, bounds=[(1, 2), (-50, 9), (0, 4)])
    agent = kind(40, seed=1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(agent)).plan(env).values, agent.plan(env).values)
    assert all(one.act(env) in env.action_space for one in (kind(1), kind(seconds=0.05)))


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env_id", ["VR/Himmelblau-v0", "VR/Sinusoid-v0", "VR/Function-v0"])
def test_the_envs_conform(env_id):
    check_env(gym.make(env_id))
    check_cloneable(gym.make(env_id))


def test_the_envs_pay_minus_the_function():
    assert [himmelblau(x) for x in MINIMA] == pytest.approx([0] * 4, abs=1e-9)
    assert sinusoid((90, 90)) == pytest.approx(-3.5)
    env = started("VR/Himmelblau-v0")
    assert [env.step([1.0])[1:3] for _ in range(2)] == [(0, False), (-106, True)]
    env = started("VR/Function-v0", {"coordinates": [2]}, function=sum, bounds=[(1, 3), (0, 100)])
    assert env.step([0.5])[1] == -77
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.5])


def test_the_command_compares_continuous_planners(tmp_path, capsys):
    options = ["--simulations", "20", "--episodes", "2", "--workers", "1", "--out", str(tmp_path)]
    assert main(["compare", "VR/Himmelblau-v0", *options]) == 0
    assert "kr-uct" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: partition_search(sum, [(0, np.inf)]), "bounds must be finite"),
        (lambda: partition_search(sum, [(1, 0)]), "low <= high"),
        (lambda: partition_search(lambda x: np.nan, [(0, 1)]), "returned nan"),
        (lambda: partition_search(sum, [(0, 1)], 0), "evaluations"),
        (lambda: partition_search(sum, [(0, 1)], rounds=3), "rounds"),
        (lambda: PartMCTS().act(started("VR/Pig-v0")), "use UCT"),
        (lambda: KRUCT().act(reset(gym.make("FrozenLake-v1"))), "use UCT"),
        (lambda: PartMCTS().act(reset(Counter(gym.spaces.Box(0, np.inf)))), "bounded"),
        (lambda: PartMCTS().act(started("VR/Function-v0", function=lambda x: np.nan)), "returned nan"),
        (lambda: PartMCTS(0), "simulations"),
        (lambda: PartMCTS(10, scenarios=11), "scenarios"),
        (lambda: PartMCTS(bandwidth=0.1), "bandwidth"),
        (lambda: KRUCT(bandwidth=0), "bandwidth"),
        (lambda: started("VR/Sinusoid-v0").step([181.0]), "action must be"),
        (lambda: started("VR/Sinusoid-v0", {"coordinates": [1, 2]}), "position"),
    ],
)
def test_bad_input_gets_a_clear_error(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_chance_is_noticed_even_where_it_changes_no_reward():
    class Target(Aim):
        def step(self, action):
            return 0, float(abs(action[0, 0] + 2.5 + self.np_random.normal(0, 0.1)) < 0.1), True, False, {}

    assert PartMCTS(100, seed=0).plan(reset(Target())).visits[0] == 10


@pytest.mark.parametrize("dimensions", [9, 31])
def test_a_function_of_many_coordinates_is_searched_in_all_of_them(dimensions):
    env = started("VR/Function-v0", function=lambda x: x @ x, bounds=[(-1, 1)] * dimensions)
    plan = PartMCTS(30, seed=0).plan(env)
    assert plan.values == pytest.approx(-(plan.search.points**2).sum(axis=1), rel=1e-5)
    assert plan.search.points.shape[1] == dimensions


def test_one_peak_is_one_promising_point():
    def fenced(x):
        return -1e9 if x[0] < 0.2 else -((x[0] - 0.5) ** 2) - x[1] ** 2

    assert len(partition_search(lambda x: -(x[0] ** 2), [(-1, 1), (2, 2)], 200, seed=0).promising) == 1
    assert len(partition_search(fenced, [(-1, 1)] * 2, 300, seed=0).promising) == 1
    with pytest.raises(ValueError, match="at most 1e"):
        partition_search(lambda x: -1e200 * x[0], [(1, 2)])
