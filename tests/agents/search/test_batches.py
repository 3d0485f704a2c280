"""A user's functions, called once for the leaves of many searches."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import vr_envs
from vr_agents import UCT
from vr_agents.search.evaluators import draw_gamma
from vr_envs import InputError


class Net:
    """Each row's answer depends on that row alone, to the last digit."""

    def __init__(self, actions):
        self.actions, self.sizes = actions, []

    def __call__(self, observations):
        numbers = observations["observation"] if isinstance(observations, dict) else observations
        self.sizes.append(len(numbers))
        total = (numbers.astype(float) * np.arange(1, numbers.shape[1] + 1)).sum(axis=1)
        return 1.1 + np.sin(total[:, None] * np.arange(1, self.actions + 1)), np.cos(total)


def midgame(name, rows=6, mode="vector_entry_point", **settings):
    envs = gym.make_vec(name, rows, vectorization_mode=mode, **settings)
    observations, infos = envs.reset(seed=0)
    for _ in range(3):
        observations, *_, infos = envs.step(infos["action_mask"].argmax(axis=1))
    return envs, observations, infos


class OnThePythonPath(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


SEARCHES = [
    {},
    {"max_depth": 6, "batch_size": 3},
    {"max_depth": 6, "root": "ucb", "batch_size": 1, "root_noise": 0.3},
    {"rollout_policy": "random", "max_depth": 3},
]


@pytest.mark.parametrize("settings", SEARCHES)
def test_each_row_gets_the_plan_of_a_search_on_clones_by_itself(settings):
    envs, *shown = midgame("VR/CantStop-v0")
    net = Net(envs.single_action_space.n)
    agent, alone = (
        UCT(48, prior=net, leaf_value=net, seed=0, control_variates="off", **settings) for _ in range(2)
    )
    plans, source = agent.plan(envs, *shown), UCT(seed=0)
    for row, plan in enumerate(plans):
        alone.reseed(source.draw_seed(signed=True) + row)
        own = alone.plan(OnThePythonPath(envs.row_env(row)), shown[0][row])
        assert (plan.path, own.path, plan.action) == ("compiled", "python", own.action)
        for name in ("values", "stderr", "visits", "leads", "lead_stderr", "action_weights"):
            np.testing.assert_allclose(getattr(plan, name), getattr(own, name), atol=1e-9, err_msg=name)
        assert plan.principal_variation == own.principal_variation


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_calls_do_not_grow_with_the_rows(mode, wrapped):
    calls, extra = [], {"wrappers": [OnThePythonPath]} if wrapped and mode == "sync" else {}
    for rows in (1, 12):
        envs = gym.make_vec("VR/Pig-v0", rows, vectorization_mode=mode, **extra)
        shown = envs.reset(seed=[0] * rows, options={"position": {"turn": 1, "score": 5, "turn_total": 9}})
        agent = UCT(32, prior=(net := Net(2)).__call__, leaf_value=net.__call__, seed=0)
        assert agent.act(envs, *shown).shape == (rows,)
        calls.append(net.sizes)
    assert calls == [[1, 16, 16], [12, 192, 192]]


def test_act_and_plan_agree_and_an_ended_row_has_no_plan():
    envs = gym.make_vec("VR/Pig-v0", 8, turns=2)
    shown, net, seen = envs.reset(seed=0), Net(2), 0
    acting, planning = (UCT(16, prior=net, leaf_value=net, seed=0) for _ in range(2))
    ended = np.zeros(8, bool)
    for _ in range(12):
        actions, plans = acting.act(envs, *shown), planning.plan(envs, *shown)
        assert [plan and plan.action for plan in plans] == [
            None if e else a for a, e in zip(actions, ended, strict=True)
        ]
        observations, _, ended, _, infos = envs.step(actions)
        shown, seen = (observations, infos), seen + ended.sum()
    assert seen


def test_a_planner_without_guides_plans_in_a_vector_env_too():
    envs, *shown = midgame("VR/Pig-v0")
    actions = UCT(64, seed=1).act(envs, *shown)
    assert [plan.action for plan in UCT(64, seed=1).plan(envs, *shown)] == actions.tolist()


def test_rows_see_a_network_that_has_trained_since():
    class Valuer:
        worth = 0.0

        def __call__(self, observations):
            return np.full(len(observations), self.worth)

    envs, *shown = midgame("VR/Pig-v0", mode="sync")
    agent = UCT(8, leaf_value=(valuer := Valuer()), seed=0)
    agent.act(envs, *shown)
    valuer.worth = 1000.0
    assert all(np.nanmax(plan.values) > 900 for plan in agent.plan(envs, *shown) if len(plan.values) > 1)


@pytest.mark.parametrize("wrapped", [False, True])
def test_each_players_value_comes_with_the_movers_first(wrapped):
    """Holding passes the turn, so the holder is then last of three."""
    env = vr_envs.make_aec("VR/Pig-v0", players=3)
    env.reset(seed=0, options={"position": {"player": 1, "scores": [0, 0, 0], "turn_total": 9}})
    if wrapped:
        from pettingzoo.utils import BaseWrapper

        env = type("Stepping", (BaseWrapper,), {"step": lambda self, action: self.env.step(action)})(env)
    plan = UCT(8, leaf_value=lambda seen: np.tile([1.0, 2.0, 7.0], (len(seen["observation"]), 1))).plan(env)
    assert (plan.path, plan.values[1]) == ("python" if wrapped else "compiled", 7.0)


def test_tensors_with_gradients_and_of_any_precision_are_taken():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(3, 3).bfloat16()

    def network(observations):
        outputs = layer(torch.from_numpy(observations).bfloat16())
        return outputs[:, :2].softmax(1), outputs[:, 2:]

    envs, *shown = midgame("VR/Pig-v0")
    assert len(UCT(8, prior=network, leaf_value=network).plan(envs, *shown)) == 6


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda seen: np.ones((len(seen), 2)), "must give a pair"),
        (lambda seen: (-np.ones((len(seen), 2)), np.ones(len(seen))), "softmax of logits"),
        (lambda seen: (np.ones((len(seen), 2)), np.ones((len(seen), 3))), "leaf_value must give"),
        (lambda seen: (np.ones((len(seen), 2)), np.full(len(seen), np.nan)), "finite values"),
    ],
)
def test_a_wrong_answer_is_named_and_the_planner_recovers(function, message):
    envs, *shown = midgame("VR/Pig-v0")
    answers = [function]
    agent = UCT(8, prior=(own := lambda seen: answers[0](seen)), leaf_value=own)
    with pytest.raises(InputError, match=message):
        agent.act(envs, *shown)
    answers[0] = Net(2)
    assert {plan.visits.sum() for plan in agent.plan(envs, *shown) if len(plan.visits) > 1} == {8}


@pytest.mark.parametrize("shape", [0.03, 1.0, 5.0])
def test_the_noise_is_drawn_from_a_gamma_distribution(shape):
    assert (
        stats.kstest([draw_gamma(shape, seed) for seed in range(4000)], stats.gamma(shape).cdf).pvalue > 1e-3
    )


def test_root_noise_makes_the_search_try_what_the_prior_rules_out():
    envs = gym.make_vec("VR/Pig-v0", 20)
    shown = envs.reset(seed=0, options={"position": {"turn": 1, "score": 5, "turn_total": 9}})

    def visits(**settings):
        guides = {
            "prior": lambda seen: np.tile([1.0, 0.0], (len(seen), 1)),
            "leaf_value": lambda seen: seen[:, 0] * 0,
        }
        agent = UCT(64, seed=0, **guides, **settings)
        return np.array([plan.visits[1] for plan in agent.plan(envs, *shown)])

    assert not visits(root="ucb").any() and visits(root_noise=0.5).all()
    with pytest.warns(UserWarning, match="root_noise= is not used"):
        UCT(8, root_noise=0.25).act(envs.row_env(0))
