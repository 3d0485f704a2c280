import math

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import assert_lower_variance, assert_mean
from scipy import stats

from vr_agents import UCT, Heuristic, compare, evaluate
from vr_agents.evaluation.curves import crossing
from vr_envs.pig import solve

PIG = "VR/Pig-v0"


class Counting:
    """A user's agent that remembers across episodes."""

    calls = 0

    def act(self, env):
        self.calls += 1
        return int(self.calls % 3 == 0)


@pytest.mark.slow
def test_results_do_not_depend_on_workers():
    agents = {"uct": UCT(16), "random": Heuristic("random"), "own": Counting()}
    alone, shared = (compare(agents, PIG, 70, seed=3, workers=workers) for workers in (1, 2))
    for name in agents:
        np.testing.assert_array_equal(alone[name].returns, shared[name].returns)
    assert agents["own"].calls == 0


def test_an_episode_depends_only_on_the_seed_and_its_number():
    returns = evaluate(UCT(8), PIG, 100, seed=1).returns
    np.testing.assert_array_equal(evaluate(UCT(8), lambda: gym.make(PIG), 10, seed=1).returns, returns[:10])
    assert not np.array_equal(evaluate(UCT(8), PIG, 100, seed=2).returns, returns)


def test_a_stored_seed_replays_its_episode():
    agent, env = Heuristic("optimal"), gym.make(PIG)
    for row in evaluate(agent, PIG, 5).episodes:
        env.reset(seed=int(row["seed"]))
        for _ in range(row["decisions"]):
            env.step(agent.act(env))
        assert env.position["score"] == row["return"]


def test_intervals_are_students_and_differences_are_paired():
    results = compare({"hold": Heuristic("hold-at-20"), "optimal": Heuristic("optimal")}, PIG, 400)
    hold, optimal = results["hold"], results["optimal"]
    assert hold.stderr == pytest.approx(stats.sem(hold.returns))
    assert hold.interval == pytest.approx(tuple(stats.ttest_1samp(hold.returns, 0).confidence_interval()))
    difference = results.difference("optimal")
    expected = stats.ttest_rel(optimal.returns, hold.returns).confidence_interval()
    assert difference.interval == pytest.approx(tuple(expected))
    assert difference.stderr < math.hypot(hold.stderr, optimal.stderr) / 2


def test_a_comparison_prints_and_plots_any_names(tmp_path):
    results = compare({"[bold]$a^$": UCT(4), "_b": UCT(8)}, PIG, 1)
    assert "[bold]$a^$" in str(results)
    results.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_pettingzoo_seats_alternate():
    def race():
        return pettingzoo.make("aec", PIG, goal=20)

    returns = evaluate(Heuristic("hold-at-20"), race, 2000, opponent="hold-at-20").returns
    assert_mean(returns, 0.0)
    assert returns[::2].mean() > 0.1  # Moving first is an advantage.


def test_the_crossing_is_interpolated_on_a_log_scale():
    assert crossing([16, 64, 256], [-3, -1, 1]) == pytest.approx(128)
    assert crossing([16, 64], [1, 2]) == 0
    assert crossing([16, 64], [-2, -1]) == math.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"workers": 0}, "workers"),
        ({"seed": "x"}, "seed"),
        ({"env": "VR/Pog-v0"}, "unknown env"),
        ({"env": 4}, "env must be"),
        ({"env_kwargs": {"turn": 3}}, "no setting 'turn'"),
        ({"agent": "uct"}, "agent must be"),
        ({"agent": Heuristic("best")}, "hold-at-20"),
        ({"env": "CartPole-v1", "opponent": "random"}, "env_kwargs"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"agent": UCT(4), "env": PIG} | change)


@pytest.mark.parametrize("env_kwargs", [{}, {"turns": 3, "dice": 1}])
@pytest.mark.slow
def test_luck_adjusted_scores_are_unbiased_and_vary_less(env_kwargs):
    raw, adjusted = (
        evaluate(Heuristic("optimal"), "VR/Pig-v0", 3000, env_kwargs=env_kwargs, luck_adjusted=flag)
        for flag in (False, True)
    )
    np.testing.assert_array_equal(adjusted.episodes["return"], raw.returns)
    assert_mean(adjusted.returns, solve(**env_kwargs).value())
    assert_lower_variance(adjusted.returns, raw.returns)
    assert adjusted.luck_saving == pytest.approx((raw.stderr / adjusted.stderr) ** 2)


@pytest.mark.parametrize(
    "env, options",
    [
        ("VR/Pig-v0", {"env_kwargs": {"players": 2, "goal": 30, "seat": 1, "opponent": "hold-at-20"}}),
        (
            "VR/Pig-v0",
            {
                "env_kwargs": {
                    "players": 2,
                    "goal": 30,
                    "opponent": UCT(4, horizon=4, rollout_policy=lambda _: 1),
                }
            },
        ),
        (lambda: pettingzoo.make("aec", "VR/Pig-v0", goal=30), {"opponent": "hold-at-20"}),
    ],
)
@pytest.mark.slow
def test_luck_against_opponents_has_mean_zero(env, options):
    result = evaluate(
        Heuristic("hold-at-20"), env, 100 if "UCT" in str(options) else 2000, luck_adjusted=True, **options
    )
    assert_mean(result.episodes["luck"], 0)
    assert "UCT" in str(options) or result.luck_saving > 1.3


def test_a_planners_simulations_add_no_luck_to_the_real_episode():
    def stopper(observation):
        return 1

    agent = UCT(4, rollout_policy=stopper)
    result = evaluate(agent, "VR/Pig-v0", 1, env_kwargs={"turns": 2}, luck_adjusted=True)
    env, actions, over = gym.make("VR/Pig-v0", turns=2), [], False
    env.reset(seed=int(result.episodes["seed"][0]))
    agent.reseed(int(result.episodes["seed"][0]))
    while not over:
        actions.append(agent.act(env))
        over = env.step(actions[-1])[2]

    class Replay:
        def act(self, env):
            return actions.pop(0)

    replayed = evaluate(Replay(), "VR/Pig-v0", 1, env_kwargs={"turns": 2}, luck_adjusted=True)
    assert replayed.episodes["luck"] == result.episodes["luck"] != 0


class Windfall(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        luck = self.np_random.normal()
        return 0, 1 + 3 * luck, True, False, {"control_variate": luck}


def test_a_python_env_is_adjusted_with_the_users_coefficient():
    np.testing.assert_allclose(evaluate(Heuristic(), Windfall, 5, luck_adjusted=-3).returns, 1)
    for env, given in (
        (Windfall, True),
        ("FrozenLake-v1", -1),
        ("VR/RandomMDP-v0", True),
        ("VR/Pig-v0", "yes"),
    ):
        with pytest.raises(ValueError, match="luck_adjusted"):
            evaluate(Heuristic(), env, 2, luck_adjusted=given)
