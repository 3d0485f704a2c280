"""Many copies of a compiled game, stepped in one compiled call."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers import TimeLimit
from numpy.typing import NDArray

from vr_envs.core.aec_env import GameAECEnv
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, RUN, Floats, Frame, Mask, Observation, copy_frame, mask_of, run_of
from vr_envs.core.game import Game
from vr_envs.core.gym_env import GameEnv, reseed_rival, reward_owed
from vr_envs.core.kernel import Kernel, observe
from vr_envs.core.linking import Constants
from vr_envs.core.match import NEXT_EPISODE
from vr_envs.core.stepping import deal, settle, take_action
from vr_envs.jit import compiled
from vr_envs.support.checks import InputError, NotRunningError, check_int, check_list, check_seed

Flags = NDArray[np.bool_]
_MOST_ROWS = 10_000_000
NO_LIMIT = 2**62


@compiled
def _step_rows(
    kernel: Kernel,
    frames: Frame,
    constants: Constants,
    seat: int,
    actions: Floats,
    rewards: Floats,
    masked: Flags,
    over: Flags,
) -> None:
    for row in range(len(frames)):
        run = run_of(frames[row])
        if not over[row]:
            masked[row] = take_action(kernel, frames[row], constants, actions[row])
            rewards[row] += run.outcome.reward[seat]


@compiled
def _restart_rows(
    kernel: Kernel,
    frames: Frame,
    constants: Constants,
    seat: int,
    blank: Frame,
    rows: Flags,
    seeds: Frame,
    owed: Floats,
) -> None:
    for row in range(len(frames)):
        if rows[row]:
            seeds[row] = mix(seeds[row], NEXT_EPISODE)
            copy_frame(frames[row], blank)
            deal(kernel, frames[row], constants, seeds[row], False)
            settle(kernel, frames[row], constants)
            owed[row] = run_of(frames[row]).outcome.reward[seat]


@compiled
def _look_at_rows(kernel: Kernel, frames: Frame, seat: int, observations: Observation, masks: Mask) -> None:
    for row in range(len(frames)):
        observe(kernel, frames[row], seat, observations[row])
        mask = mask_of(frames[row])
        for action in range(len(mask)):
            masks[row, action] = mask[action]


class GameVectorEnv(VectorEnv[Any, Any, Any]):
    """What `gym.make_vec` gives. After `reset(seed=s)`, row i plays as the single env does with seed s + i.

    Args:
        autoreset_mode: any of Gymnasium's; by default a finished row resets on its next step.
        max_episode_steps: truncates each row's episodes, as in `gym.make`.
        settings: the single env's. An `opponent` that is not a heuristic plays one row at a time.
    """

    _envs: Sequence[GameEnv] = ()  # With such an opponent, each row has an env of its own.

    def __init__(
        self,
        game: str | type[Game],
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,  # `gym.make` takes it too. These envs check themselves.
        **settings: Any,
    ) -> None:
        self.num_envs = check_int("num_envs", num_envs, 1, _MOST_ROWS)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            allowed = ", ".join(repr(mode.value) for mode in AutoresetMode)
            raise InputError(f"autoreset_mode must be one of {allowed}, not {autoreset_mode!r}") from None
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self._limit = (
            NO_LIMIT if unlimited else min(check_int("max_episode_steps", max_episode_steps, 1), NO_LIMIT)
        )
        self._copy_into_rows(GameEnv(game, **settings))

    def _copy_into_rows(self, single: GameEnv) -> None:
        self._single, self._steps = single, np.zeros(self.num_envs, np.int64)
        if single.rival is not None:
            self._envs = [copy.deepcopy(single) for _ in range(self.num_envs)]
        self.metadata = single.metadata | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = single.render_mode
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self.action_space = batch_space(single.action_space, self.num_envs)
        self._frames = np.tile(single.match.blank, (self.num_envs, 1))
        self._seeds = np.zeros(self.num_envs, np.int64)
        self._owed = np.zeros(self.num_envs)  # Rewards from opponents' opening moves.
        self._started = False

    @property
    def opponent(self) -> Any:
        """Assign anything that `opponent=` takes. It plays from the next step on."""
        return self._single.opponent

    @opponent.setter
    def opponent(self, opponent: Any) -> None:
        (single := copy.deepcopy(self._single)).opponent = opponent
        self._owed += [reward_owed(env) for env in self._envs] or 0
        self._frames[:, RUN.fields["seat"][1] // 8] = single.match.seat  # type: ignore[index]
        self._single, self._envs, single.match.started = single, (), self._started
        if single.rival is not None:
            self._envs = [self.row_env(row) for row in range(self.num_envs)]
            for env in self._envs if self._started else ():
                reseed_rival(env)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if isinstance(seed, list | tuple):
            seeds = [check_seed(one) for one in check_list("seed", seed, self.num_envs)]
        else:
            seeds = [None if check_seed(seed) is None else int(seed) + row for row in range(self.num_envs)]
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, all true in the first reset")
        match = self._single.match
        for row in np.flatnonzero(chosen).tolist():
            if self._envs:
                self._reset_env(row, seeds[row], options)
                continue
            match.seed = int(self._seeds[row]) if self._started else None
            match.reset(seeds[row], options)
            self._frames[row], self._seeds[row], self._steps[row] = match.frame, match.seed or 0, 0
            self._owed[row] = match.rewards[self._single.seat]
        self._started = True
        super().reset(seed=seeds[0])
        self._refresh_window()
        return self._look(np.zeros(self.num_envs, bool))

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        match, seat = self._single.match, self._single.seat
        was_over = self._over()
        if was_over.any() and self.autoreset_mode is AutoresetMode.DISABLED:
            raise NotRunningError(f"row {was_over.argmax()} is over: call reset() with options['reset_mask']")
        numbers = self._check_actions(actions, was_over)
        rewards, self._owed = self._owed, np.zeros(self.num_envs)
        masked = np.zeros(self.num_envs, bool)
        if self._envs:
            self._step_envs(numbers, rewards, masked, was_over)
        else:
            _step_rows(match.kernel, self._frames, match.constants, seat, numbers, rewards, masked, was_over)
        terminated, truncated = self._terminated() & ~was_over, np.zeros(self.num_envs, bool)
        ended = terminated
        if self._limit != NO_LIMIT:
            self._steps += 1
            truncated = (self._steps >= self._limit) & ~was_over
            ended = terminated | truncated
        restarting, ending = was_over, {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            restarting, ending, masked = ended, self._describe_endings(ended, masked), masked & ~ended
        if self._envs:
            for row in np.flatnonzero(restarting).tolist():
                self._reset_env(row, None, None)
        else:
            starts = (match.blank, restarting, self._seeds, self._owed)
            _restart_rows(match.kernel, self._frames, match.constants, seat, *starts)
        if self._limit != NO_LIMIT:
            self._steps[restarting] = 0
        self._refresh_window()
        observations, info = self._look(masked)
        return observations, rewards, terminated, truncated, info | ending

    def _reset_env(self, row: int, seed: int | None, options: dict[str, Any] | None) -> None:
        (env := self._envs[row]).reset(seed=seed, options=options)
        self._frames[row], self._seeds[row], self._steps[row] = env.match.frame, env.match.seed or 0, 0
        self._owed[row] = 0  # The env keeps its own.

    def _step_envs(self, actions: Floats, rewards: Floats, masked: Flags, over: Flags) -> None:
        for row in np.flatnonzero(~over).tolist():
            env = self._envs[row]
            _, reward, _, _, info = env.step(actions[row] if env.game.continuous else int(actions[row]))
            self._frames[row], masked[row] = env.match.frame, info.get("illegal_action", False)
            rewards[row] += reward

    def action_masks(self) -> Mask:
        """(rows, actions), with 1 for each legal action."""
        self._over()
        return self._look(np.zeros(self.num_envs, bool))[1]["action_mask"]

    def row_env(self, row: int) -> GameEnv:
        """A single env that is a copy of this row, future included."""
        row = check_int("row", row, 0, self.num_envs - 1)
        env = copy.deepcopy(self._envs[row] if self._envs else self._single)
        env.match.frame[:] = self._frames[row]
        env.match.seed = int(self._seeds[row]) if self._started else None
        return env

    def with_row_limit(self, env: GameEnv, row: int) -> Any:
        """`env`, which stands for this row, under what is left of the row's time limit."""
        if self._limit == NO_LIMIT:
            return env
        limited = TimeLimit(copy.deepcopy(env), max(int(self._limit - self._steps[row]), 1))
        limited.reset()  # It starts the wrapper's count.
        limited.env = env
        return limited

    def render(self) -> tuple[Any, ...] | None:
        """Each row's text or picture. A window shows the first row."""
        if self.render_mode in (None, "human"):
            self._refresh_window()
            return None
        return tuple(self.row_env(row).render() for row in range(self.num_envs))

    def _refresh_window(self) -> None:
        if self._single.render_mode == "human":
            self._single.match.frame[:] = self._frames[0]
            self._single.render()

    def close_extras(self, **kwargs: Any) -> None:
        self._single.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_limit": NO_LIMIT, "_steps": np.zeros(state["num_envs"], np.int64)} | state)

    def _over(self) -> Flags:
        return (
            self._terminated()
            if self._limit == NO_LIMIT
            else self._terminated() | (self._steps >= self._limit)
        )

    def _terminated(self) -> Flags:
        if not self._started:
            raise NotRunningError("the env has not been reset: call env.reset() first")
        return self._frames[:, RUN.fields["mover"][1] // 8] == GAME_OVER  # type: ignore[index]

    def _check_actions(self, actions: Any, ignored: Flags) -> Floats:
        game, given = self._single.game, np.asarray(actions)
        low, high = game.action_bounds if game.continuous else (0, len(game.action_names) - 1)
        fits = given.size == self.num_envs and given.dtype.kind in ("fiu" if game.continuous else "iub")
        if not (
            fits
            and np.float32(low) <= np.float32(given.min())
            and np.float32(given.max()) <= np.float32(high)
        ):
            kind = "numbers" if game.continuous else "whole numbers"
            raise InputError(
                f"actions must be {self.num_envs} {kind} from {low:g} to {high:g}, not {actions!r}"
            )
        if self._single.strict and not game.continuous:
            illegal = (
                self.action_masks()[np.arange(self.num_envs), given.ravel().astype(int)] == 0
            ) & ~ignored
            if illegal.any():
                raise InputError(
                    f"action {given.ravel()[illegal.argmax()]} is illegal in row {illegal.argmax()}"
                )
        numbers = given.ravel().astype(np.float64)
        return numbers.clip(low, high) if game.continuous else numbers

    def _look(self, masked: Flags) -> tuple[Observation, dict[str, Any]]:
        match = self._single.match
        observations = np.empty((self.num_envs, match.observation_size), np.float32)
        masks = np.empty((self.num_envs, len(match.mask)), np.int8)
        _look_at_rows(match.kernel, self._frames, self._single.seat, observations, masks)
        info: dict[str, Any] = (
            {} if match.game.continuous else {"action_mask": masks, "illegal_action": masked}
        )
        for name in match.game.info_fields:
            dtype = match.game.rules.state_dtype
            info[name] = np.ndarray(
                self.num_envs, dtype, self._frames, RUN.itemsize, self._frames.strides[:1]
            )[name].copy()
        return observations, info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}

    def _describe_endings(self, ended: Flags, masked: Flags) -> dict[str, Any]:
        observations, info = self._look(masked)
        final = np.full(self.num_envs, None, object)
        for row in np.flatnonzero(ended):
            final[row] = observations[row]
        info |= {name: ended.copy() for name in info if name.startswith("_")}
        return {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": info,
            "_final_info": ended.copy(),
        }


class Rows(NamedTuple):
    """Games side by side, as a planner reads them. The arrays are their own, and change as they step."""

    single: GameEnv | GameAECEnv
    env_at: Callable[[int], Any]  # It gives a copy of one row.
    frames: Frame
    seeds: Frame
    steps: Frame
    limit: int
    over: Callable[[], Flags]


def rows_of(envs: GameVectorEnv) -> Rows:
    return Rows(envs._single, envs.row_env, envs._frames, envs._seeds, envs._steps, envs._limit, envs._over)


def look_at(envs: GameVectorEnv) -> tuple[Observation, dict[str, Any]]:
    return envs._look(np.zeros(envs.num_envs, bool))


def vector_of(single: GameEnv, num_envs: int, limit: float) -> GameVectorEnv:
    """Its rows are like this env, which has been made already."""
    envs = GameVectorEnv.__new__(GameVectorEnv)
    envs.num_envs, envs._limit = num_envs, int(min(limit, NO_LIMIT))
    envs.autoreset_mode = AutoresetMode.NEXT_STEP
    envs._copy_into_rows(copy.deepcopy(single))
    return envs
