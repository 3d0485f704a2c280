import functools
import itertools
import types

import gymnasium as gym
import numpy as np
import pytest
from common import pig_scores
from helpers import assert_greater, assert_mean, run_python
from pettingzoo import AECEnv
from solved import Stock, given_away
from strangers import Counter, Masked
from threadpoolctl import threadpool_info

from vr_agents import Heuristic, Model, evaluate, learn
from vr_agents.cli import main
from vr_agents.learning import training_loop
from vr_agents.learning.training_loop import TrainingLoop
from vr_envs import InputError, make_aec
from vr_envs.pig import solve

PIG = "VR/Pig-v0"
learn = functools.partial(learn, progress=False)


class Corridor(gym.Env):
    """Steps cost, time is not shown, and only walking eight cells to the right ends it."""

    observation_space, action_space = gym.spaces.Discrete(9), gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell = max(self.cell + int(action), 0)
        return self.cell, -1.0, self.cell == 8, False, {}


class Signal(gym.Env):
    """Pays `unit` for saying which side of `centre` a number is on."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, unit=1.0, centre=0.0, spread=1.0):
        self.unit, self.centre, self.spread = unit, centre, spread

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.number = self.np_random.normal()
        return np.array([self.centre + self.spread * self.number]), {}

    def step(self, action):
        return np.zeros(1), self.unit * (action == (self.number > 0)), True, False, {}


class Nim(AECEnv):
    """Take one or two of seven stones; the last one wins. So leave a multiple of three."""

    metadata = {"name": "nim"}  # noqa: RUF012
    possible_agents = ("a", "b")

    def observation_space(self, agent):
        return gym.spaces.Discrete(8)

    def action_space(self, agent):
        return gym.spaces.Discrete(2)

    def observe(self, agent):
        return self.stones

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.stones = ["a", "b"], "a", 7
        self.rewards, self._cumulative_rewards = {"a": 0, "b": 0}, {"a": 0, "b": 0}
        self.terminations, self.truncations = {"a": False, "b": False}, {"a": False, "b": False}
        self.infos = {"a": {}, "b": {}}

    def step(self, action):
        mover = self.agent_selection
        if self.terminations[mover]:
            self._was_dead_step(action)
            return
        self.stones, self.agent_selection = max(self.stones - 1 - int(action), 0), "ab"[mover == "a"]
        if not self.stones:
            self.rewards, self.terminations = {mover: 1, self.agent_selection: -1}, {"a": True, "b": True}
            self._accumulate_rewards()


@pytest.fixture(scope="module")
def pig():
    return learn(PIG, steps=1_500_000)


def test_pig_is_learned_nearly_to_its_optimum_and_values_are_returns(pig):
    optimum, env = solve(10).value(), gym.make(PIG)
    assert pig_scores(pig, 100).mean() > optimum - 1.5  # Random play gives away 30.
    assert np.mean([pig.value(env.reset(seed=seed)[0]) for seed in range(50)]) == pytest.approx(
        optimum, abs=6
    )
    assert pig.curve["steps"][-1] == pytest.approx(1_500_000, rel=0.05)


@pytest.mark.slow
def test_a_python_env_is_learned_nearly_to_its_optimum():
    assert given_away(Stock, learn(Stock, steps=60_000)) < 0.05


def test_it_explores_where_a_policy_would_go_in_circles():
    def make():
        return gym.wrappers.TimeLimit(Corridor(), 60)

    assert evaluate(learn(make, steps=8000), make, 1).mean == -8


@pytest.mark.parametrize("scales", [(1e-9, 0, 1e6), (1e9, 1e12, 1), (1, -5, 1e-8)])
def test_the_scale_of_rewards_and_observations_does_not_matter(scales):
    make = functools.partial(Signal, *scales)
    assert evaluate(learn(make, steps=1500), make, 200).mean > 0.93 * scales[0]


@pytest.mark.parametrize("convention", ["method", "info", "observation"])
def test_masks_are_obeyed(convention):
    make = functools.partial(Masked, convention)
    assert_mean(evaluate(learn(make, steps=1500), make, 100).returns, 6 * (3 / 3 + 2 * 2 / 3))


def test_actions_with_several_parts():
    def make():
        return gym.wrappers.TimeLimit(Counter(gym.spaces.MultiDiscrete([2, 3], start=[1, 0])), 2)

    assert evaluate(learn(make, steps=1000), make, 1).mean == 2 * (2 + 2)


@pytest.mark.slow
def test_self_play_solves_nim_and_an_opponent_is_played_against():
    model = learn(Nim, steps=3000)
    assert model.predict(np.array([7, 5, 4, 2]))[0].tolist() == [0, 1, 0, 1]
    np.testing.assert_allclose(model.value(np.array([7, 6, 3])), [1, -1, -1], atol=0.25)
    # From 3 stones, taking one wins whenever the random opponent takes one too.
    assert learn(Nim, steps=6000, opponent="random").value(3) == pytest.approx(0, abs=0.35)


@pytest.mark.slow
def test_self_play_in_a_compiled_game_serves_both_of_its_forms():
    model = learn(functools.partial(make_aec, PIG), env_kwargs={"players": 2}, steps=600_000)
    assert_greater(evaluate(model, PIG, 200, env_kwargs={"players": 2, "opponent": "random"}).returns, 0)
    assert_greater(evaluate(model, functools.partial(make_aec, PIG, players=2), 200).returns, 0)


@pytest.mark.parametrize("env, steps", [(PIG, 20_000), (Stock, 1500)])
@pytest.mark.slow
def test_a_seed_fixes_the_model_whatever_the_workers_and_interruptions(env, steps, tmp_path, monkeypatch):
    threads = threadpool_info()
    whole = learn(env, steps=steps, seed=1)
    assert all(library in threadpool_info() for library in threads)
    assert (
        repr(learn(env, steps=steps, seed=1, workers=2))
        == repr(whole)
        != repr(learn(env, steps=steps, seed=2))
    )

    def interrupt(loop, advance=TrainingLoop.advance):
        advance(loop)
        if loop.progress > 0.5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="the same call resumes"):
        patch.setattr("vr_agents.runs.store._SECONDS_BETWEEN_SAVES", 0)
        patch.setattr("vr_agents.runs.store._SAVING_SHARE", 1e9)
        patch.setattr(TrainingLoop, "advance", interrupt)
        learn(env, steps=steps, seed=1, out=tmp_path)
    assert 0.3 * steps < Model.load(tmp_path).curve["steps"][-1] < 0.6 * steps
    with pytest.raises(InputError, match="seed"):
        learn(env, steps=steps, seed=2, out=tmp_path)
    for _ in ("resumed", "already finished"):
        assert (
            repr(learn(env, steps=steps, seed=1, out=tmp_path)) == repr(Model.load(tmp_path)) == repr(whole)
        )


@pytest.mark.slow
def test_a_small_budget_of_compiled_steps_is_fitted_again():
    assert evaluate(learn("VR/FTVAF-v0", steps=100_000), "VR/FTVAF-v0", 1000).mean > 6  # Once gives 3.


def test_going_on_from_a_model_keeps_its_skill_and_its_curve(pig):
    before, later = repr(pig), learn(PIG, steps=100_000, model=pig, seed=1)
    assert repr(pig) == before != repr(later)
    assert later.curve["steps"][-1] == pytest.approx(1_600_000, rel=0.05)
    assert pig_scores(later, 100).mean() > solve(10).value() - 1.5  # At the full rate it loses 4.
    with pytest.raises(InputError, match="learned in VR/Pig-v0"):
        learn(Stock, steps=10, model=pig)


def test_a_model_that_got_worse_is_not_kept(pig, monkeypatch):
    monkeypatch.setattr(
        TrainingLoop,
        "_fit",
        lambda self, *_: vars(self).update(_acting={k: v * 0 for k, v in self._acting.items()}),
    )
    with pytest.warns(UserWarning, match="best model came early"):
        later = learn(PIG, steps=400_000, model=pig)
    assert later.curve["score"][-1] < 10
    np.testing.assert_array_equal(pig_scores(later, 5), pig_scores(pig, 5))


@pytest.mark.parametrize(
    "env, options, message",
    [
        (PIG, {"seconds": 1, "steps": 1}, "one budget"),
        (PIG, {"seconds": float("nan")}, "seconds"),
        (PIG, {"steps": 0}, "steps"),
        (PIG, {"model": "file.safetensors"}, "Model.load"),
        (PIG, {"workers": 0}, "workers"),
        (PIG, {"out": 3}, "out"),
        ("CartPole-v1", {"opponent": Heuristic()}, "PettingZoo"),
        (PIG, {"hidden": 64}, "hidden"),
        (PIG, {"hidden": (64, 0)}, "hidden"),
        (PIG, {"gamma": 2}, "gamma"),
        (PIG, {"callback": 3}, "callback"),
        (PIG, {"policy": 3}, "policy"),
        (PIG, {"policy": "no such rule"}, "no such rule"),
        (Signal, {"env_kwargs": {"unit": 1e40}}, "rewards within"),
    ],
)
def test_bad_arguments_are_refused(env, options, message):
    with pytest.raises(InputError, match=message):
        learn(env, **options)


@pytest.mark.slow
def test_the_commands_learn_and_then_compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["learn", PIG, "--steps", "20000", "--out", "pig"]) == 0
    assert repr(Model.load("pig")) == repr(learn(PIG, steps=20_000))
    assert (tmp_path / "pig/learning.png").stat().st_size > 10_000
    names = ["learned", "pretrained", "model:path=pig", "uct:model=pig", "uct:model=pretrained"]
    options = ["--train-steps", "20000", "--episodes", "4", "--simulations", "4", "--match-up-to", "0"]
    agents = [word for name in names for word in ("--agent", name)]
    assert main(["compare", PIG, *agents, *options, "--luck-model", "pretrained", "--workers", "1"]) == 0
    table = capsys.readouterr().out.partition("paired episodes")[2]
    assert all(f"\n{name} " in table for name in names)
    assert main(["compare", PIG, "--agent", "pretrained", "--env-arg", "turns=3"]) == 2


@pytest.mark.slow
def test_neither_learning_nor_a_model_needs_torch(tmp_path):
    code = """
import sys
sys.modules["torch"] = None
import gymnasium, vr_agents, vr_envs
env = gymnasium.make("VR/Pig-v0")
env.reset(seed=0)
assert vr_agents.UCT(8, model=vr_agents.Model.pretrained("VR/Pig-v0")).act(env) == 0
assert vr_agents.learn("VR/Pig-v0", steps=20_000).act(env) == 0
"""
    run_python("-c", code, cwd=tmp_path)


def test_a_budget_of_seconds_ends_by_the_clock(monkeypatch):
    """The clock is a counter, so the test does not depend on the machine."""
    clock = types.SimpleNamespace(perf_counter=functools.partial(next, itertools.count(0, 0.003)))
    monkeypatch.setattr(training_loop, "time", clock)
    short, long = (learn(PIG, seconds=seconds).curve for seconds in (1, 3))
    assert 0.8 < short["seconds"][-1] < 1.1 and 2.4 < long["seconds"][-1] < 3.1
    assert long["steps"][-1] > short["steps"][-1] and long["score"].max() > 50  # Random play scores about 25.
