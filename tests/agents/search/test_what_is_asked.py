"""What a user declares or asks for is used, or they are told."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import random_model, started

from vr_agents import UCT, Heuristic, Model, Rollout, evaluate, learn
from vr_agents.search import choosing
from vr_envs import InputError
from vr_envs.pig import Pig

PIG = "VR/Pig-v0"


class Noisy(gym.Wrapper):
    """It adds noise to each reward, and reports that exactly."""

    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def step(self, action):
        observation, reward, *ending, info = self.env.step(action)
        noise = self.rng.normal(0, 100)
        return observation, reward + noise, *ending, info | {"control_variate": noise}


def test_a_wrappers_variate_on_one_of_our_games_is_used():
    (env := Noisy(gym.make(PIG, turns=2))).reset(seed=0)
    plain, reduced = (Rollout.plain(400, control_variates=way, seed=0).plan(env) for way in ("off", "event"))
    assert np.all(reduced.stderr < 0.2 * plain.stderr)
    assert np.all(abs(reduced.values - plain.values) < 4 * plain.stderr)
    rule, make = Heuristic("hold-at-20"), lambda: Noisy(gym.make(PIG))
    adjusted = evaluate(rule, make, 20, luck_adjusted=-1.0)
    np.testing.assert_allclose(adjusted.returns, evaluate(rule, PIG, 20).returns, atol=1e-9)


def test_a_variate_that_is_off_is_not_used():
    (env := Noisy(Shop())).reset(seed=0)
    np.testing.assert_allclose(Rollout.plain(400, seed=0).plan(env).stderr, 100 / 200**0.5, rtol=0.2)


def test_a_games_best_changes_only_what_it_names(monkeypatch):
    def techniques(best):
        (env := started(PIG)).unwrapped.game.best = best
        return UCT(16, seed=0).plan(env).techniques

    monkeypatch.setattr(Pig, "_measured", False)  # As in a user's game.
    usual = techniques({})
    assert techniques({"graph": usual["graph"]}) == usual


@pytest.mark.parametrize("env_id", [PIG, "VR/Himmelblau-v0"])
def test_an_unknown_option_of_reset_is_told(env_id):
    with pytest.warns(UserWarning, match="'positon'.*'position'"):
        gym.make(env_id).reset(seed=0, options={"positon": {}})


class Shop(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, keys=("stock", "cash"), levels=4):
        sizes = [4] * (len(keys) - 1) + [levels]
        self.observation_space = spaces.Dict(list(zip(keys, map(spaces.Discrete, sizes), strict=True)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return dict.fromkeys(self.observation_space, 0), {}

    def step(self, action):
        return dict.fromkeys(self.observation_space, 1), action + self.np_random.random(), True, False, {}


def test_a_models_refusal_names_what_differs():
    many = [f"item {at}" for at in range(30)]
    for own, other, message in [
        (Shop(), Shop(("cash", "stock")), r"keys was \['stock', 'cash'\]"),
        (Shop(many), Shop(many, 5), r"\['item 29'\].levels was 4, and is 5"),
    ]:
        with pytest.raises(InputError, match=message):
            random_model(own).act(other, *other.reset(seed=0))


@pytest.mark.slow
def test_numpys_true_stops_learning():
    calls = []
    learn(Shop, steps=6000, callback=lambda model: calls.append(1) or np.True_, progress=False)
    assert len(calls) == 1


class Knobs(Shop):
    action_space = spaces.MultiDiscrete([4] * 4)

    def step(self, action):
        return super().step(action.sum())


@pytest.mark.parametrize("afforded, levels, listed", [(100, 2, False), (30_000, 4, True)])
def test_seconds_count_as_the_simulations_that_they_buy(afforded, levels, listed, monkeypatch):
    def searcher_of(agent, env):
        agent.act(env, *env.reset(seed=0, options=None))
        return next(iter(agent._cache.values()))

    real, measured = choosing._afforded, []
    monkeypatch.setattr(choosing, "_afforded", lambda *given: measured.append(real(*given)) or afforded)
    agent = UCT(seconds=0.05, model=Model.pretrained("VR/CantStop-v0"))
    assert searcher_of(agent, gym.make("VR/CantStop-v0")).lookahead.state["levels"] == levels
    assert (searcher_of(UCT(seconds=0.05), Knobs()).simulator.spec.parts == 0) == listed
    assert len(measured) == 2 and min(measured) > 0
