"""What the statistics assume of seeds, and runs that resume in an env that has changed."""

import json
import warnings

import careless
import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import assert_mean

from vr_agents import (
    UCB1,
    Heuristic,
    Model,
    compare,
    evaluate,
    learn,
    learning_curves,
    load_results,
    tune_agent,
)
from vr_envs import InputError

MENDED = [
    careless.Careful,
    careless.OwnGenerator,
    careless.OwnRandomState,
    careless.OwnRandom,
    careless.OwnTorch,
    careless.DropsTheSeed,
    careless.SamplesASpace,
    careless.SeedsTheGlobalWhenMade,
    careless.ModuleGenerator,
    careless.Spawns,
    careless.DrawsItsRulesWhenMade,
]
TOLD = {
    careless.FixedSeed: "Different seeds give the same chance",
    careless.FixedGlobalSeed: "Different seeds give the same chance",
    careless.FewSeeds: "Different seeds give the same chance",
    careless.FixedTape: "Every seed starts",
    careless.HandMadeGenerator: "depends on those before it",
    careless.FreshGenerator: "Equal seeds give different episodes",
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stay(observation):
    return 0


@pytest.mark.parametrize("kind", MENDED)
@pytest.mark.slow
def test_intervals_cover_the_known_mean(kind):
    results = [evaluate(stay, kind, 128, seed=seed, progress=False) for seed in range(60)]
    covered = sum(result.interval[0] < 0 < result.interval[1] for result in results)
    assert covered >= scipy.stats.binom.ppf(0.001, len(results), 0.95)
    means = np.array([result.mean / result.stderr for result in results])
    assert 0.7 < means.std() < 1.35 and len(set(results[0].returns)) == 128
    np.testing.assert_array_equal(results[0].returns, evaluate(stay, kind, 128).returns)


@pytest.mark.parametrize(
    "kind", [careless.OwnGenerator, careless.ModuleGenerator, careless.CountsItsEpisodes]
)
@pytest.mark.slow
def test_workers_change_nothing(kind):
    alone = evaluate(stay, kind, 200).returns
    np.testing.assert_array_equal(alone, evaluate(stay, kind, 200, workers=2).returns)
    assert len(set(alone)) == 200


@pytest.mark.parametrize("kind", TOLD)
def test_what_cannot_be_mended_is_told_and_stored(kind, tmp_path):
    with pytest.warns(UserWarning, match=TOLD[kind]):
        result = evaluate(stay, kind, 100, out=tmp_path)
    assert TOLD[kind] in repr(result) and TOLD[kind] in str(load_results(tmp_path))


def test_an_env_without_chance_is_left_in_peace():
    assert evaluate(stay, careless.NoChance, 100).notes == ()


def test_an_agents_own_generator_does_not_repeat_either():
    class Echo(careless.Careful):
        action_space = gym.spaces.Box(-9, 9, (1,))

        def step(self, action):
            return 0, float(action[0]), True, False, {}

    class Noisy:
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def act(self, env):
            return self.rng.normal(size=1)

    assert len(set(evaluate(Noisy(), Echo, 200).returns)) == 200
    assert len(set(evaluate(lambda env: env.action_space.sample(), Echo, 200).returns)) == 200


class ThreeScenarios(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=(seed or 0) % 3, options=options)


@pytest.mark.parametrize("adjusted", [True, Model.pretrained("VR/Pig-v0")], ids=["variate", "model"])
def test_fixed_scenarios_are_not_adjusted_for_luck(adjusted):
    def make():
        return ThreeScenarios(gym.make("VR/Pig-v0"))

    with pytest.warns(UserWarning, match="no return is adjusted"):
        result = evaluate(Heuristic("hold-at-20"), make, 60, luck_adjusted=adjusted)
    assert not result.episodes["luck"].any()


def test_a_variate_whose_mean_is_not_zero_is_told():
    class Biased(careless.Careful):
        def step(self, action):
            return 0, (noise := self.draw()), True, False, {"control_variate": noise + 1}

    with pytest.warns(UserWarning, match="Luck should average 0"):
        evaluate(stay, Biased, 100, luck_adjusted=-1.0)


class Guess(gym.Env):
    """The reward is highest for the action that matches the sign shown."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Discrete(2)
    PAY = 1.0

    def __init__(self, pay=1.0):
        self.rng, self.pay = np.random.default_rng(42), pay

    def reset(self, *, seed=None, options=None):
        self.sign = np.float32([self.rng.normal()])
        return self.sign, {}

    def step(self, action):
        return self.sign, self.PAY * self.pay * float(self.sign[0]) * (2 * action - 1), True, False, {}


def threshold(x):
    return lambda observation: int(observation[0] > x[0])


@pytest.mark.slow
def test_tuning_and_learning_meet_fresh_episodes():
    tuning = tune_agent(threshold, Guess, 3000, x0=[1.0], progress=False)
    assert abs(tuning.x[0]) < 0.4
    assert_mean(evaluate(learn(Guess, steps=4000, progress=False), Guess, 2000).returns, (2 / np.pi) ** 0.5)


def test_every_entry_point_tells():
    with pytest.warns(UserWarning, match="the same chance"):
        tune_agent(lambda x: stay, careless.FixedSeed, 100, x0=[0.0], callback=lambda step: True)
    with pytest.warns(UserWarning, match="the same chance|random play") as caught:
        learn(careless.FixedSeed, steps=100)
    assert "the same chance" in str(caught[0].message)
    with pytest.raises(InputError, match="no wrapper"):
        learning_curves({"ucb": UCB1()}, careless.FixedSeed)


RESUMERS = {
    "evaluate": lambda out: compare({"rule": threshold([0])}, "Guess-v0", 8, out=out),
    "learn": lambda out: learn("Guess-v0", steps=500, out=out),
    "tune": lambda out: tune_agent(threshold, "Guess-v0", 100, x0=[0.0], checkpoint=out / "tuning.json"),
}


def register(monkeypatch, **given):
    spec = gym.envs.registration.EnvSpec("Guess-v0", Guess, disable_env_checker=True, **given)
    monkeypatch.setitem(gym.registry, "Guess-v0", spec)


@pytest.mark.parametrize("name", RESUMERS)
def test_a_run_does_not_resume_in_silence_after_its_env_has_changed(name, tmp_path, monkeypatch):
    register(monkeypatch)
    for _ in range(2):
        RESUMERS[name](tmp_path)
    register(monkeypatch, kwargs={"pay": -1.0})
    with pytest.raises(InputError, match=r"pay was 1.0, and is -1.0"):
        RESUMERS[name](tmp_path)
    register(monkeypatch)
    monkeypatch.setattr(Guess, "PAY", 2.0)
    with pytest.warns(UserWarning, match="env has changed"):
        RESUMERS[name](tmp_path)


def test_a_run_of_an_earlier_release_is_told_that_its_episodes_may_repeat(tmp_path):
    evaluate(stay, careless.OwnGenerator, 8, out=tmp_path)
    run = json.loads((tmp_path / "run.json").read_text())
    del run["env_record"], run["doubts"]
    (tmp_path / "run.json").write_text(json.dumps(run))
    with pytest.warns(UserWarning, match="did not seed all"):
        evaluate(stay, careless.OwnGenerator, 8, out=tmp_path)


def test_a_model_notices_wrappers_that_change_what_it_sees():
    def seen_through(function):
        return lambda: gym.wrappers.TransformObservation(Guess(), function, None)

    model = learn(seen_through(np.negative), steps=500)
    evaluate(model, lambda: gym.wrappers.TimeLimit(seen_through(np.negative)(), 5), 2)
    evaluate(model, lambda: gym.wrappers.TransformReward(seen_through(np.negative)(), abs), 2)
    for make, words in ((Guess, "negative.* is missing"), (seen_through(np.abs), "absolute.* is new")):
        with warnings.catch_warnings(), pytest.warns(UserWarning, match=words):
            evaluate(model, make, 2)
