"""Each quick path gives the answers of the general one."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import started
from own_env import Shop
from scipy import stats
from strangers import COINS, CoinGuessing, Drift, Masked, reset

from vr_agents import UCT, Model
from vr_agents.hosts.sb3_policy import LivePolicy
from vr_agents.simulators.python import direct
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import state_key
from vr_envs.sb3 import GameVecEnv


class Tangled(Drift):
    """Two attributes are one list, which a copy must keep so."""

    def reset(self, **start):
        self.rows = [[0], [1]]
        self.first = self.rows[0]
        return super().reset(**start)

    def step(self, action):
        self.first[0] += action
        observation, reward, *rest = super().step(action)
        return observation, reward + self.rows[0][0], *rest


class WithFunction(Drift):
    """Copies may share a function that closes over nothing."""

    def reset(self, **start):
        self.bonus = lambda action: action / 2
        return super().reset(**start)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + self.bonus(action), *rest


class WithDistribution(Drift):
    """One draws from the generator that it holds, and one from the env's."""

    def reset(self, **start):
        self.held, self.given = stats.poisson(30), stats.norm(scale=2)
        self.held.random_state = 5
        return super().reset(**start)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + self.held.rvs() + self.given.rvs(random_state=self.np_random), *rest


ENVS = {name: lambda name=name: gym.make(name) for name in ("FrozenLake-v1", "Blackjack-v1", "Taxi-v4")}
ENVS |= {"short": lambda: gym.make("CartPole-v1", max_episode_steps=9), "shop": Shop, "tangled": Tangled}
ENVS |= {"function": WithFunction}
ENVS |= {name: lambda name=name: Masked(name) for name in ("method", "info", "observation")}


def plans_along(env, agent):
    seen, (observation, info) = [], env.reset(seed=0)
    for _ in range(3):
        plan = agent.plan(env, observation, info)
        seen.append(np.nan_to_num([plan.values, plan.stderr, plan.visits]).tolist())
        observation, _, ended, cut, info = env.step(plan.action)
        if ended or cut:
            observation, info = env.reset(seed=1)
    return seen


@pytest.mark.parametrize("settings", [{}, {"crn": "stream", "antithetic": True, "graph": False}])
@pytest.mark.parametrize("name", ENVS)
@pytest.mark.slow
def test_direct_stepping_gives_the_same_plans(name, settings, monkeypatch):
    quick = plans_along(ENVS[name](), UCT(24, horizon=20, seed=0, **settings))
    monkeypatch.setattr(direct, "suits", lambda profile: False)
    assert plans_along(ENVS[name](), UCT(24, horizon=20, seed=0, **settings)) == quick


@pytest.mark.parametrize("name", [*ENVS, *COINS])
def test_a_copier_makes_what_a_fork_does(name):
    env = reset(ENVS[name]() if name in ENVS else CoinGuessing(name)).unwrapped
    before, cloner = state_key(env), Cloner(env)
    twins = cloner.copier()(np.random.default_rng(1)), cloner.fork(np.random.default_rng(1)).env
    assert len({str((twin.step(1), state_key(twin))) for twin in twins}) == 1 and state_key(env) == before


def test_a_distribution_is_copied_quickly_and_draws_as_in_a_fork(monkeypatch):
    env = reset(WithDistribution())
    cloner, before = Cloner(env), env.held.random_state.get_state()[1:3]
    forked = [cloner.fork(np.random.default_rng(seed)).env.step(1)[1] for seed in range(5)]
    monkeypatch.setattr(Cloner, "fork", None)
    assert [cloner.copier()(np.random.default_rng(seed)).step(1)[1] for seed in range(5)] == forked
    np.testing.assert_equal(env.held.random_state.get_state()[1:3], before)


def test_a_distribution_keeps_the_array_that_it_shares_with_its_env():
    env = reset(WithDistribution())
    env.means = np.zeros(1)
    env.held = stats.norm(env.means)
    twin = Cloner(env).copier()(np.random.default_rng(0))
    twin.means += 1
    assert twin.held.mean() == 1 and env.held.mean() == 0


@pytest.mark.parametrize("env_id", ["VR/FTVAF-v0", "VR/Dominion-v0"])
def test_a_games_memo_changes_no_plan(env_id, monkeypatch):
    quick = plans_along(env := started(env_id), UCT(400, seed=0))
    monkeypatch.setattr(type(env.game), "_memo_words", 0)
    assert plans_along(env, UCT(400, seed=0)) == quick


@pytest.mark.parametrize("on_a_model", [False, True])
@pytest.mark.slow
def test_rows_planned_at_once_get_their_own_planners_actions(on_a_model, monkeypatch):
    def actions():
        envs = GameVecEnv("VR/Pig-v0", 12, seed=0, max_episode_steps=25)
        policy = UCT(24, model=Model.pretrained("VR/Pig-v0") if on_a_model else None, seed=0).as_policy(envs)
        observations, seen = envs.reset(), []
        for _ in range(60):
            seen.append(policy.predict(observations)[0].tolist())
            observations = envs.step(np.array(seen[-1]))[0]
        return seen, policy._planner_for_rows()

    together, planner = actions()
    monkeypatch.setattr(LivePolicy, "_planner_for_rows", lambda self: None)
    assert planner is not None and actions() == (together, None)
