"""Rules with whole numbers end at the best point of their grid."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import tune_agent


class Valley(gym.Env):
    """The best action is (7, 3). From (6, 4) a change of one part alone is worse. Luck dwarfs all that."""

    observation_space, action_space = spaces.Discrete(1), spaces.Box(-99, 99, (2,), np.int64)
    steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        Valley.steps += 1
        cost = 5 * abs(action.sum() - 10) + abs(action[0] - 7)
        return 0, 100 * self.np_random.normal() - cost * self.np_random.uniform(0.5, 1.5), False, False, {}


def rule(observation, first=2, second=6):
    return np.array([first, second])


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_whole_numbers_within_its_budget(seed):
    Valley.steps = 0
    tuning = tune_agent(rule, Valley, 600, average_over=20, seed=seed, progress=False)
    assert tuning.agent.keywords == {"first": 7, "second": 3} and tuning.x.tolist() == [7, 3]
    assert abs(tuning.gain.mean - 15) < 4 * tuning.gain.stderr and tuning.evaluations <= 600
    assert Valley.steps < 20 * 600 + 2000  # The rest examine the env.


def test_the_race_keeps_to_the_bounds_and_is_stored(tmp_path):
    given = {"parameters": {"first": (0, 5), "second": (0, 9)}, "average_over": 5, "progress": False}
    for _ in range(2):
        assert tune_agent(rule, Valley, 400, checkpoint=tmp_path / "run", **given).x.tolist() == [5, 5]
    assert json.loads((tmp_path / "run").read_text())["final"]["x"] == [5, 5]
