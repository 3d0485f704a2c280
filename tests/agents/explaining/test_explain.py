"""Trees recover rules that are known, and their losses are what closed forms say."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import UCT, Model, evaluate, explain
from vr_agents.cli import main
from vr_envs import InputError


class Orders(gym.Env):
    """Action 1 pays 1 where stock and orders are at most 9, and action 0 elsewhere. Action 2 pays nothing."""

    observation_space, action_space = spaces.Box(0, 9, (2,), np.float32), spaces.Discrete(3)
    action_names = ("wait", "order", "sell")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return self.show(), {}

    def show(self):
        self.seen = self.np_random.integers(10, size=2).astype(np.float32)
        return self.seen.copy()

    def pay(self, action):
        return float(action == best(self.seen))

    def step(self, action):
        self.day, reward = self.day + 1, self.pay(action)
        return self.show(), reward, self.day == 10, False, {}


def best(observation):
    return int(observation.sum() <= 9)


def test_it_recovers_a_rule_and_prices_where_another_departs(tmp_path):
    given = {"names": ["stock", "$on order$"], "against": lambda seen: 0, "progress": False}
    found = explain(best, Orders, 160, out=tmp_path, **given)
    assert "if stock + $on order$ <= 9: order\nelse: wait" in repr(found) and found.loss.mean == 0
    ((where, share, does, would, worth),) = found.departures
    assert (where, does, would) == ("stock + $on order$ <= 9", "order", "wait")
    assert abs(share - 0.55) < 0.1 and abs(worth.mean - 5.5) < 4 * worth.stderr
    assert evaluate(pickle.loads(pickle.dumps(found)), Orders, 5, progress=False).mean == 10
    assert found.plot(tmp_path / "map.png").axes[0].collections[0].get_array().sum() == 55
    assert repr(explain(best, Orders, 160, workers=2, out=tmp_path, **given)) == repr(found)


def test_a_printed_threshold_sorts_decimals_as_it_does_their_float32_forms():
    from vr_agents.explaining.trees import _threshold_between

    assert 0.75 <= _threshold_between(0.75, float(np.float32(0.8))) < 0.8


def test_its_loss_is_that_of_its_rule():
    found = explain(best, Orders, 160, leaves=2, sums=False, progress=False)
    wrong = np.mean([found.rule(seen) != best(seen) for seen in np.indices((10, 10)).reshape(2, -1).T])
    assert wrong >= 0.25 and abs(found.loss.mean - 10 * wrong) < 4 * found.loss.stderr


class Stakes(Orders):
    """The first number decides the action, but for a rare case where a mistake costs far more."""

    def pay(self, action):
        return 100.0 * (action == 2) if self.seen[1] == 9 else float(action == (self.seen[0] > 4))


def test_a_split_goes_where_mistakes_cost_most():
    found = explain(UCT(12, horizon=1), Stakes, 80, leaves=2, progress=False)
    assert "if observation[1] <= 8" in repr(found) and "else: sell" in repr(found) and not found.notes


class Masked(Orders):
    def action_masks(self):
        return np.array([True, self.seen[0] != 3, True])

    def pay(self, action):
        assert self.action_masks()[action]
        return float(action == masked_best(self.seen, self.action_masks()))


def masked_best(observation, mask):
    return best(observation) if mask[best(observation)] else 2


def test_a_leaf_falls_back_where_its_action_is_illegal():
    found = explain(masked_best, Masked, 160, leaves=2, progress=False)
    assert "order, or if that is illegal sell" in repr(found) and found.loss.mean == 0


class Wide(Orders):
    action_space = spaces.MultiDiscrete([17, 17])

    def action_masks(self):
        return np.arange(34) != self.seen[0]

    def pay(self, action):
        assert action[0] != self.seen[0]
        return 0.0


class Far(Orders):
    action_space = spaces.Box(10000, 10004, (1,))

    def pay(self, action):
        return -abs(float(action[0]) - 10001 - 2 * best(self.seen))


def test_many_masked_actions_and_a_range_far_from_zero():
    assert (
        explain(lambda seen: np.array([seen[0] + 1, 2], int), Wide, 16, leaves=2, progress=False).loss.mean
        == 0
    )
    assert explain(lambda seen: np.float32([10001 + 2 * best(seen)]), Far, 80, progress=False).loss.mean == 0


class Aim(Orders):
    action_space = spaces.Box(0, 9, (1,), np.float32)

    def pay(self, action):
        return -(float(action[0] - self.seen[0]) ** 2)


def test_real_actions(tmp_path):
    """Two equal halves of ten levels leave a variance of 2."""
    found = explain(
        lambda seen: seen[:1], Aim, 400, leaves=2, against=lambda seen: seen[:1] * 0, progress=False
    )
    assert abs(found.loss.mean - 20) < 4 * found.loss.stderr + 0.5 and found.departures[0].worth.mean > 0
    assert found.plot(tmp_path / "map.png").axes[0].get_xlabel() == "observation[0]"


@pytest.mark.parametrize(
    "given", [{"names": ["one"]}, {"names": "ab"}, {"leaves": 1}, {"against": 3}, {"sums": "all"}]
)
def test_bad_input_is_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        explain(best, Orders, **given)


@pytest.mark.slow
def test_a_tree_is_within_two_percent_of_the_model_in_pig():
    found = explain(Model.pretrained("VR/Pig-v0"), "VR/Pig-v0", 1000, leaves=16, progress=False)
    assert found.loss.interval[1] < 0.02 * found.results["agent"].mean


def test_in_a_game_for_two_and_at_the_command_line(tmp_path, capsys):
    found = explain("hold-at-20", "VR/Pig-v0", 16, opponent="random", leaves=4, progress=False)
    assert "if turn total/20 <= 0.9" in repr(found)
    command = [
        "explain",
        f"{__name__}:Orders",
        "--agent",
        f"{__name__}.best",
        "--names",
        "a, b",
        "--workers",
        "1",
    ]
    assert main([*command, "--episodes", "80", "--out", str(tmp_path)]) == 0
    assert "if a + b <= 9: order" in capsys.readouterr().out and (tmp_path / "map.png").exists()
