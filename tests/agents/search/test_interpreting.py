"""A plan must not depend on whether the search was compiled yet."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import run_python
from operations import FewMachines, Warehouse, order_up_to
from own_env import Shop
from pettingzoo.classic import tictactoe_v3
from solved import Dice

from vr_agents import UCT, Rollout
from vr_envs import make_aec

CASES = {
    "an empirical MDP": (lambda: gym.make("FrozenLake-v1"), UCT, {}),
    "a regression": (lambda: gym.make("CartPole-v1"), UCT, {"horizon": 12}),
    "a fitted variate": (Shop, UCT, {"antithetic": True}),
    "MAST and a TD value": (Dice, UCT, {"graph": False, "regression": False}),
    "the solver": (tictactoe_v3.env, UCT, {}),
    "keyed by state": (Shop, UCT.plain, {"crn": "state", "crn_depth": 1}),
    "stopping early": (Shop, Rollout, {"stop_early": True}),
    "parts": (Warehouse, UCT, {"rollout_policy": order_up_to, "horizon": 3}),
    "a constraint": (FewMachines, UCT, {"horizon": 3}),
    "a compiled game with a regression": (lambda: gym.make("VR/Pig-v0", turns=3), UCT, {}),
    "one with a repeating state": (lambda: gym.make("VR/RandomMDP-v0"), UCT, {"horizon": 5}),
    "one with hidden cards": (lambda: gym.make("VR/Dominion-v0"), UCT, {}),
    "one with a scale of actions": (lambda: gym.make("VR/FTVAF-v0"), UCT, {"antithetic": True}),
    "one for two": (lambda: make_aec("VR/Ludo-v0"), UCT.plain, {"crn": "state"}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_interpreted_and_compiled_plans_are_equal(name, monkeypatch):
    def plans(interprets):
        monkeypatch.setenv("VR_INTERPRET", interprets)
        env, agent, found = make(), kind(64, seed=0, on_peeking="allow", **settings), []
        seen = env.reset(seed=0) or ()
        for _ in range(3):
            plan = agent.plan(env, *seen)
            found.append((plan.action, plan.values, plan.visits, plan.stderr, plan.leads))
            seen = (env.step(plan.action) or ())[::4]
        assert [one._interprets for one in agent._cache.values()] == [interprets == "1"]
        return found

    make, kind, settings = CASES[name]
    np.testing.assert_equal(plans("1"), plans("0"))


@pytest.mark.parametrize("env_id, second", [("FrozenLake-v1", True), ("VR/Bandit-v0", False)])
@pytest.mark.slow
def test_a_first_plan_with_an_empty_cache_leaves_the_loop_uncompiled(env_id, second, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("VR_INTERPRET")
    code = f"""
import gymnasium, vr_agents
(env := gymnasium.make({env_id!r})).reset(seed=0)
(agent := vr_agents.UCT(16)).plan(env)
(searcher,) = agent._cache.values()
print(searcher._interprets)
searcher._decide = lambda seed: print(searcher._interprets)  # To spare the compiling.
searcher.decide(0)
"""
    assert run_python("-c", code).stdout.split() == ["True", str(second)]
