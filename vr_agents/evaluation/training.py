"""Trains Stable-Baselines3 baselines for `vr compare`. Needs the `sb3` extra."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from vr_agents.evaluation.curves import Training
from vr_agents.evaluation.task import Task
from vr_agents.runs.progress import show_progress
from vr_envs.cloning.copying import generators
from vr_envs.cloning.stepping.actions import reported_mask
from vr_envs.cloning.stepping.layers import layers, makes_masks
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.protocol import read_finite, reset_env, step_env
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.viewing import has_discrete_actions
from vr_envs.cloning.stepping.walking import walk
from vr_envs.core.gym_env import GameEnv
from vr_envs.sb3 import GameVecEnv
from vr_envs.support.checks import InputError, check_int, check_settings
from vr_envs.support.seeds import derive_seed

_ENVS = 8

# Stable-Baselines3's defaults, adjusted for eight envs and for runs of a few hundred thousand steps.
_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {"n_steps": 256, "batch_size": 256},
    "a2c": {"n_steps": 16, "ent_coef": 0.01},
    "dqn": {
        "learning_rate": 5e-4,
        "batch_size": 128,
        "train_freq": 1,
        "target_update_interval": 1000,
        "exploration_fraction": 0.3,
        "buffer_size": 200_000,
    },
}


class _Trainable(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Numbers actions from 0, offers masks as MaskablePPO wants them, and replaces masked actions."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        super().__init__(env)
        self._profile = Profile(Subject(env))
        self.action_space = gymnasium.spaces.Discrete(self._profile.most_actions)

    def reset(self, **given: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = reset_env(self.env, **given)
        self._walker = walk(self.env, self._profile, observation, info)
        return observation, info

    def step(self, action: Any) -> Any:
        legal = self._walker.legal()
        chosen = self._profile.indexes[0].action(int(action if action in legal else legal[-1]))
        observation, reward, terminated, truncated, info = step_env(self.env, chosen)
        self._walker.observation, self._walker.info = observation, info
        return observation, read_finite("reward", reward), terminated, truncated, info

    def action_masks(self) -> Any:
        return self._walker.mask()


class _Ticker(BaseCallback):
    def __init__(self, advance: Callable[[int], None]) -> None:
        super().__init__()
        self._advance = advance

    def _on_step(self) -> bool:
        self._advance(_ENVS)
        return True


def _training_envs(task: Task) -> tuple[VecEnv, bool]:
    """The envs, and whether they have masks."""
    sample = task.make_env()
    if not isinstance(sample, gymnasium.Env):
        raise InputError("--agent ppo, dqn and a2c need a Gymnasium env, not a PettingZoo one")
    discrete = has_discrete_actions(Subject(sample))
    has_method = discrete and any(map(makes_masks, layers(sample)))
    reports = reported_mask(*reset_env(sample, seed=0)) is not None
    sample.close()
    if isinstance(sample, GameEnv) and sample.rival is None and sample.spec is not None:
        return GameVecEnv(sample.spec, _ENVS), has_method

    def make() -> gymnasium.Env[Any, Any]:
        env = _Trainable(task.make_env()) if discrete else task.make_env()
        unsupported = isinstance(env.observation_space, gymnasium.spaces.Tuple)
        return gymnasium.wrappers.FlattenObservation(env) if unsupported else env

    return DummyVecEnv([make] * _ENVS), has_method or reports


class Trainee:
    """A baseline that is built, and so checked, before anything is trained."""

    def __init__(self, name: str, task: Task, seed: int, settings: Mapping[str, Any]) -> None:
        envs, masked = _training_envs(task)
        algorithm: Any = {"ppo": MaskablePPO if masked else PPO, "dqn": DQN, "a2c": A2C}[name]
        check_settings(name, settings, algorithm)
        policy = (
            "MultiInputPolicy" if isinstance(envs.observation_space, gymnasium.spaces.Dict) else "MlpPolicy"
        )
        # Its own seed, so that it does not train on the episodes that it is judged on.
        given = {"policy": policy, "seed": derive_seed("training", check_int("seed", seed, 0)) % 2**31}
        given |= {"device": "cpu", "env": VecNormalize(envs, norm_obs=False), **_SETTINGS[name], **settings}
        try:
            with generators.restored(generators.global_generators().values()):  # It seeds them.
                self.model = algorithm(**given)
        except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
            raise InputError(f"--agent {name} cannot train in {task.name}: {error}") from error

    def train(self, label: str, steps: int) -> Training:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # Quicker for such small networks.
        try:
            with generators.restored(generators.global_generators().values()):
                return self._train(label, steps)
        finally:
            torch.set_num_threads(threads)

    def _train(self, label: str, steps: int) -> Training:
        self.model.set_random_seed(self.model.seed)  # Another trainee may have used the global generators.
        began = time.perf_counter()
        with show_progress(f"training {label}", steps, True) as advance:
            try:
                self.model.learn(steps, callback=_Ticker(advance))
            except (AssertionError, TypeError, ValueError) as error:  # SB3 checks few settings in advance.
                raise InputError(f"--agent {label} failed to train: {error!r}") from error
        return {"steps": self.model.num_timesteps, "seconds": time.perf_counter() - began}
