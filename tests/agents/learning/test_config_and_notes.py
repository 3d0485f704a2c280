"""`LearnConfig`, `validation_env`, exploring, parts that interact, and the notes of a run that has failed."""

import copy
import dataclasses
import functools
import itertools
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import LearnConfig, Model, evaluate
from vr_agents import learn as learn_aloud
from vr_agents.learning.defaults import fill_in, tuned
from vr_agents.learning.errors import COLUMNS, FAR, FIRST, SECOND, gains
from vr_agents.learning.experience import COPY
from vr_agents.learning.fitting.replay import Replay
from vr_agents.learning.status import Request
from vr_agents.model.learned import core_of
from vr_envs import InputError, make_aec

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
learn = functools.partial(learn_aloud, progress=False)


class Lorry(gym.Env):
    """One visit costs as much as several bins pay, so it is right to empty all that are worth it, or none."""

    observation_space, action_space = spaces.Box(-1, 1, (6,)), spaces.MultiBinary(6)
    VISIT = 1.6

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.pay = 0, np.float32(self.np_random.uniform(-0.3, 1, 6))
        return self.pay.copy(), {}

    def step(self, action):
        reward, self.time = self.pay @ action - self.VISIT * action.any(), self.time + 1
        self.pay = np.float32(self.np_random.uniform(-0.3, 1, 6))
        return self.pay.copy(), float(reward), self.time == 1, False, {}


class Career(gym.Env):
    """Odd jobs pay 0.02 and let a skill fade. Study pays 1, once the skill has reached 9."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.skill = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        pay = float(self.skill == 9) if action == 1 else 0.02 * (action == 0)
        self.skill = (
            min(self.skill + (self.np_random.random() < 0.5), 9) if action == 1 else max(self.skill - 2, 0)
        )
        return np.full(1, self.skill, np.float32), pay, False, False, {}


class Queue(gym.Env):
    observation_space, action_space = spaces.Box(0, np.inf, (1,)), spaces.Discrete(2)

    def __init__(self, load):
        self.arrival = load / (1 + load)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = 0
        return np.zeros(1, np.float32), {}

    def step(self, serve):
        self.jobs = (
            self.jobs + 1 if self.np_random.random() < self.arrival else max(self.jobs - int(serve), 0)
        )
        return np.full(1, self.jobs, np.float32), -float(self.jobs), False, False, {}


class Hint(gym.Env):
    """To follow the hint earns `worth` times its size."""

    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Discrete(2)

    def __init__(self, worth=1.0):
        self.worth = worth

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hint = np.float32(self.np_random.uniform(-1, 1, 1))
        return self.hint.copy(), {}

    def step(self, action):
        return self.hint.copy(), self.worth * float(self.hint[0]) * (2 * int(action) - 1), True, False, {}


class LongLorry(Lorry):
    def step(self, action):
        observation, reward, *_ = super().step(action)
        return observation, reward + 0.1 * float(observation[0]), self.time == 5, False, {}


def weights_of(model):
    return b"".join(array.tobytes() for name, array in sorted(core_of(model).arrays.items()) if "." in name)


@functools.cache
def usual_model():
    return learn(LongLorry, steps=3000)


def test_a_model_keeps_every_setting_and_those_give_it_again(tmp_path):
    usual_model().save(tmp_path / "model")
    config = Model.load(tmp_path / "model").config
    assert config == usual_model().config and None not in vars(config).values()
    assert repr(learn(LongLorry, steps=3000, config=config)) == repr(usual_model())
    assert Model.pretrained("VR/Pig-v0").config is None


CHANGES = {"learning_rate": 0.01, "gamma": 0.5, "td_lambda": 0.1, "hidden": (8,), "components": 2}
CHANGES |= {
    "batch_size": 16,
    "replay_ratio": 0,
    "target_period": 5,
    "round_steps": 8,
    "copies": 3,
    "depth": 3,
}
CHANGES |= {
    "branching": 0.5,
    "joint_share": 0.0,
    "preference_share": 0.0,
    "epsilon": 1.0,
    "octave_inputs": True,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(LearnConfig)])
def test_every_setting_changes_the_model(name):
    if name == "temperature":  # A part of two values has no softmax to draw from.
        model, other = (learn(Career, steps=3000, config=LearnConfig(temperature=one)) for one in (0.1, 5.0))
    elif name == "act_by_value":
        model, other = (
            learn(Career, steps=3000, config=LearnConfig(act_by_value=one)) for one in (False, True)
        )
    else:
        model, other = (
            learn(LongLorry, steps=3000, config=LearnConfig(**{name: CHANGES[name]})),
            usual_model(),
        )
        assert getattr(model.config, name) == CHANGES[name]
    assert weights_of(model) != weights_of(other)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: LearnConfig(learning_rate=0), "learning_rate must be"),
        (lambda: LearnConfig(copies=17), "copies must be"),
        (lambda: LearnConfig(replay_ratio="often"), 'replay_ratio, if not "equal time"'),
        (lambda: learn(Hint, config={"gamma": 1}), "config must be a LearnConfig"),
        (lambda: learn(Hint, gamma=0.5, config=LearnConfig(gamma=0.9)), "gamma= and config.gamma disagree"),
        (lambda: learn(Hint, steps=9, config=LearnConfig(replay_ratio="equal time")), "needs seconds="),
        (lambda: learn(Hint, validation_env=Hint()), "validation_env must be an id or a function"),
        (lambda: learn(Hint, validation_env=Career), "validation_env must have the spaces of env"),
    ],
)
def test_bad_settings_are_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_run_resumes_only_with_its_own_config(tmp_path):
    learn(Hint, steps=300, out=tmp_path, config=LearnConfig(copies=3))
    assert learn(Hint, steps=300, out=tmp_path, config=LearnConfig(copies=3)).config.copies == 3
    with pytest.raises(InputError, match="config is"):
        learn(Hint, steps=300, out=tmp_path)


def test_defaults_follow_the_budget_smoothly():
    about = core_of(usual_model()).metadata
    for is_compiled in (False, True):
        requests = [
            Request(None, int(1.1**power), False, None, None, LearnConfig(), None) for power in range(60, 220)
        ]
        configs = [fill_in(about, is_compiled, 0.0, request) for request in requests]
        numbers = [
            [*one.hidden, *(value for value in vars(one).values() if type(value) in (int, float))]
            for one in configs
        ]
        changes = np.abs(np.diff(np.log(numbers), axis=0))
        assert 0 < changes.max() < 0.25


def test_tuned_settings_replace_the_defaults_and_yield_to_the_user():
    config = learn("VR/Pig-v0", steps=100, config=LearnConfig(td_lambda=0.1)).config
    assert (config.depth, config.td_lambda, usual_model().config.depth) == (1, 0.1, 2)
    assert [tuned("VR/OpenSpiel-v0", {"game": game}).act_by_value for game in ("2048", "pig")] == [True, None]


def test_hidden_must_agree_with_the_model_to_go_on_from():
    with pytest.raises(InputError, match=r"whose layers are \(64, 64\)"):
        learn(LongLorry, steps=100, model=usual_model(), hidden=(8,))


@pytest.mark.slow
def test_copies_that_land_alike_leave_their_steps_to_those_that_differ(monkeypatch):
    """Serving or not changes nothing at an arrival, nor in an empty queue."""
    rounds, keep = [], Replay.keep
    monkeypatch.setattr(
        Replay, "keep", lambda own, new, count: keep(own, new, count) or rounds.append(new.rows)
    )
    learn(functools.partial(Queue, 0.3), steps=40_000)
    rows = np.concatenate(rounds[-50:])
    assert np.sum(rows["kind"] == COPY) / rows["trials"].sum() == pytest.approx(2, abs=0.2)
    assert np.median(rows["depth"][rows["depth"] > 0]) == 1 and np.mean(rows["depth"][rows["depth"] > 1]) > 3


def test_with_components_the_action_and_the_advantages_are_those_of_enumeration():
    core, seen = core_of(usual_model()), np.float32(np.random.default_rng(0).uniform(-0.3, 1, (20, 6)))
    hidden, actions = seen, np.array(list(itertools.product((0, 1), repeat=6)))
    for at in range(3):
        hidden = (hidden.clip(0) if at else hidden) @ core.arrays[f"advantage.{at}.weight"].T + core.arrays[
            f"advantage.{at}.bias"
        ]
    sums = hidden.reshape(20, 3, 6, 2)[:, :, np.arange(6), actions].sum(axis=-1)
    scores, scale = sums.max(axis=1), core.metadata.asinh_scale
    assert len(set(sums.argmax(axis=1).ravel())) > 1
    np.testing.assert_array_equal(usual_model().predict(seen)[0], actions[scores.argmax(axis=1)])
    for part, found in enumerate(usual_model().advantages(seen)):
        best = np.column_stack([scores[:, actions[:, part] == level].max(axis=1) for level in (0, 1)])
        np.testing.assert_allclose(
            found, scale * np.sinh((best - best.max(axis=1, keepdims=True)) / scale), atol=1e-3
        )


@pytest.mark.slow
def test_parts_that_pay_only_together_are_found():
    pay = np.float32(np.random.default_rng(0).uniform(-0.3, 1, (2000, 6)))
    best = np.maximum(pay.clip(0).sum(axis=1) - Lorry.VISIT, 0).mean()

    def share(**settings):
        actions = learn(Lorry, steps=40_000, config=LearnConfig(**settings)).predict(pay)[0]
        return np.mean((pay * actions).sum(axis=1) - Lorry.VISIT * actions.any(axis=1)) / best

    assert share() > max(0.95, share(components=1, joint_share=0))


@pytest.mark.slow
def test_exploring_finds_a_far_reward_and_a_run_without_it_says_that_it_failed():
    found, missed = (
        learn(Career, steps=80_000, config=LearnConfig(preference_share=share, epsilon=share))
        for share in (None, 0)
    )
    earned = [evaluate(model, Career, 2, average_over=100, warm_up=100).mean for model in (found, missed)]
    assert earned == pytest.approx([1, 0.02]) and not found.notes
    assert any("one action throughout beats the model" in note for note in missed.notes)


@pytest.mark.slow
@pytest.mark.parametrize("load, drifts", [(0.3, False), (0.95, True)])
def test_a_score_that_is_not_the_long_runs_says_so(load, drifts):
    model = learn(functools.partial(Queue, load), steps=60_000)
    assert any("rewards drift" in note for note in model.notes) == drifts
    assert drifts or model.curve["score"][-1] == pytest.approx(-load / (1 - load), abs=0.15)


def test_validation_env_gives_the_curve_and_is_told_if_it_scores_worse():
    alike, worse = (
        learn(Hint, steps=20_000, validation_env=functools.partial(Hint, worth)) for worth in (1, 0.3)
    )
    assert alike.curve["score"][-1] == pytest.approx(0.5, abs=0.1) and not alike.notes
    assert worse.curve["score"][-1] == pytest.approx(0.15, abs=0.03)
    assert any("in validation_env" in note for note in worse.notes)


def test_validation_env_chooses_the_model_that_is_kept():
    start = learn(functools.partial(Hint, -1), steps=2000)
    unchecked, checked = (
        learn(Hint, steps=20_000, model=start, validation_env=other)
        for other in (None, functools.partial(Hint, -1))
    )
    assert evaluate(unchecked, Hint, 100).mean > 0.4 and evaluate(checked, Hint, 100).mean < -0.4


def test_a_rival_counts_only_where_it_won_its_tries_and_was_followed():
    leads = np.full((3, len(COLUMNS)), np.nan)
    leads[:, [FIRST, SECOND, FAR]] = [[1, -2, np.nan], [2, -1, -0.5], [1, 1, np.nan]]
    assert gains(leads).tolist() == [0, -0.5]


@pytest.mark.slow
def test_self_play_is_not_ranked_by_its_score_against_random_play():
    pytest.importorskip("pyspiel")
    model = learn(functools.partial(make_aec, "VR/OpenSpiel-v0", game="kuhn_poker"), steps=40_000)
    assert not any("came early" in note or "gamma" in note for note in model.notes)


class DearToClone(Career):
    def clone_with_rng(self, rng):
        time.sleep(0.005)
        twin = copy.copy(self)
        twin.np_random = np.random.default_rng(rng)
        return twin


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dear_clones_are_fewer_and_deeper_where_time_is_the_budget():
    timed, counted = (learn(DearToClone, **budget).config for budget in ({"seconds": 0.2}, {"steps": 50}))
    assert (timed.depth, timed.branching, counted.depth, counted.branching) == (16, 0.12, 2, 1)


def test_the_encoding_of_an_earlier_model_cannot_be_changed():
    with pytest.raises(InputError, match="octave_inputs=True cannot be combined with model="):
        learn(
            "VR/Pig-v0", steps=9, model=Model.pretrained("VR/Pig-v0"), config=LearnConfig(octave_inputs=True)
        )
