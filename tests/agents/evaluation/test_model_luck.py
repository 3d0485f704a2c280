import copy
import functools
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_lower_variance, assert_mean, random_model

from vr_agents import Heuristic, Model, evaluate
from vr_envs import InputError, make_aec
from vr_envs.pig import solve

PIG = "VR/Pig-v0"


class Secret(gym.Env):
    """Hints at a hidden coin, and pays for naming it. Its hook forgets the hint, and deals the coin again."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin = self.np_random.integers(2)
        return int(self.coin ^ (self.np_random.random() < 0.1)), {}

    def step(self, action):
        return 0, float(action == self.coin) + self.np_random.normal(), True, False, {}

    def clone_with_rng(self, rng):
        twin = copy.copy(self)
        twin.np_random = np.random.default_rng(rng)
        twin.coin = twin.np_random.integers(2)
        return twin


class Believer:
    def predict(self, observation, **options):
        return observation, None


def test_pigs_exact_value_is_found_with_a_twentieth_of_the_episodes():
    result = evaluate(Heuristic("optimal"), PIG, 600, luck_adjusted=Model.pretrained(PIG))
    assert_mean(result.returns, solve(10).value())
    assert result.luck_saving > 20
    np.testing.assert_array_equal(result.episodes["return"], evaluate(Heuristic("optimal"), PIG, 600).returns)


@pytest.mark.parametrize(
    "make, heuristic, seats, episodes",
    [
        (functools.partial(gym.make, PIG, turns=2), "optimal", 1, 2000),
        (functools.partial(gym.make, "VR/OmahaHiLo-v0", opponent="hand-strength"), "hand-strength", 1, 600),
        (functools.partial(make_aec, "VR/OmahaHiLo-v0"), "hand-strength", 2, 600),
        (lambda: gym.wrappers.TransformReward(gym.make(PIG, turns=1), np.sqrt), "optimal", 1, 150),
        (functools.partial(gym.make, "Blackjack-v1"), "random", 1, 200),
    ],
)
@pytest.mark.slow
def test_luck_has_mean_zero_by_a_bad_model_too(make, heuristic, seats, episodes):
    model = random_model(make(), scale=3.0, seats=seats)
    luck = evaluate(Heuristic(heuristic), make, episodes, luck_adjusted=model).episodes["luck"]
    assert luck.std() > 1
    assert_mean(luck, 0)


def test_a_hook_that_deals_again_does_not_bias_it():
    result = evaluate(Believer(), Secret, 200, luck_adjusted=random_model(Secret(), scale=0.01))
    assert_mean(result.returns, 0.9)
    assert_lower_variance(result.returns, result.episodes["return"])


@pytest.mark.slow
def test_it_lowers_the_variance_in_a_python_env_and_leaves_the_episodes_alone():
    def make():
        return gym.wrappers.TransformReward(gym.make(PIG), float)

    model = Model.pretrained(PIG)
    result, raw = evaluate(model, make, 40, luck_adjusted=model), evaluate(model, make, 40).returns
    np.testing.assert_array_equal(result.episodes["return"], raw)
    assert_lower_variance(result.returns, raw)


def test_an_env_with_no_exact_copies_is_refused():
    def make():
        (env := Secret()).lock = threading.Lock()
        return env

    with pytest.raises(InputError, match=r"needs exact copies.*Secret.lock"):
        evaluate(Heuristic(), make, 1, luck_adjusted=random_model(make()))
