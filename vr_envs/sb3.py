"""A Stable-Baselines3 `VecEnv` over a compiled game's vector env. Needs the `sb3` extra."""

import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from vr_envs.core.vector_env import GameVectorEnv
from vr_envs.support.checks import InputError, require_extra

require_extra("sb3", "stable_baselines3")

from stable_baselines3.common.vec_env import VecEnv  # noqa: E402

__all__ = ["GameVecEnv"]


class GameVecEnv(VecEnv):
    """`GameVecEnv("VR/Pig-v0", 16, turns=5)`. It has the masks that MaskablePPO asks for."""

    def __init__(self, env_id: Any, num_envs: int = 1, seed: int | None = None, **settings: Any) -> None:
        spec = gymnasium.spec(env_id) if isinstance(env_id, str) else env_id
        if "game" not in spec.kwargs:
            raise InputError(f"env_id must be a compiled game, such as 'VR/Pig-v0', not {spec.id!r}")
        if spec.additional_wrappers:
            names = ", ".join(wrapper.name for wrapper in spec.additional_wrappers)
            warnings.warn(
                f"GameVecEnv leaves out this spec's wrappers ({names}): use DummyVecEnv", stacklevel=2
            )
        settings = {"max_episode_steps": spec.max_episode_steps} | spec.kwargs | settings
        self.rows = GameVectorEnv(num_envs=num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **settings)
        super().__init__(num_envs, self.rows.single_observation_space, self.rows.single_action_space)
        self.render_mode = self.rows.render_mode
        self.metadata = self.metadata | {"render_fps": self.rows.metadata["render_fps"]}
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Any:
        if any(self._options):
            self.rows.reset()
            for row, options in enumerate(self._options):
                chosen = np.arange(self.num_envs) == row
                observations, _ = self.rows.reset(
                    seed=list(self._seeds), options=options | {"reset_mask": chosen}
                )
        else:
            observations, _ = self.rows.reset(seed=list(self._seeds))
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.rows.step(self._actions)
        ended, timed_out = terminated | truncated, (truncated & ~terminated).tolist()
        infos: list[dict[str, Any]] = []
        for row, over in enumerate(ended.tolist()):
            source = info["final_info"] if over else info
            infos.append({name: source[name][row] for name in source if not name.startswith(("_", "final_"))})
            infos[-1]["TimeLimit.truncated"] = timed_out[row]
            if over:
                infos[-1]["terminal_observation"] = info["final_obs"][row]
        return observations, rewards.astype(np.float32), ended, infos

    def get_images(self) -> list[Any]:
        if self.render_mode != "rgb_array":
            warnings.warn(f'get_images needs render_mode="rgb_array", not {self.render_mode!r}', stacklevel=2)
            return [None] * self.num_envs
        return list(self.rows.render() or ())

    def render(self, mode: str | None = None) -> Any:
        """All rows in one picture, or as text one below another. A window shows the first row."""
        if self.render_mode in ("ansi", "human") and mode in (None, self.render_mode):
            texts = self.rows.render()
            return texts and "\n\n".join(texts)
        return super().render(mode)

    def close(self) -> None:
        self.rows.close()

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in dir(self.rows.row_env(0))

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.rows.row_env(row), attr_name) for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if attr_name != "opponent" or indices is not None:
            raise InputError(
                f"cannot set {attr_name}: a compiled game's settings are fixed when it is made, but for the "
                "opponent of all rows"
            )
        self.rows.opponent = value

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Calls the method on a copy of each row, so it cannot change them."""
        if method_name == "action_masks":
            return list(self.rows.action_masks()[list(self._get_indices(indices))])
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
