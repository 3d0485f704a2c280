"""One decision on several threads, and stopping early."""

import numpy as np
import pytest
from helpers import assert_mean, started, started_aec
from test_search import POSITION, values_near_the_end

from vr_agents import UCT, Rollout
from vr_agents.simulators import backend

PIG = "VR/Pig-v0"


@pytest.mark.parametrize("env_id", [PIG, "VR/FTVAF-v0", "VR/RandomMDP-v0"])
@pytest.mark.parametrize("settings", [{}, {"root": "ucb"}, {"root": "equal"}], ids=str)
@pytest.mark.parametrize("simulations", [1, 7, 6001])
def test_a_seed_and_a_thread_count_fix_the_plan_whatever_the_timing(
    env_id, settings, simulations, monkeypatch
):
    plans = []
    for seconds in (1e-4, 10):
        monkeypatch.setattr(backend, "_SLICE_SECONDS", seconds)
        plans.append(UCT(simulations, threads=3, seed=0, **settings).plan(started(env_id)))
    assert plans[0].visits.sum() == simulations
    for field in ("action", "values", "stderr", "visits"):
        np.testing.assert_array_equal(getattr(plans[0], field), getattr(plans[1], field))


def test_pooled_values_are_unbiased_and_their_errors_are_right():
    agent, env = (
        Rollout.plain(80, threads=2, crn="aligned", control_variates="stake", horizon=26, seed=0),
        started(PIG, POSITION | {"turn": 8}),
    )
    plans = [agent.plan(env) for _ in range(1000)]
    values, errors = np.array([plan.values for plan in plans]), np.array([plan.stderr for plan in plans])
    for action, exact in enumerate(values_near_the_end()):
        assert_mean(values[:, action], exact)
        assert_mean((values[:, action] - exact) ** 2 - errors[:, action] ** 2, 0)


def test_threads_halve_the_same_actions():
    visits = [UCT(3000, threads=threads, seed=0).plan(started("VR/FTVAF-v0")).visits for threads in (1, 2)]
    assert sorted(visits[0]) == sorted(visits[1])


def test_threads_take_a_budget_of_seconds_and_a_forced_move():
    assert UCT(seconds=0.05, threads=2).plan(started(PIG)).visits.sum() > 2
    assert UCT(99, threads=2).act(started_aec(PIG, {"player": 0, "scores": [98, 0], "turn_total": 4})) == 1


def test_a_python_env_says_that_it_uses_one_thread():
    with pytest.warns(UserWarning, match="one thread"):
        UCT(4, threads=2).act(started("FrozenLake-v1"))


def test_a_clear_choice_stops_early_and_a_close_one_does_not():
    agent = Rollout(2000, stop_early=True, seed=0)
    clear = agent.plan(started(PIG, {"turn": 9, "score": 20, "turn_total": 60}))
    assert (clear.action, clear.visits.sum() < 400) == (1, True)
    tied = started("VR/Bandit-v0", means=[0.5, 0.5], steps=3)
    assert Rollout(2000, stop_early=True, crn="off", seed=0).plan(tied).visits.sum() == 2000
