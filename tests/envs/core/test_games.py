"""What every registered game promises."""

import copy
import hashlib
import json
import os
import pickle

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import AEC_IDS, GYM_IDS, ROOT, assert_mean, is_over, play_randomly, started, started_aec
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, seed_test

from vr_agents import UCT, Heuristic, Rollout

FORMS = [(started, env_id) for env_id in GYM_IDS] + [(started_aec, env_id) for env_id in AEC_IDS]
DISCRETE = [(start, env_id) for start, env_id in FORMS if "Continuous" not in env_id]
every_form = pytest.mark.parametrize(("start", "env_id"), FORMS)
every_discrete_form = pytest.mark.parametrize(("start", "env_id"), DISCRETE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", GYM_IDS)
@pytest.mark.slow
def test_gymnasium_and_stable_baselines_accept_it(env_id):
    env = gym.make(env_id)
    assert env is env.unwrapped
    check_env(env)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("env_id", AEC_IDS)
def test_pettingzoo_accepts_it(env_id):
    api_test(pettingzoo.make("aec", env_id), num_cycles=300)
    seed_test(lambda: pettingzoo.make("aec", env_id))


def rounded(value):
    """Floats to five digits, so that a golden playthrough survives another maths library."""
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


@every_form
def test_golden_playthrough(start, env_id):
    """A released id is frozen. VR_RECORD_GOLDEN=1 records the file of a new game."""
    path = ROOT / "tests/golden" / f"{env_id[3:]}{'-aec' if start is started_aec else ''}.json"
    played = []
    env = start(env_id, seed=7)
    for episode in range(3):
        trace = rounded(play_randomly(env, episode))
        digest = hashlib.sha256(json.dumps(trace).encode()).hexdigest()[:16]
        played.append({"steps": len(trace), "digest": digest, "end": trace[-1][-1]})
        env.reset()
    if os.environ.get("VR_RECORD_GOLDEN") and not path.exists():
        path.write_text("[\n" + ",\n".join(map(json.dumps, played)) + "\n]\n")
    assert played == json.loads(path.read_text())


@every_form
def test_copies_continue_the_same_episode(start, env_id):
    env = start(env_id)
    play_randomly(env, 0, steps=1)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = play_randomly(env, 1)
    assert all(play_randomly(twin, 1) == expected for twin in copies)


@every_form
def test_a_clone_takes_its_future_from_rng_alone(start, env_id):
    env = start(env_id)
    untouched = copy.deepcopy(env)
    futures = [json.dumps(play_randomly(env.clone_with_rng(rng), 1)) for rng in range(12)]
    assert len(set(futures)) > 1
    assert json.dumps(play_randomly(env.clone_with_rng(np.random.default_rng(3)), 1)) == futures[3]
    other_future = env.clone_with_rng(99)
    assert json.dumps(play_randomly(other_future.clone_with_rng(3), 1)) == futures[3]
    assert play_randomly(env, 1) == play_randomly(untouched, 1)


@every_discrete_form
def test_planners_and_heuristics_do_not_peek(start, env_id):
    env = start(env_id)
    for step in range(12):
        if is_over(env):
            break
        twin = env.clone_with_rng(step)
        for make in (UCT, UCT.plain):
            np.testing.assert_array_equal(
                make(24, seed=0).plan(env).values, make(24, seed=0).plan(twin).values
            )
        for name in env.game.heuristic_names():
            assert Heuristic(name, seed=step).act(env) == Heuristic(name, seed=step).act(twin)
        play_randomly(env, step, steps=1)


@every_form
@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**40))
def test_random_play_keeps_the_contract(start, env_id, seed):
    env, other = start(env_id, seed=seed, render_mode="ansi"), start(env_id)
    space = env.game.observation_space()
    for step in range(100_000):
        assert env.game.continuous or env.action_masks().any()
        # Opponents may end a game before the first step, and no finished position can be set.
        if (step < 3 or step % 17 == 0) and env.game.rules.mover(env.match.state) >= 0:
            position = json.loads(json.dumps(env.position))
            other.reset(seed=1, options={"position": position})
            assert other.position == position
            np.testing.assert_array_equal(other.action_masks(), env.action_masks())
            assert env.render()
        (_, _, observation, _), *_ = play_randomly(env, seed + step, steps=1)
        assert np.array(observation, np.float32) in space
        if is_over(env):
            break
    assert is_over(env)
    assert not env.action_masks().any()
    assert env.render()


@every_form
def test_heuristics_play_legal_actions_to_the_end(start, env_id):
    strict = {"illegal_action": "raise"} if start is started else {}
    for name in start(env_id).game.heuristic_names():
        env, agent = start(env_id, **strict), Heuristic(name, seed=0)
        for _ in range(100_000):
            env.step(agent.act(env))
            if is_over(env):
                break
        assert is_over(env)


def at_a_choice(start, env_id):
    env = start(env_id)
    while env.action_masks().sum() < 2:
        play_randomly(env, 0, steps=1)
    return env


@every_discrete_form
@pytest.mark.slow
def test_control_variates_have_mean_zero(start, env_id):
    """On the same chance, a coefficient of 1 adds exactly the mean luck to the plain value."""
    env = at_a_choice(start, env_id)
    budget = 40 * int(env.action_masks().sum())
    for variate in env.game.control_variates:
        plain = Rollout.plain(budget, seed=0)
        adjusted = Rollout.plain(budget, control_variates=variate, coefficient=1.0, seed=0)
        luck = [(adjusted.plan(env).values - plain.plan(env).values).mean() for _ in range(150)]
        assert np.std(luck) > 0
        assert_mean(luck, 0.0)


@every_discrete_form
@pytest.mark.slow
def test_sharing_chance_biases_no_value(start, env_id):
    """A stream cannot use a number twice, so this also finds a game that reuses an address."""
    env = at_a_choice(start, env_id)
    budget = 50 * int(env.action_masks().sum())

    def values(**techniques):
        agent = Rollout.plain(budget, seed=len(str(techniques)), **techniques)
        return np.array([agent.plan(env).values.mean() for _ in range(100)])

    independent = values()
    for crn in ("aligned", "state"):
        assert_mean(values(crn=crn, antithetic=env.game.antithetic) - independent, 0.0)


@pytest.mark.parametrize("env_id", GYM_IDS)
def test_stepping_out_of_turn_or_out_of_the_space_raises(env_id):
    env = gym.make(env_id)
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step(env.action_space.sample())
    env.reset(seed=0)
    before = env.position
    for action in (-2, 10**6, 2**70, "roll", None, float("nan"), [0, 0]):
        with pytest.raises(ValueError, match="action must be"):
            env.step(action)
    for position in ({}, {"nonsense": 1}, 5, before | {next(iter(before)): "x"}):
        with pytest.raises(ValueError, match="position"):
            env.reset(options={"position": position})
    assert env.position == before
    play_randomly(env, 0)
    with pytest.raises(gym.error.ResetNeeded, match="over"):
        env.step(env.action_space.sample())
