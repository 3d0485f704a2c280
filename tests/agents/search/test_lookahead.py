import gymnasium as gym
import numpy as np
import pytest
from common import pig_scores
from helpers import ROOT, assert_greater, assert_mean, random_model, started, started_aec
from solved import Dice, given_away_in_episodes
from strangers import Drift, reset

from vr_agents import UCT, Model, Rollout, evaluate
from vr_agents.search import loop
from vr_agents.simulators import compiled_operations
from vr_agents.simulators.protocol import linked
from vr_agents.simulators.python import hosted_operations
from vr_envs import InputError
from vr_envs.jit.fingerprint import entry_key

PIG = "VR/Pig-v0"
WRONG = random_model(started(PIG), seed=1, scale=0.01, error=10.0, noise=1.0)


class Opaque(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


@pytest.mark.parametrize("budget", [2, 16, 64])
def test_noise_does_not_overrule_a_good_model(budget):
    model = Model.pretrained(PIG)
    assert pig_scores(UCT(budget, model=model, seed=0), 60).mean() > pig_scores(model, 60).mean() - 0.1


@pytest.mark.slow
def test_search_improves_a_weak_model_in_a_python_env():
    model = Model.load(ROOT / "tests/stored/model-1.safetensors")
    alone, searched = (given_away_in_episodes(Dice, one, 30) for one in (model, UCT(64, model=model, seed=0)))
    assert_greater(alone, searched, 2)


@pytest.mark.slow
def test_search_improves_on_the_shipped_model_in_ludo():
    model, options = Model.pretrained("VR/Ludo-v0"), {"env_kwargs": {"opponent": "greedy"}}
    alone, searched = (
        evaluate(agent, "VR/Ludo-v0", 400, luck_adjusted=model, **options).returns
        for agent in (model, UCT(32, model=model))
    )
    assert_greater(searched, alone, 2)


@pytest.mark.parametrize("seed", range(4))
def test_evidence_overrules_a_model_that_is_sure_and_wrong(seed):
    model, env = random_model(Drift(), seed, error=1e-3, noise=1e-3), reset(Drift())
    env.step(0), env.step(0)
    plan = Rollout(64, model=model, seed=0).plan(env, 2, {})
    assert plan.action == 1 and plan.values[1] - plan.values[0] == pytest.approx(0.1, abs=0.05)


class Delayed(Drift):
    """The first action is paid so many steps later, and no observation shows it."""

    def __init__(self, delay):
        self.delay = delay

    def step(self, action):
        self.first, self.turn = self.first if self.turn else action, self.turn + 1
        reward = self.first * (self.turn == self.delay) + 0.01 * self.np_random.random()
        return 0, reward, self.turn == 70, False, {}


@pytest.mark.parametrize("budget, seen, unseen", [(64, 4, 5), (512, 16, 17), (2048, 64, 65)])
def test_a_larger_budget_reads_deeper(budget, seen, unseen):
    model, leads = random_model(Delayed(1), scale=1e-6, error=10.0, noise=0.01), []
    for delay in (seen, unseen):
        plan = Rollout(budget, model=model, seed=0).plan(reset(Delayed(delay)), 0, {})
        leads.append(plan.values[1] - plan.values[0])
    assert leads == pytest.approx([1, 0], abs=0.05)


@pytest.mark.parametrize("env_id", [PIG, "VR/CantStop-v0", "VR/Ludo-v0"])
@pytest.mark.slow
def test_the_compiled_and_python_paths_agree(env_id):
    model, env = Model.pretrained(env_id), started(env_id)
    while env.action_masks().sum() < 2:
        env.step(model.act(env))
    compiled, python = (UCT(16, model=model, seed=0).plan(one) for one in (env, Opaque(env)))
    assert (compiled.path, python.path) == ("compiled", "python")
    np.testing.assert_allclose(compiled.values, python.values, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("make", [UCT, UCT.plain, lambda budget, **seed: UCT(budget, model=WRONG, **seed)])
def test_no_search_reads_memory_that_it_has_not_written(make):
    env, agent, plans = started(PIG, {"turn": 0, "score": 0, "turn_total": 30}), make(64, seed=0), []
    agent.plan(env)
    for byte in (0, 255):
        (searcher,) = agent._cache.values()
        for table in (searcher.search.tree.nodes, searcher.search.tree.edges, searcher.search.root.arms):
            table.view(np.uint8)[:] = byte
        searcher.stale = True
        agent.reseed(0)
        plan = agent.plan(env)
        plans.append((plan.action, plan.values.tolist()))
    assert plans[0] == plans[1]


def test_its_compiled_code_can_be_cached():
    for operations in (compiled_operations, hosted_operations):
        assert entry_key(linked(loop.decide, operations))


def test_it_does_not_see_the_coming_dice():
    agent, position = UCT(32, model=Model.pretrained(PIG), seed=0), {"turn": 3, "score": 9, "turn_total": 19}
    values = []
    for seed in range(2):
        agent.reseed(0)
        values.append(agent.plan(started(PIG, position, seed)).values)
    np.testing.assert_array_equal(*values)


def test_values_are_the_movers_returns_in_every_seat():
    model = Model.pretrained(PIG, {"players": 2})
    env, values, returns = started_aec(PIG, players=2), [], []
    for seed in range(150):
        env.reset(seed=seed)
        for _ in range(seed % 20):
            env.step(model.act(env))
        plan, mover = UCT(8, model=model, seed=seed).plan(env), env.agent_selection
        while not env.terminations[mover]:
            env.step(model.act(env))
        values.append(np.nanmax(plan.values))
        returns.append(env.rewards[mover])
    assert_mean(np.subtract(returns, values), 0)
    assert_greater(np.multiply(returns, values), 0, 2)


@pytest.mark.parametrize("setting", [{"model": "pretrained"}, {"rollout_policy": "random"}, {"root": "ucb"}])
def test_what_cannot_go_with_a_model_is_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        UCT(**{"model": Model.pretrained(PIG)} | setting)
