"""Trains Stable-Baselines3 baselines for a comparison. Needs the `sb3` extra."""

import copy
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize, VecTransposeImage

from vr_agents.agent import Agent
from vr_agents.evaluation.curves import Training
from vr_agents.evaluation.task import Task
from vr_agents.model.sb3 import Network
from vr_agents.players import as_agent
from vr_agents.runs.progress import show_progress
from vr_agents.runs.tensors import read_tensors, write_tensors
from vr_envs.cloning.copying import generators
from vr_envs.cloning.inspection.turns import has_discrete_actions
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers, makes_masks
from vr_envs.cloning.stepping.protocol import read_finite, reset_env, step_env
from vr_envs.cloning.stepping.steppers import stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.gym_env import GameEnv
from vr_envs.sb3 import GameVecEnv
from vr_envs.spaces.actions import ActionParts, count_of, is_real, reported_mask
from vr_envs.support.checks import InputError, check_int, check_settings
from vr_envs.support.seeds import derive_seed

_ENVS, _STEPS_A_SECOND = 8, 5000
_FORMAT, _FORMAT_VERSION, _MOST_BYTES, _MOST_LISTED = "vr-planning baseline", 2, 10**9, 4096

# Stable-Baselines3's defaults, adjusted for eight envs and for runs of a few hundred thousand steps.
_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {"n_steps": 256, "batch_size": 256},
    "a2c": {"n_steps": 16, "ent_coef": 0.01},
    "sac": {"gradient_steps": 4, "buffer_size": 200_000},
    "td3": {"gradient_steps": 4, "buffer_size": 200_000},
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
        self._conventions = Conventions(EnvView(env))
        self.action_space = gymnasium.spaces.Discrete(self._conventions.most_actions)

    def reset(self, **given: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = reset_env(self.env, **given)
        self._stepper = stepper_for(self.env, self._conventions, observation, info)
        return observation, info

    def step(self, action: Any) -> Any:
        legal = self._stepper.legal()
        chosen = self._conventions.indexes[0].action(int(action if action in legal else legal[-1]))
        observation, reward, terminated, truncated, info = step_env(self.env, chosen)
        self._stepper.observation, self._stepper.info = observation, info
        return observation, read_finite("reward", reward), terminated, truncated, info

    def action_masks(self) -> Any:
        return self._stepper.mask()


class _Scaled(gymnasium.ActionWrapper[Any, Any, Any]):
    """Any action as a number from -1 to 1 for each part."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        super().__init__(env)
        self._conventions = Conventions(EnvView(env), 0)
        self.action_space = gymnasium.spaces.Box(-1, 1, ActionParts(env.action_space).lows.shape)

    def reset(self, **given: Any) -> Any:
        self._seen = reset_env(self.env, **given)
        return self._seen

    def step(self, action: Any) -> Any:
        result = super().step(action)
        self._seen = result[0], result[4]
        return result

    def action(self, action: Any) -> Any:
        return _unscaled(self.env, self._conventions, *self._seen, action)


def _unscaled(env: Any, conventions: Conventions, observation: Any, info: Any, scaled: Any) -> Any:
    """An illegal action is moved toward rest, a part at a time, until it is legal."""
    stepper, parts = stepper_for(env, conventions, observation, info), conventions.indexes[0]
    assert isinstance(parts, ActionParts)
    share = np.clip((np.ravel(scaled).astype(float) + 1) / 2, 0, 1)
    offsets = np.where(parts.levels > 0, np.floor(share * parts.levels), share * (parts.highs - parts.lows))
    numbers = np.minimum(parts.lows + offsets, parts.highs)
    resting = parts.rest(stepper.mask())
    for part in np.argsort(share):
        if stepper.allows(numbers):
            break
        numbers[part] = resting[part]
    return parts.action(numbers)


class _ScaledAgent(Agent):
    def __init__(self, model: Any) -> None:
        super().__init__(0)
        self._network = Network(model)

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        scaled = self._network.predict([observation], env.observation_space)[0]
        return _unscaled(env, Conventions(EnvView(env), 0), observation, info, scaled)


class _Ticker(BaseCallback):
    def __init__(self, advance: Callable[[int], None], seconds: float | None) -> None:
        super().__init__()
        self._advance, self._seconds, self._began, self._shown = advance, seconds, time.perf_counter(), 0

    def _on_step(self) -> bool:
        spent = time.perf_counter() - self._began
        done = int(spent) if self._seconds else self.num_timesteps
        self._advance(done - self._shown)
        self._shown = done
        return not self._seconds or spent < self._seconds


def _is_readable(space: Any, nested: bool = False) -> bool:
    """Stable-Baselines3 counts discrete observations from 0, and takes no tuple, nor a dict in a dict."""
    if isinstance(space, gymnasium.spaces.Dict):
        return not nested and all(_is_readable(part, True) for part in space.values())
    if isinstance(space, gymnasium.spaces.Discrete | gymnasium.spaces.MultiDiscrete):
        return not np.any(space.start) and np.ndim(space.start) <= 1
    return not isinstance(space, gymnasium.spaces.Tuple)


def _form_of_actions(name: str, view: EnvView, masked: bool, version: int) -> str:
    """Whether the algorithm gets them "listed", "as they are", or "scaled"."""
    space: Any = view.env.action_space
    free = not masked and find_constraint(view.layers) is None
    if isinstance(space, gymnasium.spaces.Discrete) and name in ("sac", "td3"):
        raise InputError(f"{name} needs real actions or several parts, not {space}: use ppo or dqn")
    if is_real(space):
        # PPO and A2C start as a unit Gaussian at 0, and only clip. SAC and TD3 scale actions themselves.
        bounded = abs(np.array([space.low, space.high])).max() < np.finfo(np.float32).max
        unit = np.all(space.low == -1) and np.all(space.high == 1)
        needs_scale = name in ("ppo", "a2c") and bounded and not unit and version > 1
        return "as they are" if (free and not needs_scale) or name == "dqn" else "scaled"
    if name not in ("sac", "td3") and (
        isinstance(space, gymnasium.spaces.Discrete)
        or (count_of(space) <= _MOST_LISTED and not Conventions(view).in_parts)
    ):
        return "listed"
    native = isinstance(space, gymnasium.spaces.MultiDiscrete | gymnasium.spaces.MultiBinary)
    native = native and len(space.shape) == 1 and not np.any(getattr(space, "start", 0))
    return "as they are" if native and free and name in ("ppo", "a2c") else "scaled"


def _training_envs(name: str, task: Task, version: int) -> tuple[VecEnv, bool, str]:
    """The envs, whether they give masks, and the form of their actions."""
    sample = task.make_env()
    if not isinstance(sample, gymnasium.Env):
        raise InputError(f"{name} needs a Gymnasium env, not a PettingZoo one")
    masked = has_discrete_actions(EnvView(sample)) and any(map(makes_masks, layers(sample)))
    masked |= reported_mask(*reset_env(sample, seed=0)) is not None
    form = _form_of_actions(name, EnvView(sample), masked, version)
    masked = form == "listed" and (masked or find_constraint(layers(sample)) is not None)
    sample.close()
    if isinstance(sample, GameEnv) and sample.rival is None and sample.spec is not None:
        return GameVecEnv(sample.spec, _ENVS), masked, form

    def make() -> gymnasium.Env[Any, Any]:
        wrapper: Any = {"listed": _Trainable, "scaled": _Scaled}.get(form, lambda env: env)
        env = wrapper(task.make_env())
        env = gymnasium.wrappers.TimeLimit(env, sum(task.window)) if task.window else env
        seen = env.observation_space
        readable = _is_readable(seen) if version > 1 else not isinstance(seen, gymnasium.spaces.Tuple)
        return env if readable else gymnasium.wrappers.FlattenObservation(env)

    return DummyVecEnv([make] * _ENVS), masked, form


def _normalised(name: str, envs: VecEnv, version: int) -> Any:
    """Scale the rewards, and all that is observed but images. Format 1 scaled only a single vector."""
    space: Any = envs.observation_space
    parts: Any = dict(space.spaces) if isinstance(space, gymnasium.spaces.Dict) else {None: space}
    if any(is_image_space(part) and not is_image_space_channels_first(part) for part in parts.values()):
        envs = VecTransposeImage(envs)  # A replay buffer is filled from inside the normaliser.
    # With a replay buffer, Stable-Baselines3's normaliser fails on an observation that is one number.
    if space.shape == () and name not in ("ppo", "a2c"):
        return envs
    keys = [
        key
        for key, part in parts.items()
        if isinstance(part, gymnasium.spaces.Box) and part.shape and not is_image_space(part)
        if version > 1 or (key is None and len(part.shape) == 1)
    ]
    named: Any = None if None in parts else keys
    return VecNormalize(envs, norm_obs=bool(keys), norm_obs_keys=named)


class Trainee:
    """A baseline that is built, and so checked, before anything is trained."""

    def __init__(self, name: str, task: Task, seed: int, settings: Mapping[str, Any]) -> None:
        self._arguments = name, task, seed, settings
        self._build(_FORMAT_VERSION)

    def _build(self, version: int) -> None:
        """Build the learner as the release did that saved baselines in this format."""
        name, task, seed, settings = self._arguments
        envs, masked, self._form = _training_envs(name, task, version)
        algorithms = {"ppo": MaskablePPO if masked else PPO, "dqn": DQN, "a2c": A2C, "sac": SAC, "td3": TD3}
        algorithm: Any = algorithms[name]
        check_settings(name, settings, algorithm)
        is_dict = isinstance(envs.observation_space, gymnasium.spaces.Dict)
        policy, self._envs = "MultiInputPolicy" if is_dict else "MlpPolicy", _normalised(name, envs, version)
        # Its own seed, so that it does not train on the episodes that it is judged on.
        given = {"policy": policy, "seed": derive_seed("training", check_int("seed", seed, 0)) % 2**31}
        if name == "td3":  # It explores only by this.
            given["action_noise"] = NormalActionNoise(
                *np.multiply.outer([0, 0.1], np.ones(envs.action_space.shape or ()))
            )
        # Stable-Baselines3 writes into what it is given, such as `policy_kwargs`.
        given |= {"device": "cpu", "env": self._envs, **_SETTINGS[name], **copy.deepcopy(dict(settings))}
        try:
            with generators.restored(generators.global_generators().values()):  # It seeds them.
                self.model = algorithm(**given)
        except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
            raise InputError(f"{name} cannot train in {task.name}: {error}") from error

    def train(
        self, label: str, steps: int | None, seconds: float | None = None, progress: bool = True
    ) -> Training:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # One thread is quicker for such small networks.
        try:
            with generators.restored(generators.global_generators().values()):
                return self._train(label, steps, seconds, progress)
        finally:
            torch.set_num_threads(threads)

    def _train(self, label: str, steps: int | None, seconds: float | None, progress: bool) -> Training:
        self.model.set_random_seed(self.model.seed)  # Another trainee may have used the global generators.
        began = time.perf_counter()
        with show_progress(f"training {label}", steps or int(seconds or 0) + 1, progress) as advance:
            try:
                # DQN's exploration fades over a share of the steps, so a timed run must guess at those.
                while not self.model.num_timesteps or (seconds and time.perf_counter() - began < seconds):
                    left = seconds and seconds - (time.perf_counter() - began)
                    fresh, guess = not self.model.num_timesteps, int(_STEPS_A_SECOND * (seconds or 0)) + 1
                    self.model.learn(
                        steps or guess, callback=_Ticker(advance, left), reset_num_timesteps=fresh
                    )
            except (AssertionError, TypeError, ValueError) as error:  # SB3 checks few settings in advance.
                raise InputError(f"{label} failed to train: {error!r}") from error
        return {"steps": self.model.num_timesteps, "seconds": time.perf_counter() - began}

    def agent(self) -> Agent:
        return _ScaledAgent(self.model) if self._form == "scaled" else as_agent(self.model, "a baseline")

    def _scales(self) -> dict[str, Any]:
        """The running moments of the observations, by their names in a file."""
        moments = vars(self._envs).get("obs_rms", {})
        if isinstance(moments, dict):
            return {f"scales/{key}": own for key, own in moments.items()}
        return {"scales": moments}

    def save(self, path: Path) -> None:
        """Stable-Baselines3's own files hold pickles."""
        arrays = {name: tensor.numpy() for name, tensor in self.model.policy.state_dict().items()}
        arrays |= {name: np.array([own.mean, own.var]) for name, own in self._scales().items()}
        write_tensors(path, _FORMAT, _FORMAT_VERSION, arrays, {"version": _FORMAT_VERSION})

    def load(self, path: Path) -> bool:
        """Returns whether it was trained as it would be now."""
        arrays, about = read_tensors(path, _FORMAT, _FORMAT_VERSION, _MOST_BYTES)
        today = self._form, list(self._scales())
        if outdated := about.get("version", 1) < _FORMAT_VERSION:
            self._build(1)
        try:
            for name, own in self._scales().items():
                own.mean, own.var = arrays.pop(name)
            self.model.policy.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        except (KeyError, RuntimeError) as error:
            raise InputError(f"{path} holds a baseline for other spaces; delete it to train again") from error
        reseeded = self._arguments[3].get("seed") is not None
        return not outdated or (today == (self._form, list(self._scales())) and not reseeded)
