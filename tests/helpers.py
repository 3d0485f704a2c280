"""Shared by the tests."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from vr_agents import Model
from vr_agents.model import fit
from vr_agents.model.encoding import Encoder, action_space_of
from vr_agents.model.parts import lay_out
from vr_envs import make_aec
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.registry import aec_games
from vr_envs.spaces.actions import index_actions

os.environ["SDL_VIDEODRIVER"] = "dummy"  # The env checkers try every render mode, windows included.

ROOT = Path(__file__).parent.parent
GYM_IDS = [name for name, spec in gym.registry.items() if name.startswith("VR/") and "game" in spec.kwargs]
AEC_IDS = [env_id for env_id in aec_games if env_id.startswith("VR/")]


def started(env_id, position=None, seed=0, **settings):
    env = gym.make(env_id, **settings)
    env.reset(seed=seed, options=None if position is None else {"position": position})
    return env


def started_aec(env_id, position=None, seed=0, **settings):
    env = make_aec(env_id, **settings)
    env.reset(seed=seed, options=None if position is None else {"position": position})
    return env


def random_action(env, rng):
    if isinstance(getattr(env, "action_space", None), gym.spaces.Box):
        return rng.uniform(env.action_space.low, env.action_space.high).astype(np.float32)
    legal = np.flatnonzero(env.action_masks())
    return int(legal[int(rng.random() * len(legal))])


def is_over(env):
    return env.match.mover < 0


def play_randomly(env, seed, steps=10**6):
    """Everything that a user sees along a random playthrough, in plain values."""
    rng, trace = np.random.default_rng(seed), []
    while len(trace) < steps and not is_over(env):
        action = random_action(env, rng)
        if isinstance(env, gym.Env):
            observation, reward, *_ = env.step(action)
        else:
            env.step(action)
            observation, reward = env.last()[0]["observation"], list(env.rewards.values())
        trace.append([np.asarray(action).tolist(), reward, observation.tolist(), env.position])
    return trace


def assert_mean(samples, expected, sigmas=4.0):
    samples = np.asarray(samples, float)
    stderr = samples.std(ddof=1) / np.sqrt(len(samples))
    assert abs(samples.mean() - expected) <= sigmas * stderr + 1e-9, (samples.mean(), expected, stderr)


def assert_greater(higher, lower, sigmas=3.0):
    """Paired samples."""
    gaps = np.asarray(higher, float) - np.asarray(lower, float)
    stderr = gaps.std(ddof=1) / np.sqrt(len(gaps))
    assert gaps.mean() > sigmas * stderr, (gaps.mean(), stderr)


def assert_lower_variance(reduced, plain):
    assert_greater((plain - np.mean(plain)) ** 2, (reduced - np.mean(reduced)) ** 2)


def run_python(*arguments, cwd=ROOT, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def random_model(env, seed=0, scale=1.0, seats=1, **about):
    """A bad model that fits `env`."""
    view, rng = EnvView(env), np.random.default_rng(seed)
    observations, actions, _ = fit.spaces_of(view)
    encoder, index = (
        Encoder(observations),
        index_actions(action_space_of(actions), 2**20 * about.get("listed", True)),
    )
    arrays = {"origin": np.zeros(encoder.numbers), "curve": np.zeros((0, 4))}
    for name, outputs in (
        ("advantage", int(lay_out(index, about.get("knots", ()))["outputs"].sum())),
        ("value", seats),
    ):
        for at, shape in enumerate([(8, encoder.size), (outputs, 8)]):
            arrays[f"{name}.{at}.weight"] = rng.normal(0, scale**at, shape).astype(np.float32)
            arrays[f"{name}.{at}.bias"] = rng.normal(0, scale**at, shape[0]).astype(np.float32)
    where = {"env": view.name, "env_kwargs": {}, "opponent": None, "rules": fit.rules_of(view)}
    spaces = {"observations": observations, "actions": actions, "seats": seats, "gamma": 1.0}
    return Model(arrays, where | spaces | about)
