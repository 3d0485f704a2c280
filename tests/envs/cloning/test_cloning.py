import copy
import pickle
import random

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium import wrappers
from helpers import AEC_IDS, GYM_IDS, assert_mean, started
from scipy import stats
from strangers import COINS, CoinGuessing, Counter, Masked, reset

from vr_agents import UCT, evaluate
from vr_envs import check_cloneable, clone
from vr_envs.cloning.copying.contents import state_key
from vr_envs.cloning.copying.mirror import MirroredGenerator


@pytest.mark.parametrize("kind", COINS)
@pytest.mark.slow
def test_a_fair_coin_stays_at_chance(kind):
    result = evaluate(UCT(4), lambda: CoinGuessing(kind), 60)
    assert_mean(result.returns, 2.0)
    assert result.stderr > 0
    check_cloneable(CoinGuessing(kind))


@pytest.mark.parametrize("kind", COINS)
@pytest.mark.slow
def test_planning_leaves_the_real_future_alone(kind):
    env, untouched = (reset(CoinGuessing(kind, 30)) for _ in range(2))
    UCT(8).act(env)
    assert [env.step(0)[1] for _ in range(30)] == [untouched.step(0)[1] for _ in range(30)]


@pytest.mark.parametrize("kind", ["np.random", "random module", "module"])
def test_chance_from_outside_the_env_is_not_foreseen(kind):
    env, before = reset(CoinGuessing(kind, 1)), random.getstate()
    assert check_cloneable(env) == "no"
    assert UCT.plain(400, seed=0).plan(env).values == pytest.approx([0.5, 0.5], abs=4 * 0.5 / 100**0.5)
    assert random.getstate() == before


def test_the_conformance_test_finds_leaks_and_lost_state():
    class KeepsItsGenerator(CoinGuessing):
        def clone_with_rng(self, rng):
            return copy.deepcopy(self)

    class StartsOver(Counter):
        def clone_with_rng(self, rng):
            return StartsOver()

    class SharesItsList(Counter):
        def __init__(self):
            super().__init__()
            self.log = []

        def step(self, action):
            self.log.append(action)
            return super().step(action)

        def clone_with_rng(self, rng):
            return shallow_copy(self)

    def shallow_copy(env):
        twin = object.__new__(type(env))
        vars(twin).update(vars(env))
        return twin

    cases = [(CoinGuessing("in advance"), "foresee"), (KeepsItsGenerator(), "foresee")]
    for env, cause in [*cases, (StartsOver(), "do not continue"), (SharesItsList(), "changed the original")]:
        with pytest.raises(ValueError, match=cause):
            check_cloneable(env)


@pytest.mark.parametrize(
    "env_id", ["FrozenLake-v1", "Taxi-v4", "Blackjack-v1", "CartPole-v1", "Pendulum-v1", *GYM_IDS]
)
@pytest.mark.slow
def test_known_envs_conform(env_id):
    check_cloneable(gym.make(env_id))


@pytest.mark.parametrize("env_id", ["classic/tictactoe-v3", *AEC_IDS])
@pytest.mark.slow
def test_known_pettingzoo_envs_conform(env_id):
    check_cloneable(pettingzoo.make("aec", env_id))


def test_a_file_that_is_being_read_is_refused_by_name():
    env = reset(Counter())
    with (
        open(__file__) as env.log,
        pytest.raises(ValueError, match=r"(?s)Counter\.log.*clone_with_rng"),
    ):
        UCT(4).act(env)


def test_a_clone_keeps_wrappers_settings_and_the_steps_left():
    env = wrappers.TransformReward(
        wrappers.TimeLimit(Counter(gym.spaces.Discrete(9)), 7), lambda reward: -reward
    )
    env.reset(seed=0)
    env.step(0), env.step(0)
    twin = clone(env, 0)
    steps = [twin.step(8) for _ in range(5)]
    assert [step[3] for step in steps] == [False] * 4 + [True]
    assert steps[-1][:2] == (7, -8)
    assert env.unwrapped.count == 2


@pytest.mark.parametrize("make", [gym.make, lambda env_id: wrappers.TimeLimit(gym.make(env_id), 50)])
def test_our_games_are_cloned_by_their_hook(make):
    env = reset(make("VR/Pig-v0"))
    twin, direct = clone(env, 5), env.unwrapped.clone_with_rng(5)
    assert type(twin) is type(env)
    assert [twin.step(0)[0].tolist() for _ in range(9)] == [direct.step(0)[0].tolist() for _ in range(9)]


def test_a_pettingzoo_clone_keeps_the_board_and_the_wrappers():
    env = reset(pettingzoo.make("aec", "classic/tictactoe-v3"))
    env.step(4)
    twin = clone(env, 0)
    assert type(twin) is type(env)
    twin.step(0)
    assert (sum(twin.last()[0]["action_mask"]), sum(env.last()[0]["action_mask"])) == (7, 8)


def test_constants_are_shared():
    class WithTable(Masked):
        constant_attributes = ("table",)

    taxi, own = reset(gym.make("Taxi-v4")), reset(WithTable("info"))
    own.table, own.scratch = [1], [2]
    assert clone(taxi, 0).unwrapped.P is taxi.unwrapped.P
    assert clone(own, 0).table is own.table
    assert clone(own, 0).scratch is not own.scratch


def test_blackjacks_hole_card_is_dealt_again():
    env = reset(gym.make("Blackjack-v1"))
    hands = [clone(env, seed).unwrapped.dealer for seed in range(1300)]
    assert {hand[0] for hand in hands} == {env.unwrapped.dealer[0]}
    counts = np.bincount([hand[1] for hand in hands])[1:]
    assert stats.chisquare(counts, [100] * 9 + [400]).pvalue > 1e-3


def test_planning_touches_no_counter_window_or_file(tmp_path, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monitor = pytest.importorskip("stable_baselines3.common.monitor").Monitor
    for mode in ("human", "rgb_array_list"):
        env = monitor(
            wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1", render_mode=mode)),
            str(tmp_path / mode),
        )
        env.reset(seed=0)
        before, log = state_key(env), (tmp_path / f"{mode}.monitor.csv").read_bytes()
        with monkeypatch.context() as patch:
            patch.setattr(type(env.unwrapped), "render", lambda self: pytest.fail("a clone rendered"))
            assert UCT(32).plan(env).visits.sum() == 32
        assert (state_key(env), env.total_steps) == (before, 0)
        env.close()
        assert (tmp_path / f"{mode}.monitor.csv").read_bytes() == log


def test_a_bad_rng_is_named():
    for rng in (-1, 0.5, None, np.random.RandomState(0)):
        for attempt in (started("VR/Pig-v0").clone_with_rng, lambda rng: clone(Counter(), rng)):
            with pytest.raises(ValueError, match="rng must be"):
                attempt(rng)


@pytest.mark.parametrize(
    ("draw", "quantile"),
    [
        (lambda rng: rng.random(50), lambda x: x),
        (lambda rng: rng.random(dtype=np.float32), lambda x: x),
        (lambda rng: rng.uniform(2, 6), lambda x: (x - 2) / 4),
        (lambda rng: rng.integers(6), lambda x: (x + 0.5) / 6),
        (lambda rng: rng.integers(1, [6, 6], endpoint=True, dtype=np.uint8), lambda x: (x - 0.5) / 6),
        (lambda rng: rng.choice([1, 2, 3], 9), lambda x: (x - 0.5) / 3),
        (lambda rng: rng.choice(2, p=[0.5, 0.5]), lambda x: (x + 0.5) / 2),
        (lambda rng: rng.standard_normal(3), stats.norm.cdf),
        (lambda rng: rng.normal(5, 2), stats.norm(5, 2).cdf),
        (lambda rng: rng.lognormal(0, 2), stats.lognorm(2).cdf),
        (lambda rng: rng.exponential(3, 4), stats.expon(scale=3).cdf),
    ],
)
def test_the_mirrored_generator_draws_the_opposite_quantile(draw, quantile):
    plain, mirror = (
        np.random.default_rng(1),
        pickle.loads(pickle.dumps(MirroredGenerator(np.random.PCG64(1)))),
    )
    for _ in range(20):
        one, other = draw(plain), draw(mirror)
        assert np.asarray(one).dtype == np.asarray(other).dtype
        np.testing.assert_allclose(quantile(one) + quantile(other), 1, atol=1e-6)


def test_simultaneous_moves_that_are_not_declared_are_a_leak():
    env = reset(pettingzoo.make("aec", "classic/rps-v2"))
    env.unwrapped.metadata = {"is_parallelizable": False}
    with pytest.raises(ValueError, match="foresee"):
        check_cloneable(env)


@pytest.mark.slow
def test_a_wrapper_that_edits_a_toy_text_table_never_reaches_the_real_one():
    class Edits(gym.Wrapper):
        def step(self, action):
            self.unwrapped.P[14][2] = []
            self.unwrapped.desc[3, 0] = b"F"
            return self.env.step(action)

    env, untouched = reset(Edits(gym.make("FrozenLake-v1", max_episode_steps=2))), gym.make("FrozenLake-v1")
    with pytest.raises(ValueError, match="constant_attributes"):
        UCT(8).act(env)
    env.unwrapped.constant_attributes = ()
    UCT(8).act(env)
    assert env.unwrapped.P == untouched.unwrapped.P
    assert (env.unwrapped.desc == untouched.unwrapped.desc).all()


def test_views_of_one_array_stay_joined():
    env = reset(Counter())
    env.whole = np.zeros(6)
    env.part = env.whole[4:1:-2]
    twin = clone(env, 0)
    twin.part += [1, 2]
    assert (twin.whole.tolist(), env.whole.any()) == ([0, 0, 2, 0, 1, 0], False)


def test_envs_with_fussy_resets():
    class NeedsOptions(Counter):
        def reset(self, *, seed=None, options=None):
            self.goal = options["goal"]
            return super().reset(seed=seed)

    class Dealt(Masked):
        def clone_with_rng(self, rng):
            twin = copy.copy(self)
            twin.np_random, twin.turn = np.random.default_rng(rng), int(self.turn)
            return twin

    class GlobalAtReset(CoinGuessing):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=random.getrandbits(30))

    env = NeedsOptions()
    env.reset(options={"goal": 1})
    assert UCT(4, horizon=1).act(env) == 1
    check_cloneable(Dealt("info"))
    np.testing.assert_array_equal(*(evaluate(UCT(2), GlobalAtReset, 20).returns for _ in range(2)))
