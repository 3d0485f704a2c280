"""Search a part at a time, on a model without chance, and what a plan shows of its reasons."""

import functools
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_greater, random_model, started
from operations import FewMachines, Reservoirs, Warehouse, order_up_to, regrets
from releases import STORED

from vr_agents import KRUCT, UCT, Model, PartMCTS, Rollout, evaluate
from vr_envs import make_aec

PIG = "VR/Pig-v0"


def begun(env):
    return env, *env.reset(seed=0)


@pytest.mark.slow
def test_search_on_a_rule_is_never_worse_and_gains_with_its_budget():
    alone, few, many = (
        regrets(Warehouse, UCT(n, rollout_policy=order_up_to, horizon=4, seed=0), 3) for n in (1, 16, 256)
    )
    assert few.mean() < 1.03 * alone.mean() and many.mean() < 0.75 * alone.mean()


class Noise(gym.Env):
    """Every action but 0 pays a little less, and has luck of its own."""

    observation_space = spaces.Discrete(1)

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        luck = np.random.default_rng([self.np_random.integers(2**32), *np.ravel(action)]).normal()
        return 0, luck - 0.5 * np.any(action), True, False, {}


@pytest.mark.parametrize("space", [spaces.Discrete(5000), spaces.MultiBinary(14)], ids=str)
def test_luck_seldom_overrules_a_rule_among_many_actions(space):
    agent = UCT(64, rollout_policy=lambda seen: np.zeros(space.shape, int), seed=0, on_peeking="allow")
    assert np.mean([np.any(agent.act(*begun(Noise(space)))) for _ in range(100)]) < 0.1


@pytest.mark.parametrize(
    "settings", [{}, {"rollout_policy": lambda seen: np.zeros(12, np.int8)}, {"workers": 2}]
)
@pytest.mark.slow
def test_a_constraint_holds_for_every_candidate(settings):
    plan = UCT(60, horizon=3, seed=0, **settings).plan(*begun(FewMachines()))  # The env asserts it too.
    assert plan.actions.sum(axis=1).max() <= 2 and plan.visits.sum() == 60 and len(plan.actions) > 3


def test_real_actions_improve_on_a_poor_model():
    model = random_model(Reservoirs(), scale=0.01, error=5.0, noise=1.0, listed=False, knots=[5] * 3)
    alone = regrets(Reservoirs, model, 1)
    for agent in (
        UCT(64, model=model, seed=0),
        KRUCT(64, model=model, seed=0),
        PartMCTS(36, model=model, seed=0),
    ):
        assert regrets(Reservoirs, agent, 1) < alone
    assert "standard error" in str(agent.plan(*begun(Reservoirs())))


@pytest.mark.slow
def test_without_chance_a_wrong_model_still_gets_a_deep_tree_and_the_solver():
    pytest.importorskip("pyspiel")
    make = functools.partial(make_aec, "VR/OpenSpiel-v0", game="tic_tac_toe")
    (env := make()).reset(seed=0)
    agent = UCT(400, model=random_model(env, scale=0.1, seats=2), seed=0)
    assert evaluate(agent, make, 20, opponent=UCT(400)).mean >= -0.1
    for action in (0, 1, 4, 8):  # Now 3 or 6 makes two threats.
        env.step(action)
    plan = agent.plan(env)
    assert plan.action in (3, 6) and plan.values.max() == 1 and len(plan.principal_variation) >= 3
    assert plan.tree().branches[0].action == plan.action


@pytest.mark.slow
def test_threads_search_on_a_model():
    model = Model.pretrained("VR/Ludo-v0", against := {"opponent": "greedy"})
    alone, searched = (
        evaluate(one, "VR/Ludo-v0", 300, env_kwargs=against, luck_adjusted=model).returns
        for one in (model, UCT(64, model=model, threads=2))
    )
    assert_greater(searched, alone, 2)


@pytest.mark.parametrize(
    "env_id, settings",
    [
        (PIG, {}),
        (PIG, {"root": "ucb"}),
        ("VR/Dominion-v0", {}),
        ("VR/Ludo-v0", {}),
        ("VR/FTVAF-v0", {"model": True}),
    ],
)
def test_the_weights_and_leads_explain_each_choice(env_id, settings):
    settings = {"model": Model.pretrained(env_id)} if "model" in settings else settings
    env, agent = started(env_id), UCT(128, seed=0, **settings)
    for _ in range(25):
        plan = agent.plan(env)
        chosen = plan.actions.tolist().index(plan.action)
        assert plan.action_weights.sum() == pytest.approx(1) and plan.action_weights.argmax() == chosen
        assert plan.leads[chosen] >= 0 and ("default" in str(plan)) == (plan.default_action is not None)
        if plan.default_action is None:
            assert np.nanmax(plan.leads) == 0
        if env.step(plan.action)[2]:
            break


def test_a_leads_error_is_its_spread_over_seeds():
    env = started(PIG, {"turn": 8, "score": 30, "turn_total": 22})
    plans = [
        UCT.plain(200, crn="aligned", deference=1, rollout_policy="hold-at-20", max_depth=1, seed=seed).plan(
            env
        )
        for seed in range(200)
    ]
    leads, errors = (
        np.array([getattr(plan, name).sum() for plan in plans]) for name in ("leads", "lead_stderr")
    )
    assert leads.std() == pytest.approx(errors.mean(), rel=0.2)


def test_the_tree_prints_draws_and_adds_up(tmp_path):
    plan = pickle.loads(
        pickle.dumps(UCT.plain(2000, seed=0).plan(started(PIG, {"turn": 1, "score": 0, "turn_total": 9})))
    )
    tree = plan.tree(depth=3)
    assert sum(branch.visits for branch in tree.branches) == 2000 and {row[0] for row in tree.rows()} == {
        0,
        1,
        2,
    }
    for branch in tree.branches:
        assert 0 < sum(one.visits for one in itertools.chain(*branch.outcomes)) < branch.visits
    tree.plot(tmp_path / "tree.png")
    assert (tmp_path / "tree.png").stat().st_size > 10_000 and "visits" in str(tree)


def test_a_planner_pickled_with_its_model_by_an_earlier_release_searches_on_it_as_it_did():
    stored = (STORED / "planner-with-model.pickle").read_bytes()
    agent, actions = pickle.loads(stored)
    env = started("VR/Pig-v0")
    for expected in actions:
        assert agent.act(env) == expected
        env.step(expected)


def test_under_chance_a_tree_does_not_throw_a_value_away():
    value, env = Model.pretrained(PIG).value, started(PIG, {"turn": 2, "score": 10, "turn_total": 18})
    tree, flat = (kind(200, leaf_value=value, seed=0).plan(env) for kind in (UCT, Rollout))
    np.testing.assert_allclose(tree.values, flat.values)
    assert len(UCT(200, leaf_value=value, max_depth=4, seed=0).plan(env).principal_variation) > 1
