"""Envs and wrappers as people really write them: the right number, or a clear message."""

import functools
import gc
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import assert_mean, started
from pettingzoo import AECEnv
from pettingzoo.classic.tictactoe import tictactoe
from pettingzoo.utils import BaseWrapper
from pettingzoo.utils import wrappers as zoo
from strangers import reset

from vr_agents import UCT, Heuristic, PartMCTS, Rollout, compare, estimate_difference, evaluate
from vr_envs import InputError, check_cloneable, clone, make_aec
from vr_envs.cloning.copying.contents import state_key
from vr_envs.cloning.copying.mirror import MirroredGenerator
from vr_envs.cloning.stepping import gymnasium_wrappers as known

PIG = "VR/Pig-v0"


class OneStep(gym.Env):
    action_space = observation_space = spaces.Discrete(2)

    def __init__(self, result=lambda env, action: (0, 1.0, True, False, {})):
        self.result = result

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seed = seed
        return 0, {}

    def step(self, action):
        return self.result(self, action)


class Gamble(AECEnv):
    """The first player gambles at moves 0 and 2, and its `info` is never cleared."""

    metadata, possible_agents = {}, ["a", "b"]

    @functools.cache  # noqa: B019
    def action_space(self, agent):
        return spaces.Discrete(2)

    observation_space = action_space

    def observe(self, agent):
        return 0

    def reset(self, seed=None, options=None):
        self.rng, self.moves = np.random.default_rng(seed), 0
        self.agents, self.agent_selection, self.infos = ["a", "b"], "a", {"a": {}, "b": {}}
        self.rewards, self._cumulative_rewards = dict.fromkeys("ab", 0.0), dict.fromkeys("ab", 0.0)
        self.terminations, self.truncations = dict.fromkeys("ab", False), dict.fromkeys("ab", False)

    def step(self, action):
        if self.terminations[self.agent_selection]:
            return self._was_dead_step(action)
        self._cumulative_rewards[self.agent_selection], self.rewards = 0.0, dict.fromkeys("ab", 0.0)
        if self.moves in (0, 2):  # Equal constants in a row must both count.
            self.rewards["a"] = self.infos["a"]["control_variate"] = 1.0 if self.rng.random() < 0.5 else -1.0
        self._accumulate_rewards()
        self.moves += 1
        self.agent_selection = "a" if self.moves == 2 else "b"
        self.terminations = dict.fromkeys("ab", self.moves == 6)


class KeptInfo(OneStep):
    def reset(self, **given):
        self.info, self.moves = {}, 0
        return super().reset(**given)

    def step(self, action):
        reward, self.moves = 0.0, self.moves + 1
        if self.moves in (1, 3):
            reward = self.info["control_variate"] = self.np_random.normal()
        return 0, reward, self.moves == 5, False, self.info


@pytest.mark.parametrize("make, moves", [(Gamble, 0), (Gamble, 2), (KeptInfo, 0), (KeptInfo, 1)])
def test_a_variate_left_in_info_counts_once(make, moves):
    env = reset(make())
    for _ in range(moves):
        env.step(0)
    settings = {"root": "equal", "control_variates": "stake", "seed": 0}
    assert UCT.plain(60, coefficient=0.0, **settings).plan(env).stderr.min() > 0.05
    plan = UCT.plain(60, coefficient=-1.0, **settings).plan(env)
    np.testing.assert_allclose([plan.values, plan.stderr], 0, atol=1e-7)


@pytest.mark.parametrize("make", [Gamble, KeptInfo])
def test_a_variate_left_in_info_adjusts_a_score_once(make):
    raw = evaluate(Heuristic(), make, 20).episodes["return"]
    adjusted = evaluate(Heuristic(), make, 20, luck_adjusted=-1.0)
    assert raw.std() > 0.3
    np.testing.assert_allclose(adjusted.returns, 0, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.int32, np.uint64])
@pytest.mark.parametrize("size", [None, 3])
def test_mirrored_draws_do_not_overflow(dtype, size):
    high = dtype(np.iinfo(dtype).max)
    low = dtype(high - dtype(20))
    plain, mirrored = (kind(np.random.PCG64(0)) for kind in (np.random.Generator, MirroredGenerator))
    pair = [rng.integers(low, high, size, dtype, endpoint=True) for rng in (plain, mirrored)]
    assert {int(a) + int(b) for a, b in zip(*map(np.ravel, pair), strict=True)} == {int(low) + int(high)}
    assert type(pair[0]) is type(pair[1])
    for draw, total in (
        (lambda rng: rng.uniform(low, high), float(low) + float(high)),
        (lambda rng: rng.normal(high), 2.0 * float(high)),
    ):
        assert draw(plain) + draw(mirrored) == pytest.approx(total)


@pytest.mark.parametrize("reward", [np.array([1.5]), [1.5], np.array([[1.5]], np.float32), np.float16(1.5)])
@pytest.mark.parametrize("info", [{}, None])
def test_one_number_in_any_form_is_a_reward(reward, info):
    make = functools.partial(OneStep, lambda env, action: (0, reward, True, False, info))
    assert evaluate(UCT.plain(4), make, 2).mean == UCT(4).plan(reset(make())).values[0] == 1.5


@pytest.mark.parametrize(
    "result, message",
    [
        ((0, 1.0, True, {}), "five values"),
        (None, "five values"),
        ((0, np.ones(2), True, False, {}), "reward"),
        ((0, None, True, False, {}), "reward"),
    ],
)
@pytest.mark.parametrize("limited", [False, True])
def test_a_bad_step_is_named(result, message, limited):
    def make():
        env = OneStep(lambda env, action: result)
        return wrappers.TimeLimit(env, 5) if limited and result else env

    for call in (
        lambda: evaluate(Heuristic(), make, 2),
        lambda: UCT(4).act(reset(make())),
        lambda: check_cloneable(make()),
    ):
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("old", [lambda self, seed=None: (0, 1), lambda self, seed=None: np.zeros(2)])
def test_an_old_reset_is_named(old):
    with pytest.raises(InputError, match="reset must"):
        evaluate(Heuristic(), type("Old", (OneStep,), {"reset": old}), 2)


@pytest.mark.parametrize("bad", [math.nan, -math.inf])
def test_a_return_that_is_not_finite_names_its_episode(bad):
    seed = evaluate(Heuristic(), OneStep, 9).episodes["seed"][7]
    make = functools.partial(
        OneStep, lambda env, action: (0, bad if env.seed == seed else 1.0, True, False, {})
    )
    with pytest.warns(UserWarning, match=rf"{bad} in episode 7 \(seed {seed}\)"):
        assert "episode 7" in str(compare({"random": Heuristic()}, make, 9, workers=2))


@pytest.mark.slow
def test_neighbouring_episodes_share_no_luck_under_a_wrapper_that_counts_on():
    result = evaluate(Heuristic(), lambda: zoo.MultiEpisodeEnv(make_aec(PIG, goal=10), 8), 400)
    centred = result.returns - result.mean
    assert_mean(centred[2:] * centred[:-2], 0)
    assert np.diff(np.sort(result.episodes["seed"])).min() > 10**6


class Hiding(BaseWrapper):
    def observe(self, agent):
        return self.env.observe(agent)["observation"]


class NoCorners(BaseWrapper):
    def observe(self, agent):
        seen = self.env.observe(agent)
        return seen | {"action_mask": seen["action_mask"] * np.array([0, 1, 0, 1, 1, 1, 0, 1, 0], np.int8)}


@pytest.mark.parametrize(
    "wrap, free",
    [
        (lambda env: zoo.FlattenObservationV1(env), [3, 5, 6, 7, 8]),
        (lambda env: zoo.DelayObservationV1(env, 1), [3, 5, 6, 7, 8]),
        (Hiding, [3, 5, 6, 7, 8]),
        (lambda env: zoo.FlattenObservationV1(NoCorners(env)), [3, 5, 7]),
    ],
)
@pytest.mark.slow
def test_a_pettingzoo_mask_is_found_behind_observation_wrappers(wrap, free):
    env = reset(wrap(tictactoe.env()))
    for square in (0, 1, 2, 4):
        env.step(square)
    if len(free) == 5:
        assert UCT(32, seed=0).plan(env).actions.tolist() == free
    assert {Heuristic(seed=seed).act(env) for seed in range(40)} == set(free)


class MaskInObservation(gym.Env):
    """The legal action alternates, and the other costs 1."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(action_mask=spaces.Box(0, 1, (2,), np.int8), x=spaces.Box(0, 9, (1,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.moves = 0
        return self.look(), {}

    def look(self):
        return {"action_mask": np.eye(2, dtype=np.int8)[self.moves % 2], "x": np.float32([self.moves])}

    def step(self, action):
        reward, self.moves = -float(action != self.moves % 2), self.moves + 1
        return self.look(), reward, self.moves == 6, False, {}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.FilterObservation(env, ["x"]),
        lambda env: wrappers.NormalizeObservation(wrappers.FlattenObservation(env)),
        lambda env: wrappers.FrameStackObservation(env, 2),
        lambda env: wrappers.DelayObservation(env, 1),
    ],
)
def test_a_gymnasium_mask_that_a_wrapper_hides_is_kept_or_refused(wrap):
    for agent in (Heuristic(), UCT(8)):
        assert evaluate(agent, lambda: wrap(MaskInObservation()), 3).mean == 0
        env = wrap(MaskInObservation())
        with pytest.raises(InputError, match="hides the action mask"):
            agent.act(env, *env.reset(seed=0))


class CountingSwap(gym.ActionWrapper):
    calls = 0

    def action(self, action):
        self.calls += 1
        return 1 - action


@pytest.mark.parametrize("wrap", [lambda env: wrappers.StickyAction(env, 0.001), CountingSwap])
@pytest.mark.parametrize("agent", [UCT(16, seed=0), Heuristic("hold-at-20"), Heuristic(seed=0)], ids=repr)
def test_acting_does_not_change_an_action_wrapper(wrap, agent):
    env = reset(wrap(gym.make(PIG)))
    env.step(0)
    before = state_key(env)
    action = agent.act(env)
    assert state_key(env) == before
    if "hold" in repr(agent):
        assert action == (wrap is CountingSwap)  # It rolls.


def test_a_mask_is_read_through_a_wrapper_that_clones_leave_out():
    class OnlyStop(gym.Wrapper):
        def action_masks(self):
            return np.array([0, 1])

    env = reset(wrappers.RenderCollection(OnlyStop(gym.make(PIG, render_mode="ansi"))))
    assert UCT(8).plan(env).actions.tolist() == [1]


@pytest.mark.slow
def test_a_methods_cache_does_not_keep_clones():
    env, agent = reset(zoo.AssertOutOfBoundsWrapper(Gamble())), UCT(100, seed=0)
    space, counts = env.action_space("a"), []
    for _ in range(3):
        agent.act(clone(env, 0))
        gc.collect()
        counts.append(sum(type(value) is Gamble for value in gc.get_objects()))
    assert counts[-1] == counts[0] and env.action_space("a") is space
    twin = pickle.loads(pickle.dumps(clone(env, 0)))
    assert twin.action_space("a") is twin.action_space("a")


class LongWait(OneStep):
    def reset(self, **given):
        self.steps = 0
        return super().reset(**given)

    def step(self, action):
        self.steps += 1
        return 0, 0.1 + (self.steps == 1200), self.steps == 1200, False, {}


def test_a_default_horizon_that_cuts_simulations_says_so(recwarn):
    env = reset(LongWait())
    for settings in ({"horizon": 50}, {"horizon": 2000}, {"gamma": 0.9}):
        assert not Rollout(2, **settings).plan(env).notes
    assert not Rollout(2).plan(reset(wrappers.TimeLimit(LongWait(), 1000))).notes and not recwarn
    with pytest.warns(UserWarning, match="horizon of 1,000"):
        plan = Rollout(2).plan(env)
    assert "horizon" in str(plan) and "horizon" in plan._repr_html_()
    for call in (
        lambda: UCT(2).act(env),
        lambda: estimate_difference("random", "random", env, 1),
        lambda: evaluate(Rollout(2), lambda: LongestStart(LongWait()), 2, workers=2),
    ):
        with pytest.warns(UserWarning, match="horizon of 1,000"):
            call()
    assert "30 steps ahead" in str(PartMCTS(8, seed=0).plan(started("Pendulum-v1")))


class LongestStart(gym.Wrapper):
    """The real episode ends at once, and a clone's does not."""

    def reset(self, **given):
        self.real = id(self)
        return super().reset(**given)

    def step(self, action):
        observation, reward, ended, *rest = super().step(action)
        return observation, reward, ended or self.real == id(self), *rest


def test_a_plan_of_very_many_actions_shows_the_best():
    env = OneStep(lambda env, action: (0, float(action), True, False, {}))
    env.action_space = spaces.Discrete(100_000)
    plan = UCT(64, seed=0).plan(reset(env))
    assert str(plan).splitlines()[1].split()[:2] == [">", str(plan.action)]
    assert "99,970 more" in str(plan) and max(map(len, (str(plan), repr(plan), plan._repr_html_()))) < 10_000
    assert len(plan.plot().axes[1].patches) == 30


class Roller:
    def act(self, env):
        return 0 if env.action_masks()[0] else 1


@pytest.mark.parametrize("opponent", ["hold-at-20", Roller()], ids=["heuristic", "agent"])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_time_limit_counts_only_the_learners_steps(opponent, threads):
    position = {"player": 0, "scores": [0, 99], "turn_total": 0}
    env = started(PIG, position, players=2, opponent=opponent, max_episode_steps=1)
    plan = UCT.plain(20_000, root="equal", seed=0, threads=threads).plan(env)
    # The opponent wins with any roll but a 1. It gets its turn after a stop, or after a 1.
    assert np.all(abs(plan.values - [-5 / 36, -5 / 6]) < 4 * plan.stderr + 0.01)


def test_a_time_limit_that_cannot_be_read_is_stepped_through(monkeypatch):
    monkeypatch.setattr(known, "_read_time_limit", lambda wrapper: wrapper._renamed)
    monkeypatch.setattr(known, "_time_limits_can_be_read", known._time_limits_can_be_read.__wrapped__)
    env = started(PIG, {"turn": 0, "score": 0, "turn_total": 9}, max_episode_steps=1)
    plan = UCT.plain(16, seed=0).plan(env)
    assert (plan.path, plan.values.tolist()) == ("python", [0, 9])


def test_an_unknown_setting_is_refused_in_pythons_words():
    for make in (gym.make, make_aec, gym.make_vec):
        with pytest.raises(TypeError, match="got an unexpected keyword argument 'from_pixels'"):
            make(PIG, from_pixels=False)
