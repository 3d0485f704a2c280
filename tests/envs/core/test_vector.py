import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import GYM_IDS

from vr_envs.core.vector_env import GameVectorEnv

CASES = [(env_id, {}) for env_id in GYM_IDS] + [("VR/Pig-v0", {"players": 3, "seat": 2, "goal": 15})]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            present = theirs.get(f"_{key}", slice(None))
            nested = isinstance(theirs[key], dict)
            assert_same(*((ours[key], theirs[key]) if nested else (ours[key][present], theirs[key][present])))
    elif isinstance(theirs, tuple) or theirs.dtype == object:
        for mine, other in zip(ours, theirs, strict=True):
            assert_same(mine, other)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "settings"), CASES)
@pytest.mark.slow
def test_rows_play_as_gymnasiums_own_vectoriser_plays_them(env_id, settings, mode):
    ours = gym.make_vec(env_id, 3, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **settings)
    assert isinstance(ours, GameVectorEnv)
    assert ours.metadata["autoreset_mode"] is mode
    assert_same(ours.reset(seed=5), theirs.reset(seed=5))
    ours.action_space.seed(0)
    episodes = 0
    while episodes < 7:
        actions = ours.action_space.sample()
        result = ours.step(actions)
        assert_same(result, theirs.step(actions))
        episodes += result[2].sum()
        if mode is AutoresetMode.DISABLED and result[2].any():
            assert_same(*(env.reset(options={"reset_mask": result[2]})[0] for env in (ours, theirs)))


def test_bad_input_is_refused_and_changes_nothing():
    envs = gym.make_vec("VR/Pig-v0", 2, players=2, illegal_action="raise")
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    position = {"turn": 0, "player": 0, "scores": [95, 0], "turn_total": 5}
    envs.reset(seed=0, options={"position": position})
    for actions in ([1], [1, 2], [-1, 1], [1.0, 1.0], None, [1, 0]):
        with pytest.raises(ValueError, match="action"):
            envs.step(actions)
    assert envs.row_env(0).position == position
    for settings in ({"num_envs": 0}, {"autoreset_mode": "x"}, {"players": 2, "opponent": 4}):
        with pytest.raises(ValueError, match=list(settings)[-1]):
            gym.make_vec("VR/Pig-v0", **settings)


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_a_time_limit_truncates_rows_as_it_does_single_envs(mode):
    settings = {"max_episode_steps": 4, "turns": 2}
    ours = gym.make_vec("VR/Pig-v0", 5, autoreset_mode=mode, **settings)
    theirs = gym.make_vec("VR/Pig-v0", 5, "sync", {"autoreset_mode": mode}, **settings)
    for env in (ours, theirs):
        env.reset(seed=0)
    truncations = 0
    for actions in (np.random.default_rng(0).random((60, 5)) < 0.2).astype(int):
        mine, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine[:4], expected[:4])
        truncations += mine[3].sum()
    assert truncations > 10
