"""Pictures, windows and videos."""

import copy
import importlib.util
import pickle

import gymnasium as gym
import numpy as np
import pettingzoo
import pygame
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import AEC_IDS, is_over, play_randomly, random_action, run_python, started, started_aec
from pettingzoo.test import render_test

from vr_agents import UCT, Heuristic
from vr_envs import clone
from vr_envs.core.game import Game
from vr_envs.core.gym_env import GameEnv
from vr_envs.drawing import window
from vr_envs.omaha import OmahaHiLo
from vr_envs.support.checks import MissingExtraError

ALL_IDS = [env_id for env_id in gym.registry if env_id.startswith("VR/")]
MOST_PLAYERS = dict.fromkeys(AEC_IDS, 4) | {"VR/Pig-v0": 10, "VR/OmahaHiLo-v0": 10}
FRAME = (560, 800, 3)


@pytest.fixture
def shown(monkeypatch):
    """The frames sent to the window."""
    frames = []
    monkeypatch.setattr(window, "show", lambda pixels, rate: frames.append(pixels))
    return frames


def assert_a_story(frames):
    assert all(frame.shape == FRAME and frame.dtype == np.uint8 for frame in frames)
    assert not np.array_equal(frames[0], frames[-1])


@pytest.mark.parametrize("env_id", ALL_IDS)
def test_drawing_changes_no_episode(env_id):
    drawn, plain = started(env_id, render_mode="rgb_array"), started(env_id)
    rng, frames, over, steps = np.random.default_rng(0), [drawn.render()], False, 0
    while not over:
        # Any action of the space, so that masked ones are met too.
        action = (
            int(rng.integers(plain.action_space.n))
            if steps % 2 and hasattr(plain.action_space, "n")
            else None
        )
        action = random_action(plain, rng) if action is None else action
        (seen, *outcome, _), (expected, reward, over, cut, _) = drawn.step(action), plain.step(action)
        assert (seen.tolist(), outcome) == (expected.tolist(), [reward, over, cut])
        steps += 1
        if over or steps in (1, 2, 5, 20):
            frames.append(drawn.render())
    assert_a_story(frames)
    drawn.reset(seed=0)
    np.testing.assert_array_equal(drawn.render(), frames[0])


@pytest.mark.parametrize(("env_id", "most"), MOST_PLAYERS.items())
def test_every_number_of_players_is_drawn(env_id, most):
    for players in sorted({2, 3, most}):
        env = started_aec(env_id, players=players, render_mode="rgb_array")
        frames = [env.render()]
        for steps in (5, 60, 10**6):
            play_randomly(env, 0, steps)
            frames.append(env.render())
        assert_a_story(frames)


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("VR/Bandit-v0", {"arms": 5000, "steps": 3}),
        ("VR/RandomMDP-v0", {"states": 200, "horizon": 30}),
        ("VR/RandomMDP-v0", {"states": 1, "actions": 1, "horizon": 1}),
        ("VR/FTVAF-v0", {"members": 1, "years": 1, "ages": (60, 60)}),
        ("VR/Pig-v0", {"turns": 1000, "dice": 1}),
    ],
)
def test_extreme_settings_are_drawn(env_id, settings):
    env = started(env_id, render_mode="rgb_array", **settings)
    first = env.render()
    play_randomly(env, 0)
    assert_a_story([first, env.render()])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", ["VR/Ludo-v0", "VR/Function-v0"])
def test_gymnasiums_checker_accepts_a_window(env_id):
    settings = {"bounds": [(-1, 1)] * 2} if "Function" in env_id else {}
    check_env(env := gym.make(env_id, render_mode="human", **settings))
    env.close()


def test_pettingzoos_checker_accepts_every_mode():
    render_test(lambda render_mode: pettingzoo.make("aec", "VR/Pig-v0", render_mode=render_mode))


def test_the_window_shows_the_frame_and_survives_another_envs_close():
    env = started("VR/Ludo-v0", render_mode="human")
    on_screen = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    np.testing.assert_array_equal(on_screen, started("VR/Ludo-v0", render_mode="rgb_array").render())
    pygame.quit()
    play_randomly(env, 0, steps=1)
    env.clone_with_rng(0).close()
    assert pygame.display.get_surface() is not None
    env.close()
    env.close()
    assert pygame.display.get_surface() is None


@pytest.mark.parametrize(
    ("start", "env_id"), [(started, "VR/Pig-v0"), (started_aec, "VR/Pig-v0"), (started, "VR/Himmelblau-v0")]
)
def test_only_the_real_env_draws_in_the_window(start, env_id, shown):
    env = start(env_id, render_mode="human")
    action = random_action(env, np.random.default_rng(0))
    for twin in (env.clone_with_rng(0), clone(env, 0), copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        twin.step(action)
    if "Pig" in env_id:
        assert UCT(8, rollout_policy=lambda observation: 1, horizon=4, seed=0).plan(env).path == "python"
    assert len(shown) == 1
    env.step(action)
    assert len(shown) == 2


def test_a_vector_env_draws_its_rows(shown):
    rows = gym.make_vec("VR/Ludo-v0", 2, render_mode="rgb_array")
    rows.reset(seed=4)
    singles = [started("VR/Ludo-v0", seed=seed, render_mode="rgb_array").render() for seed in (4, 5)]
    np.testing.assert_array_equal(rows.render(), singles)
    watched = gym.make_vec("VR/Ludo-v0", 2, render_mode="human")
    watched.reset(seed=4)
    watched.step([0, 0])
    assert len(shown) == 2
    np.testing.assert_array_equal(shown[0], singles[0])


@pytest.mark.parametrize("start", [started, started_aec])
@pytest.mark.parametrize("env_id", ["VR/OmahaHiLo-v0", "VR/Dominion-v0"])
def test_hidden_cards_change_no_pixel(start, env_id):
    env, agent = (
        start(env_id, players=3, render_mode="rgb_array"),
        Heuristic("call" if "Omaha" in env_id else "paper", seed=0),
    )
    redealt = []
    for step in range(3):
        twin = env.clone_with_rng(step)
        redealt.append(twin.position != env.position)
        np.testing.assert_array_equal(twin.render(), env.render())
        assert twin.match.describe() == env.match.describe()
        env.step(agent.act(env))
    assert any(redealt)


def test_a_card_put_back_in_secret_is_not_reported():
    seats = [{"hand": ["Artisan", "Gold", "Estate"]}, {"hand": ["Copper"]}]
    kingdom = "Artisan,Cellar,Market,Merchant,Militia,Mine,Moat,Remodel,Smithy,Village"
    env = started_aec("VR/Dominion-v0", {"players": seats}, kingdom=kingdom, render_mode="rgb_array")
    for card in ("Artisan", "Silver", "Gold"):
        env.step(env.action_names.index(card))
    assert ["Silver" in env.match.moves[1].text, "Gold" in env.match.moves[2].text] == [True, False]


def test_a_game_with_no_drawing_shows_its_text_and_keeps_its_secrets():
    class Undrawn(OmahaHiLo):
        drawing, describe, report = None, Game.describe, Game.report

    env = GameEnv(Undrawn, opponent="call", render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    np.testing.assert_array_equal(env.clone_with_rng(1).render(), first)
    env.step(2)
    assert_a_story([first, env.render()])


@pytest.mark.parametrize("dice", [1, 2])
def test_pigs_reported_dice_are_those_that_fell(dice):
    env = started("VR/Pig-v0", dice=dice, turns=150, render_mode="rgb_array")
    while not is_over(env):
        before = env.position
        env.step(int(before["turn_total"] > 12))
        faces, after = env.match.moves[-1].facts["dice"], env.position
        if faces:
            assert after["turn_total"] == (0 if 1 in faces else before["turn_total"] + sum(faces))
            assert after["score"] == (0 if faces == (1, 1) else before["score"])


def test_cant_stops_reported_busts_are_those_that_happened():
    env, busts = started("VR/CantStop-v0", turns=30, render_mode="rgb_array"), 0
    while not is_over(env):
        before, action = env.position, int(env.action_masks().argmax())
        env.step(action)
        text = env.match.moves[-1].text
        assert ("bust" in text) == (env.position["turn"] > before["turn"])
        if "bust" in text:
            busts += 1
            with pytest.raises(ValueError, match="allow no move"):
                started("VR/CantStop-v0", before | {"dice": list(map(int, text[5:12].split()))}, turns=30)
    assert busts == 30


def test_drawing_never_calls_a_users_function():
    calls = []
    env = started("VR/Function-v0", function=lambda x: calls.append(x) or 1.0, render_mode="rgb_array")
    for _ in range(2):
        env.step([0.0])
        env.render()
    assert len(calls) == 1


def test_a_planner_plays_through_record_video(tmp_path):
    from moviepy import VideoFileClip

    env = gym.wrappers.RecordVideo(
        gym.make("VR/Pig-v0", turns=2, render_mode="rgb_array"), str(tmp_path / "new")
    )
    env.reset(seed=0)
    agent, steps = UCT(32, seed=0), 0
    while not is_over(env.unwrapped):
        env.step(agent.act(env))
        steps += 1
    assert len(env.recorded_frames) == steps + 1
    env.close()
    (video,) = tmp_path.glob("new/*.mp4")
    with VideoFileClip(video) as clip:
        assert clip.get_frame(0).shape == FRAME


def test_a_missing_extra_is_named_when_the_env_is_made(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for env_id in ("VR/Pig-v0", "VR/Sinusoid-v0"):
        with pytest.raises(MissingExtraError, match="render extra"):
            gym.make(env_id, render_mode="rgb_array")


@pytest.mark.slow
def test_text_and_play_need_no_pygame():
    code = """import io, sys
sys.modules["pygame"], sys.stdin = None, io.StringIO("roll\\nhint\\n")
from vr_agents.cli import main
sys.exit(main(["play", "VR/Pig-v0"]))"""
    assert "95% interval" in run_python("-c", code).stdout
