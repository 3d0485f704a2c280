"""`learn` with any kind of action, endless episodes and a rule, and what it says when it fails."""

import functools
import shutil
import warnings

import gymnasium as gym
import numpy as np
import operations
import pytest
from gymnasium import spaces
from operations import FewMachines, LostSales, Machines, Reservoirs, Warehouse, regrets
from releases import STORED

from vr_agents import UCT, Heuristic, LearnConfig, Model, evaluate, learn
from vr_agents.learning.fitting.trainer import Trainer
from vr_agents.learning.training_loop import TrainingLoop
from vr_agents.model.learned import core_of
from vr_agents.runs.tensors import read_tensors
from vr_envs import InputError, make_aec

learn = functools.partial(learn, progress=False)


class Echo(gym.Env):
    """Pays for how near each number of the action is to the hint, which is 0 or 1."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, space=None, outliers=0.0, steps=1, pays=True):
        self.action_space, self.outliers, self.steps, self.pays = (
            space or spaces.Discrete(2),
            outliers,
            steps,
            pays,
        )

    def _show(self):
        self.hint = int(self.np_random.integers(2))
        return np.array([-999.0 if self.np_random.random() < self.outliers else self.hint])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self._show(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.time += 1
        reward = 1 - float(np.mean((numbers_of(action) - self.hint) ** 2))
        return self._show(), reward * self.pays, self.time == self.steps, False, {}


def numbers_of(action):
    if isinstance(action, dict | tuple):
        return np.concatenate(
            [numbers_of(one) for one in (action.values() if isinstance(action, dict) else action)]
        )
    return np.ravel(action).astype(float)


@pytest.mark.parametrize(
    "space",
    [
        spaces.MultiDiscrete([3] * 12, start=[-1] * 12),
        spaces.MultiBinary((4, 5)),
        spaces.Box(-1, 2, (2,), np.float32),
        spaces.Box(-2, 3, (3,), np.int32),
        spaces.Dict(level=spaces.Box(0, 2, (1,)), switches=spaces.MultiBinary(2)),
        spaces.Tuple([spaces.Discrete(3), spaces.Box(-1, 1, ())]),
    ],
    ids=str,
)
def test_every_kind_of_action_is_learned(space):
    make = functools.partial(Echo, space)
    model = learn(make, steps=6000)
    assert evaluate(model, make, 20).mean > 0.97 and not model.notes
    assert make().action_space.contains(model.predict(np.ones(1))[0])


def test_advantages_are_in_units_of_reward():
    model = learn(functools.partial(Echo, spaces.Discrete(3)), steps=4000)
    np.testing.assert_allclose(model.advantages(np.ones(1)), [-1, 0, -1], atol=0.15)
    assert model.advantages(np.ones((5, 1))).shape == (5, 3)
    model = learn(functools.partial(Echo, spaces.MultiBinary(8)), steps=6000)
    np.testing.assert_allclose(model.advantages(np.zeros(1)), [[0, -1 / 8]] * 8, atol=0.04)


def test_masks_for_each_part_are_obeyed():
    class Barred(Echo):
        def action_masks(self):
            return np.tile([1, 0, 1], 6).astype(bool)

        def step(self, action):
            assert 1 not in action
            return super().step(action)

    make = functools.partial(Barred, spaces.MultiDiscrete([3] * 6))
    assert set(evaluate(learn(make, steps=3000), make, 20).returns) == {0, 1}


@pytest.mark.parametrize("kind, most", [(Warehouse, 0.15), (Reservoirs, 0.06)])
def test_a_million_actions_and_real_ones_against_exact_solutions(kind, most):
    assert regrets(kind, learn(kind, steps=100_000), 10).mean() < most * regrets(kind, Heuristic(), 10).mean()


def test_an_endless_inventory_is_learned_nearly_to_its_optimum():
    model = learn(functools.partial(LostSales, 4, 2), steps=300_000)
    assert operations.lost_sales_cost(lambda states: model.predict(states)[0], 4, 2) < 1.03 * 4.40
    assert model.value(np.array([5, 4], np.float32)) < 0
    assert model.curve["score"][-1] == pytest.approx(-4.4, abs=0.6)  # A reward per step.
    assert model.curve["steps"][-1] <= 300_000


def test_a_constraint_across_parts_is_never_broken():
    model = learn(FewMachines, steps=30_000)  # The env asserts it.
    lead = evaluate(model, FewMachines, 30).returns - evaluate(Heuristic(), FewMachines, 30).returns
    assert lead.mean() > 3 * lead.std() / np.sqrt(30)


def test_a_good_rule_is_kept_and_a_bad_one_is_left():
    make, rule = functools.partial(Machines, 12), operations.renew_together
    model = learn(make, steps=40_000, policy=rule)
    kept, given = (evaluate(agent, make, 50, progress=False).mean for agent in (model, rule))
    assert kept > 1.05 * given  # These are costs.
    contrary = learn(Echo, steps=3000, policy=lambda observation: 1 - int(observation[0]))
    assert (contrary.curve["rule"][-1], contrary.curve["score"][-1]) == (0, 1)


def test_outliers_do_not_spoil_values_and_are_noticed_in_use():
    model = learn(functools.partial(Echo, outliers=0.002, steps=10), steps=8000, gamma=0.5)
    assert model.value(np.ones(1)) == pytest.approx(1.8, abs=0.3)
    with pytest.warns(UserWarning, match="far outside") as caught:
        model.predict(np.array([[1e6], [2e6]]))
    assert len(caught) == 1


def test_it_says_when_it_has_failed(monkeypatch, tmp_path):
    with pytest.warns(UserWarning, match="not seen to beat random play"):
        learn(functools.partial(Echo, pays=False), steps=500).save(tmp_path / "model")
    assert "random play" in Model.load(tmp_path / "model").notes[0]

    def spoil(loop, *_):
        loop._acting = loop._acting | {"value.2.bias": np.full(1, 1e6, np.float32)}

    monkeypatch.setattr(TrainingLoop, "_fit", spoil)
    with pytest.warns(UserWarning) as caught:
        learn(Echo, steps=2000, policy=lambda observation: int(observation[0]), gamma=0.5)
    said = " ".join(str(one.message) for one in caught)
    assert "ended below the rule" in said and "the rewards allow only 0 to 1" in said


def test_the_callback_sees_each_evaluation_and_can_stop():
    seen = []
    model = learn(Echo, steps=5000, hidden=(7,), callback=lambda model: seen.append(model) or len(seen) == 3)
    assert [len(one.curve["score"]) for one in seen] == [1, 2, 3] and model.curve["steps"][-1] < 2000
    assert core_of(model).arrays["value.0.bias"].shape == (7,)


class Lottery(gym.Env):
    """Four of 500 numbered tickets are on offer. The one taken shows its prize, and pays it a step later."""

    PRIZES = np.random.default_rng(0).integers(0, 3, 500)
    observation_space, action_space = spaces.MultiDiscrete([3, 3, 2]), spaces.Discrete(500)

    def _show(self):
        return np.array([self.time, self.prize, self.offer])

    def action_masks(self):
        return np.arange(500) // 4 == (self.offer + 2 * self.time + 6 * self.prize) * 6

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = self.prize = self.offer = 0
        return self._show(), {}

    def step(self, action):
        reward, self.prize, self.offer = self.prize, int(self.PRIZES[action]), int(self.np_random.integers(2))
        self.time += 1
        return self._show(), float(reward), self.time == 2, False, {}


def test_a_model_can_act_by_the_value_of_each_moves_result():
    model, env = learn(Lottery, steps=20_000, config=LearnConfig(act_by_value=True)), Lottery()
    arrays = core_of(model).arrays
    arrays = arrays | {name: -arrays[name] for name in ("advantage.2.weight", "advantage.2.bias")}
    misled, best = (Model(arrays, vars(core_of(model).metadata) | {"draws": 0}), Lottery.PRIZES[:4].max())
    assert evaluate(misled, Lottery, 10).mean < best
    assert evaluate(Model(arrays, vars(core_of(model).metadata)), Lottery, 10).mean == best
    with pytest.raises(InputError, match="act_by_value=True needs actions that can be listed"):
        learn(Reservoirs, steps=100, config=LearnConfig(act_by_value=True))
    assert model.predict(env.reset(seed=0)[0], action_masks=env.action_masks())[0] < 4  # It needs no env.


def test_values_of_states_and_of_afterstates_stay_within_a_games_rewards():
    pytest.importorskip("pyspiel")
    make, values = functools.partial(make_aec, "VR/OpenSpiel-v0", game="backgammon"), []
    (env := make()).reset(seed=0)
    with warnings.catch_warnings(action="ignore"):  # So few games cannot show that it beats random play.
        model = learn(make, steps=300_000, callback=lambda one: values.append(one.value(env.last()[0])))
    assert core_of(model).metadata.afterstates and not any("values run" in note for note in model.notes)
    assert np.median(np.abs(values)) < 0.5  # The first move is about even.
    assert np.ptp(values) > 0.01  # An untrained network gives 0 everywhere.


class Deadline(gym.Env):
    """Pays for action 1 at one of 30 steps, and fines it at the others. It shows the share of time gone."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward, self.time = action * (1.0 if self.time == 17 else -1.0), self.time + 1
        return np.float32([self.time / 30]), reward, self.time == 30, False, {}


def test_single_steps_of_a_clock_are_told_apart(tmp_path):
    learn(Deadline, steps=8000).save(tmp_path / "model.safetensors")
    assert evaluate(Model.load(tmp_path / "model.safetensors"), Deadline, 2).mean == 1


def test_a_checkpoint_of_format_1_resumes_from_its_best_model(tmp_path):
    shutil.copytree(STORED / "learning-1", folder := tmp_path / "run")
    earlier = Model.load(folder)
    with pytest.raises(KeyboardInterrupt):
        learn(
            "VR/Pig-v0", steps=300_000, out=folder, callback=interrupt_late(len(earlier.curve["steps"]) + 3)
        )
    curve = learn("VR/Pig-v0", steps=300_000, out=folder).curve
    np.testing.assert_array_equal(curve["score"][: len(earlier.curve["score"])], earlier.curve["score"])
    assert curve["steps"][-1] == pytest.approx(300_000, rel=0.05) and np.all(np.diff(curve["steps"]) > 0)
    assert curve["score"][-1] - curve["margin"][-1] > 34  # The score of random play.
    assert "loop" in read_tensors(folder / "checkpoint.safetensors", "vr-planning learning", 3, 10**9)[1]


def interrupt_late(points):
    def callback(model):
        if len(model.curve["steps"]) >= points:
            raise KeyboardInterrupt

    return callback


class Ticket(gym.Env):
    """A ticket costs 0.2, and pays the prize after eight steps. Asking for a second one is fined."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def __init__(self, prize):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wait = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward = self.prize * (self.wait == 1) - action * (1.0 if self.wait else 0.2)
        self.wait = self.wait - 1 if self.wait else 8 * action
        return np.array([self.wait > 0], np.float32), reward + self.np_random.normal(0, 0.1), False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize(("prize", "reversal", "action"), [(0.0, 1.0, 0), (1.0, 1 - 0.99**4, 1)])
def test_search_believes_a_lasting_value_only_if_it_is_borne_out(prize, reversal, action, monkeypatch):
    """The model values a ticket at 1, and never buys one. Four steps on, both envs look the same."""
    monkeypatch.setattr(Trainer, "fit", lambda *arguments: None)
    monkeypatch.setattr(Trainer, "revive", lambda *arguments: False)

    def make():
        return gym.wrappers.TimeLimit(Ticket(prize), 200)

    start = learn(make, steps=1000, hidden=[1], gamma=0.99)
    arrays = {name: array * ("." not in name) for name, array in core_of(start).arrays.items()}
    arrays["value.0.weight"][0, 0] = arrays["value.1.weight"][0, 0] = 1
    arrays["advantage.1.bias"][1] = -0.1
    model = learn(make, steps=100_000, model=Model(arrays, vars(core_of(start).metadata)))
    assert core_of(model).metadata.reversal == pytest.approx(reversal, abs=0.05)
    observation, _ = (env := make()).reset(seed=0)
    assert UCT(64, model=model, seed=0).act(env, observation) == action
