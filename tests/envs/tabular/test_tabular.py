"""Tabular envs, their solver, and the estimators that they give the truth for."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_lower_variance, assert_mean, started
from strangers import Drift, reset

from vr_agents import UCT, Heuristic, estimate_difference, evaluate, select_best
from vr_envs.tabular import solve

RANDOM, OWN = "VR/RandomMDP-v0", "VR/Tabular-v0"
SAMPLINGS = [
    {"sampling": "independent"},
    {"sampling": "dependent"},
    {"sampling": "depth-dependent", "depth": 2},
]


def table(policy):
    return Heuristic("table", weights=policy)


def agreeing_after_two_steps(seed, count=2):
    rng = np.random.default_rng(seed)
    policies = np.tile(rng.integers(4, size=(20, 7)), (count, 1, 1))
    policies[:, :2] = rng.integers(4, size=(count, 2, 7))
    return policies


def test_the_solver_agrees_with_enumerating_every_policy_and_path():
    rng = np.random.default_rng(0)
    transitions, rewards = rng.dirichlet([1, 1], (3, 2, 2)), rng.normal(size=(3, 2, 2, 2))
    env = gym.make(OWN, transitions=transitions, rewards=rewards, start=[0.3, 0.7])

    def value(policy):
        total = 0
        for path in itertools.product(range(2), repeat=4):
            steps = [(t, path[t], policy[t, path[t]], path[t + 1]) for t in range(3)]
            total += (
                [0.3, 0.7][path[0]]
                * np.prod([transitions[s] for s in steps])
                * sum(rewards[s] for s in steps)
            )
        return total

    policies = np.array(list(itertools.product(range(2), repeat=6))).reshape(-1, 3, 2)
    assert [solve(env, policy).value for policy in policies] == pytest.approx(list(map(value, policies)))
    assert solve(env).value == pytest.approx(max(map(value, policies)))
    settings = dict(env.spec.kwargs)
    del settings["game"]
    assert_mean(evaluate(Heuristic("optimal"), OWN, 5000, env_kwargs=settings).returns, solve(env).value)


def test_frozen_lake_as_arrays_has_its_known_optimum():
    transitions, rewards = np.zeros((16, 4, 16)), np.zeros((16, 4, 16))
    for state, actions in gym.make("FrozenLake-v1").unwrapped.P.items():
        for action, outcomes in actions.items():
            for chance, after, reward, _ in outcomes:
                transitions[state, action, after] += chance
                rewards[state, action, after] = reward
    settings = {"transitions": transitions, "rewards": rewards, "horizon": 100}
    assert solve(gym.make(OWN, **settings)).value == pytest.approx(0.744, abs=5e-4)
    assert_mean(evaluate(Heuristic("optimal"), OWN, 600, env_kwargs=settings).returns, 0.744)


def test_uct_finds_the_solved_action():
    for mdp_seed in range(5):
        env = started(RANDOM, horizon=3, mdp_seed=mdp_seed)
        values = solve(env).action_values[0, 0]
        assert values[UCT(50_000, seed=0).act(env)] > values.max() - 0.03


@pytest.mark.parametrize(("settings", "variance"), list(zip(SAMPLINGS, [1.25, 2.25, 1.25], strict=True)))
def test_the_counterexamples_variances(settings, variance):
    policies = [table([[0, 0, 0], [0, 0, 0]]), table([[0, 0, 0], [1, 1, 1]])]
    first, second = select_best(
        policies, started("VR/CRNCounterexample-v0"), 20_000, seed=0, **settings
    ).returns
    assert_mean(first - second, -0.5)
    assert_mean((first - second + 0.5) ** 2, variance)


@pytest.mark.parametrize("crn", ["state", "aligned", "stream"])
@pytest.mark.parametrize("settings", SAMPLINGS, ids=str)
def test_every_estimator_is_unbiased(settings, crn):
    env, policies = started(RANDOM), np.random.default_rng(1).integers(4, size=(2, 20, 7))
    estimate = estimate_difference(*map(table, policies), env, 20_000, crn=crn, seed=0, **settings)
    assert (
        abs(estimate.mean - (solve(env, policies[0]).value - solve(env, policies[1]).value))
        < 4 * estimate.stderr
    )


@pytest.mark.parametrize("mdp_seed", range(5))
def test_theorem_2_on_random_mdps(mdp_seed):
    env, policies = started(RANDOM, mdp_seed=mdp_seed), list(map(table, agreeing_after_two_steps(mdp_seed)))
    shared, independent = (
        np.diff(select_best(policies, env, 4000, seed=0, **SAMPLINGS[i]).returns, axis=0)[0] for i in (2, 0)
    )
    assert_lower_variance(shared, independent)


def test_the_best_of_many_is_picked_and_named():
    env, policies = started(RANDOM), agreeing_after_two_steps(0, 12)
    selection = select_best(
        {f"policy {i}": table(policy) for i, policy in enumerate(policies)}, env, 20_000, seed=0
    )
    exact = np.array([solve(env, policy).value for policy in policies])
    assert selection.best == f"policy {exact.argmax()}"
    assert np.all(np.abs(selection.values - exact) < 4 * selection.stderr)


@pytest.mark.parametrize("settings", SAMPLINGS, ids=str)
def test_estimators_work_in_a_strangers_env(settings):
    policies = (lambda turn: int(turn == 0)), (lambda turn: 0)
    estimate = estimate_difference(
        *policies, reset(Drift()), 400, crn="aligned", seed=0, observation=0, **settings
    )
    assert abs(estimate.mean - 0.1) <= 4 * estimate.stderr + 1e-9
    independent_steps = {"independent": 3, "dependent": 0, "depth-dependent": 2}[settings["sampling"]]
    assert estimate.stderr == pytest.approx((2 * 1.03 * independent_steps / 400) ** 0.5, rel=0.15, abs=1e-9)


def test_names_may_be_numpy_numbers():
    selection = select_best(dict.fromkeys(np.arange(2), "optimal"), started(RANDOM), 5)
    assert selection.difference(1, 0).mean == 0


@pytest.mark.slow
def test_estimators_work_with_continuous_actions():
    env = reset(gym.make("Pendulum-v1", max_episode_steps=1))
    policies = (lambda observation: [0.0]), (lambda observation: [2.0])
    assert estimate_difference(*policies, env, 3).mean == pytest.approx(0.001 * 2**2)
    assert select_best(["random", "pay-11-percent"], started("VR/FTVAFContinuous-v0"), 20).best == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": [[[0.5, 0.6]], [[0, 1]]]}, r"transitions\[0, 0\].*sums to 1.1"),
        ({"transitions": [[[0, 1]], [[1.5, -0.5]]]}, r"transitions\[1, 0\].*negative"),
        ({"transitions": [[[0, 1]], [[1]]]}, "rectangular"),
        ({"transitions": [[0, 1], [0, 1]]}, "transitions must have shape"),
        ({"rewards": [[0], [np.nan]]}, r"rewards\[1, 0\] is nan"),
        ({"rewards": [0, 1]}, "rewards must have shape"),
        ({"rewards": None}, "go together"),
        ({"start": 2}, "start"),
        ({"start": [0.5, 0.4]}, "start must be probabilities"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        gym.make(OWN, **{"transitions": [[[0, 1]], [[0, 1]]], "rewards": [[0], [1]]} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampling": "shared"}, "sampling"),
        ({"depth": 2}, "depth"),
        ({"sampling": "depth-dependent"}, "depth"),
        ({"samples": 0}, "samples"),
        ({"policies": []}, "policies"),
        ({"policies": [table(np.full((20, 7), 4))]}, "140 numbers from 0 to 3"),
        ({"policies": [table([0])]}, "140 numbers"),
    ],
)
def test_bad_estimator_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        select_best(**{"policies": ["random"], "env": started(RANDOM)} | change)


def test_a_huge_random_mdp_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="limit"):
        gym.make(RANDOM, states=10**6)
