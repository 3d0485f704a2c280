"""Stable-Baselines3's learners get a fair chance, whatever units and spaces an env uses."""

import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import ROOT

from vr_agents import Baseline, compare, load_results

pytest.importorskip("sb3_contrib")
QUICK = {"n_steps": 16, "batch_size": 64}


class Dial(gym.Env):
    """The best action is the share of its range that is observed, in units of `unit`."""

    def __init__(self, low=-1.0, high=1.0, unit=1.0):
        self.action_space, self.unit = spaces.Box(low, high, (1,), np.float64), unit
        self.observation_space = spaces.Dict(share=spaces.Box(0, unit, (1,), np.float64))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.share = self.np_random.uniform(0.5, 1, 1)
        return {"share": self.share * self.unit}, {}

    def step(self, action):
        share = (action - self.action_space.low) / (self.action_space.high - self.action_space.low)
        return {"share": self.share * self.unit}, -abs(share - self.share)[0], True, False, {}


def trained(baseline, env, episodes=4, **options):
    return compare({"it": baseline}, env, episodes, progress=False, **options)["it"]


@pytest.mark.parametrize("name", ["ppo", "a2c"])
@pytest.mark.slow
def test_units_do_not_change_the_score(name, tmp_path):
    baseline, large = (
        Baseline(name, 2048, seeds=1, n_steps=8, learning_rate=0.003),
        lambda: Dial(0, 1000, 1e4),
    )
    plain, scaled = trained(baseline, Dial, 20), trained(baseline, large, 20, out=tmp_path)
    assert scaled.mean == pytest.approx(plain.mean, abs=0.02) and scaled.mean > -0.17  # Untrained, -0.25.
    (tmp_path / "episodes.csv").write_text("")
    np.testing.assert_array_equal(trained(baseline, large, 20, out=tmp_path).returns, scaled.returns)


def test_a_baseline_of_format_1_plays_as_it_did_and_says_that_it_was_unscaled(tmp_path):
    shutil.copytree(ROOT / "tests/stored/baseline-1", out := tmp_path / "run")
    before = load_results(out)["ppo"].returns
    (out / "episodes.csv").write_text("")
    ppo = Baseline("ppo", 256, seeds=1, **QUICK, learning_rate=0.1, policy_kwargs={"net_arch": [4]})
    with pytest.warns(UserWarning, match="without scaling"):
        found = compare({"ppo": ppo}, "Pendulum-v1", 2, out=out, env_kwargs={"max_episode_steps": 20})
    np.testing.assert_allclose(found["ppo"].returns, before, rtol=1e-5)


def test_a_given_seed_is_only_the_first_and_settings_are_not_shared():
    network = {"net_arch": [8]}
    three = trained(Baseline("a2c", 128, seeds=3, seed=5, policy_kwargs=network), Dial)
    second = trained(Baseline("a2c", 128, seeds=1, seed=6, policy_kwargs=network), Dial)
    assert len({one.mean for one in three.by_seed}) == 3 and three.by_seed[1].mean == second.mean
    assert network == {"net_arch": [8]}


def test_a_search_leaves_a_schedule_as_it_is():
    baseline = Baseline("a2c", 128, seeds=1, search=3, learning_rate=lambda left: 0.0)
    assert trained(baseline, Dial).mean < -0.05  # It has learned nothing.


class Guess(gym.Env):
    """It shows one of two observations, and pays for naming which."""

    action_space = spaces.Discrete(2)

    def __init__(self, space, shown):
        self.observation_space, self.shown = space, shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.which = int(self.np_random.integers(2))
        return self.shown[self.which], {}

    def step(self, action):
        return self.shown[self.which], float(action == self.which), True, False, {}


IMAGES = [np.full((7, 7, 3), level, np.uint8) for level in (0, 255)]


@pytest.mark.parametrize(
    "name, space, shown",
    [
        ("ppo", spaces.Discrete(2, start=5), [5, 6]),
        ("dqn", spaces.MultiDiscrete([2], start=[-1]), [np.array([-1]), np.array([0])]),
        ("ppo", spaces.Dict(a=spaces.Dict(b=spaces.Discrete(2))), [{"a": {"b": at}} for at in (0, 1)]),
        ("dqn", spaces.Box(0, 255, (7, 7, 3), np.uint8), IMAGES),
        (
            "dqn",
            spaces.Dict(a=spaces.Box(0, 9), b=spaces.Discrete(2)),
            [{"a": [at], "b": 0} for at in (0, 9)],
        ),
    ],
)
@pytest.mark.slow
def test_it_learns_from_any_kind_of_observation(name, space, shown):
    settings = QUICK if name == "ppo" else {"buffer_size": 1000}
    assert trained(Baseline(name, 1024, seeds=1, **settings), lambda: Guess(space, shown), 12).mean == 1
