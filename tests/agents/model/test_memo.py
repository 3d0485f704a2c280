"""What a search remembers of the network's answers changes no plan."""

import gymnasium as gym
import numpy as np
import pytest

from vr_agents import UCT, Model
from vr_agents.model.greedy import Networks


@pytest.mark.parametrize("env_id", ["VR/Pig-v0", "VR/CantStop-v0"])
@pytest.mark.slow
def test_plans_are_the_same_without_it(env_id, monkeypatch):
    def values():
        env, agent, found = gym.make(env_id), UCT(600, model=Model.pretrained(env_id), seed=0), []
        env.reset(seed=0)
        for _ in range(6):
            found.append((plan := agent.plan(env)).values)
            env.step(plan.action)
        return np.concatenate(found)

    remembered = values()
    monkeypatch.setattr(Networks, "with_memo", Networks.for_another_thread)
    np.testing.assert_allclose(remembered, values(), rtol=1e-6)
