import functools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_greater, random_model, started
from strangers import reset

from vr_agents import UCT, Model, evaluate, learn
from vr_agents.model.learned import core_of
from vr_envs import InputError, make_aec

PIG = "VR/Pig-v0"
POSITION = {"turn": 0, "score": 0, "turn_total": 10}


class Paid(gym.Env):
    """One step. It pays the action's number, and noise of this size."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, noise=1e-3, pay=1.0):
        self.noise, self.pay = noise, pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, self.pay * action + self.noise * self.np_random.normal(), True, False, {}


def sure_and_wrong(lead, **about):
    """It puts action 0 ahead by 3, and its noise is too large for simulations to move that."""
    core = core_of(random_model(Paid(), error=1e-6, noise=1e3, lead=lead, **about))
    last = {"advantage.1.weight": np.zeros((2, 8), np.float32), "advantage.1.bias": np.float32([3, 0])}
    return Model(core.arrays | last, vars(core.metadata))


@pytest.mark.parametrize("weight, action, side", [(0.24, 1, "without it"), (0.26, 0, "on it")])
def test_leads_are_averaged_by_their_precision(weight, action, side):
    """The mean lead of action 1 is (1 - weight) - 3 weight."""
    agent = UCT(16, model=sure_and_wrong([weight**0.5, (1 - weight) ** 0.5]), seed=0)
    plan = agent.plan(reset(Paid()), 0, {})
    assert plan.action == action == pickle.loads(pickle.dumps(agent)).act(reset(Paid()), 0, {})
    assert f"weight of {weight}" in plan.notes[0] and plan.notes[0].endswith(f"{side}.")


@pytest.mark.parametrize("about", [{"lead": [0, 0]}, {"lead": [-5, 1]}, {"lead": [1, 5]}, {"maturity": 0.0}])
def test_without_weight_the_search_is_the_one_without_the_model(about):
    env = started(PIG, POSITION)
    agents = [UCT(32, model=(model := random_model(env, **about)), seed=0), UCT(32, seed=0)]
    with pytest.warns(UserWarning, match="model= is not used") as told:
        np.testing.assert_equal(*([agent.plan(env).values for _ in range(2)] for agent in agents))
    assert len(told) == 1
    assert UCT.plain(32, model=model).plan(env).default_action == model.act(env)


def test_a_reseeded_planner_forgets_what_either_search_learned():
    env = started(PIG, POSITION)
    agent, plans = UCT(64, model=random_model(env, scale=0.01, lead=[1, 2]), seed=0), []
    for _ in range(2):
        agent.reseed(0)
        plans.append([agent.plan(env).values for _ in range(3)])
    np.testing.assert_equal(*plans)


def test_a_vector_env_is_weighed_too():
    rows = gym.make_vec(PIG, 3)
    rows.reset(seed=0)
    rows.step(np.zeros(3, int))
    model = random_model(started(PIG), scale=0.01, lead=[1, 2])
    agent = UCT(16, model=model, seed=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vr_agents.search.on_model.weighing.WeighedSearch.decide", lambda *_: 1)
        assert agent.act(rows).tolist() == [1, 1, 1]


@pytest.mark.parametrize("lead", [[1], [1, 2, 3], [1, float("nan")], ["a", 1]])
def test_a_damaged_lead_is_refused(lead):
    with pytest.raises(InputError, match="lead"):
        random_model(Paid(), lead=lead)


def test_learn_measures_the_lead_and_an_error_that_falls_with_the_episodes():
    make = functools.partial(Paid, noise=0.5)
    for steps in (4000, 16_000):
        lead, error = core_of(learn(make, steps=steps, progress=False)).metadata.lead
        assert lead == pytest.approx(0.5, abs=3 * 0.5 / (0.003 * steps) ** 0.5)
        assert error == pytest.approx(0.5 * (256 / steps) ** 0.5, rel=0.9) and error < lead


def test_a_model_that_learned_nothing_has_no_weight():
    with pytest.warns(UserWarning, match="not seen to beat random play"):
        model = learn(functools.partial(Paid, noise=0, pay=0), steps=500, progress=False)
    assert core_of(model).metadata.weight == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "env, steps, episodes",
    [("VR/Dominion-v0", 10_000, 20), ("VR/CantStop-v0", 100_000, 100), ("FrozenLake-v1", 2000, 20)],
)
def test_a_young_model_does_not_make_a_planner_worse(env, steps, episodes):
    model = learn(env, steps=steps, progress=False)
    alone, without, weighed = (
        evaluate(agent, env, episodes, progress=False).returns
        for agent in (model, UCT(32), UCT(32, model=model))
    )
    assert_greater(weighed, alone, 2)
    assert_greater(weighed, without - 1e-9, -2)


@pytest.mark.slow
def test_more_learning_does_not_make_a_planner_drop_its_model():
    make = functools.partial(make_aec, PIG, players=2)
    model, env = learn(make, steps=100_000, model=learn(make, steps=150_000)), make()
    env.reset(seed=0)
    with warnings.catch_warnings(action="error"):
        UCT(8, model=model).prepare(env)
    assert core_of(model).metadata.weight > 0.5
