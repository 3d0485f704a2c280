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
}


@pytest.mark.parametrize("name", CASES)
def test_interpreted_and_compiled_plans_are_equal(name, monkeypatch):
    def plans(interprets):
        monkeypatch.setenv("VR_INTERPRET", interprets)
        env, agent, found = make(), kind(64, seed=0, on_peeking="allow", **settings), []
        seen = env.reset(seed=0) or ()
        for _ in range(3):
            plan = agent.plan(env, *seen)
            found.append((plan.action, plan.values, plan.visits, plan.stderr))
            seen = (env.step(plan.action) or ())[::4]
        assert [one._interprets for one in agent._cache.values()] == [interprets == "1"]
        return found

    make, kind, settings = CASES[name]
    np.testing.assert_equal(plans("1"), plans("0"))


def test_a_first_plan_with_an_empty_cache_leaves_the_loop_uncompiled(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("VR_INTERPRET")
    code = """
import gymnasium, vr_agents
(env := gymnasium.make("FrozenLake-v1")).reset(seed=0)
(agent := vr_agents.UCT(16)).plan(env)
print([one._interprets for one in agent._cache.values()])
"""
    assert run_python("-c", code).stdout.strip() == "[True]"
