"""`evaluate` and `compare` with `antithetic=True`."""

import pickle

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import assert_lower_variance, assert_mean

from vr_agents import Heuristic, compare, evaluate

OMAHA = "VR/OmahaHiLo-v0"
RULE = Heuristic("hand-strength")


def table_of_three():
    return pettingzoo.make("aec", OMAHA, players=3)


@pytest.mark.parametrize(
    ("agent", "env", "settings"),
    [
        (RULE, OMAHA, {"env_kwargs": {"opponent": "call"}}),
        (RULE, table_of_three, {"opponent": "call"}),
        (Heuristic("hold-at-20"), "VR/Pig-v0", {"env_kwargs": {"turns": 3}}),
    ],
)
@pytest.mark.slow
def test_pairs_are_unbiased_and_have_less_variance_than_two_episodes(agent, env, settings):
    paired = evaluate(agent, env, 6000, seed=1, antithetic=True, **settings)
    plain = evaluate(agent, env, 6000, seed=2, **settings).returns.reshape(-1, 2).mean(axis=1)
    assert_mean(paired.samples - plain, 0)
    assert_lower_variance(paired.samples, plain)


def test_errors_are_measured_over_pairs():
    results = compare({"rule": RULE, "random": Heuristic()}, OMAHA, 102, antithetic=True)
    rule, other = (result.returns.reshape(51, 2).mean(axis=1) for result in results.values())
    assert results["rule"].stderr == pytest.approx(rule.std(ddof=1) / np.sqrt(51))
    assert results.difference("random").stderr == pytest.approx((other - rule).std(ddof=1) / np.sqrt(51))
    seeds = results["rule"].episodes["seed"]
    assert (seeds[::2] == seeds[1::2]).all()
    assert len(set(seeds)) == 51
    assert "mirrored" in results.table()
    assert "antithetic" in repr(pickle.loads(pickle.dumps(results["rule"])))


class DropsOptions(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)


@pytest.mark.parametrize(
    ("env", "episodes", "antithetic", "message"),
    [
        (OMAHA, 7, True, "episodes must be even"),
        (OMAHA, 8, "yes", "antithetic must be one of"),
        ("VR/Dominion-v0", 8, True, "antithetic support; VR/Dominion-v0"),
        ("CartPole-v1", 8, True, "antithetic support; CartPole-v1"),
        (lambda: DropsOptions(gym.make(OMAHA)), 8, True, "pass on reset's options"),
    ],
)
def test_what_cannot_be_paired_is_refused(env, episodes, antithetic, message):
    with pytest.raises(ValueError, match=message):
        evaluate(Heuristic(), env, episodes, antithetic=antithetic)


def test_a_game_without_support_refuses_a_mirrored_reset():
    with pytest.raises(ValueError, match="Dominion does not declare"):
        gym.make("VR/Dominion-v0").reset(options={"mirrored": True})
