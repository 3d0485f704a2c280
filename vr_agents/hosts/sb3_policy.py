"""An agent behind Stable-Baselines3's `predict`. A planner needs the env, so the policy is tied to one."""

import copy
import functools
import itertools
import pickle
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import cloudpickle
import gymnasium
import numpy as np

from vr_agents.runs.servers import sendable
from vr_envs.cloning.copying.contents import key_of, state_key
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.vector_env import GameVectorEnv, Rows, look_at, rows_of
from vr_envs.support.batches import row_of, rows_in
from vr_envs.support.checks import InputError, NotRunningError

_CALL = "_vr_planning_call"
_SAME_OBSERVATIONS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")
_NOT_CURRENT = (
    "observation is not the current one of this policy's env: a planner simulates the env given to "
    "as_policy(), so step that same env"
)
_tokens = itertools.count()


@functools.singledispatch
def planner_for_rows(agent: Any, rows: Rows) -> Any:
    """What plans for all rows of a compiled game at once, for the kinds of agent that register one."""


class RowPlanning:
    """It keeps a vector env's `planner_for_rows`, and finds another if the opponent has been replaced."""

    _single: Any = None

    def planner(self, agent: Any, envs: GameVectorEnv) -> Any:
        if (rows := rows_of(envs)).single is not self._single:
            self._planner, self._single = planner_for_rows(agent, rows), rows.single
        return self._planner


class Agent(Protocol):
    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any: ...

    def reseed(self, episode: int) -> None: ...

    def draw_seed(self, signed: bool = False) -> int: ...


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, Mapping) and isinstance(right, Mapping):
        return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(_same, left, right))
    try:  # A VecEnv stores observations in the space's dtype.
        return np.shape(left) == np.shape(right) and np.allclose(
            left, right, rtol=1e-6, atol=0, equal_nan=True
        )
    except (TypeError, ValueError):
        return bool(np.array_equal(left, right))


class _Seat:
    """An agent at one env, which checks that each observation is that env's."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._cache: dict[Any, Any] = {}
        self._last = (0, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cache={})  # Another release may have filled it.

    def act(self, env: Any, observation: Any, mask: Any) -> Any:
        if observation is not None and not self._belongs(env, observation):
            raise InputError(_NOT_CURRENT)
        return self._agent.act(env, observation, None if mask is None else {"action_mask": mask})

    def _belongs(self, env: Any, observation: Any) -> bool:
        current = turns.current_observation(EnvView(env), self._cache)
        if current is not None:
            return _same(current, observation)
        # The env cannot be asked. But a new observation from an env that has not changed is another's.
        before, self._last = self._last, (state_key(env), key_of(observation))
        return before[0] != self._last[0] or before[1] == self._last[1]


_seats_in_this_worker: dict[int, tuple[int, _Seat]] = {}


def _add_call_to_envs() -> None:
    setattr(gymnasium.Env, _CALL, lambda env, function, *arguments: function(env, *arguments))


class _WorkerHook:
    """`SubprocVecEnv` can only call an env's methods. Unpickling this adds one, in the worker alone."""

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return _add_call_to_envs, ()


def _guarded(env: Any, call: bytes) -> bytes:
    """SB3's pipes use plain pickle, which refuses a lambda. An error raised here would kill the worker."""
    try:
        function, *arguments = pickle.loads(call)
        return cloudpickle.dumps(function(env, *arguments))
    except Exception as error:
        return cloudpickle.dumps(sendable(error))


def _call_in_workers(envs: Any, *call: Any, indices: int | None = None) -> list[Any]:
    answers = list(
        map(pickle.loads, envs.env_method(_CALL, _guarded, cloudpickle.dumps(call), indices=indices))
    )
    for answer in answers:
        if isinstance(answer, Exception):
            raise answer
    return answers


def _take_seat(env: Any, token: int, row: int, agent: Agent) -> None:
    _seats_in_this_worker[token] = (row, _Seat(agent))


def _act_in_worker(env: Any, token: int, observations: list[Any], masks: list[Any]) -> Any:
    row, seat = _seats_in_this_worker[token]
    return seat.act(env, observations[row], masks[row])


class LivePolicy:
    """What `agent.as_policy(env)` returns. Each env of a `VecEnv` gets its own copy of the agent."""

    def __init__(self, agent: Agent, env: Any) -> None:
        self._env = self._inner = env
        self._vectorised = hasattr(env, "env_method") and hasattr(env, "num_envs")
        if not self._vectorised:
            if not isinstance(env, gymnasium.Env):
                raise InputError(f"env must be a Gymnasium env or a Stable-Baselines3 VecEnv, not {env!r}")
            self._seats = [_Seat(agent)]
            return
        self._wrappers = []
        self._row_envs: dict[int, Any] = {}
        while "venv" in vars(self._inner):
            self._wrappers.append(self._inner)
            self._inner = self._inner.venv
        agents = [copy.deepcopy(agent) for _ in range(env.num_envs)]
        for row, twin in enumerate(agents):
            twin.reseed(agent.draw_seed(signed=True) + row)
        self._seats, self._token = [_Seat(twin) for twin in agents], next(_tokens)
        if hasattr(self._inner, "remotes"):
            self._inner.env_method("__eq__", _WorkerHook())
            for row, twin in enumerate(agents):
                _call_in_workers(self._inner, _take_seat, self._token, row, twin, indices=row)
        elif not hasattr(self._inner, "envs") and not hasattr(self._inner, "rows"):
            raise InputError(f"env must be a DummyVecEnv, SubprocVecEnv or GameVecEnv, not {self._inner!r}")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The action, or a batch of them, and `state` unchanged. `deterministic` makes no difference."""
        count = len(self._seats)
        try:
            rows = rows_in(observation, self._env.observation_space)
        except (TypeError, LookupError):
            raise InputError(
                f"observation must be in {self._env.observation_space}, not {observation!r}"
            ) from None
        if (rows or 1) != count:
            raise InputError(f"observation must hold one row for each of this policy's {count} envs")
        if rows is not None and (planner := self._planner_for_rows()):
            return self._act_in_rows(planner, observation), state
        observations = [observation] if rows is None else [row_of(observation, row) for row in range(count)]
        masks = [None] * count if action_masks is None else list(np.reshape(action_masks, (count, -1)))
        if self._vectorised:
            actions = self._act_in_each(observations, masks)
        else:
            actions = [self._seats[0].act(self._env, observations[0], masks[0])]
        return (np.array(actions[0]) if rows is None else np.array(actions)), state

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_planning": RowPlanning()}

    @functools.cached_property
    def _planning(self) -> RowPlanning:
        return RowPlanning()

    def _planner_for_rows(self) -> Any:
        rows = vars(self._inner).get("rows")
        return (
            self._planning.planner(self._seats[0]._agent, rows) if isinstance(rows, GameVectorEnv) else None
        )

    def _act_in_rows(self, planner: Any, observations: Any) -> Any:
        rows = rows_of(self._inner.rows)
        if rows.over().any():
            raise NotRunningError("the episode is over: call env.reset() first")
        changers = [one for one in self._wrappers if type(one).__name__ not in _SAME_OBSERVATIONS]
        if changers:
            self._check_normalised(changers[0], list(observations))
        elif not _same(look_at(self._inner.rows)[0], observations):
            raise InputError(_NOT_CURRENT)
        return planner.act([seat._agent.draw_seed(signed=True) for seat in self._seats])

    def _act_in_each(self, observations: list[Any], masks: list[Any]) -> list[Any]:
        for wrapper in self._wrappers:
            if type(wrapper).__name__ not in _SAME_OBSERVATIONS:
                # The envs never saw what this wrapper made of their observations.
                self._check_normalised(wrapper, observations)
                observations = [None] * len(observations)
        if hasattr(self._inner, "remotes"):
            return _call_in_workers(self._inner, _act_in_worker, self._token, observations, masks)
        envs = getattr(self._inner, "envs", None) or map(self._follow_row, range(len(masks)))
        return [seat.act(*given) for seat, *given in zip(self._seats, envs, observations, masks, strict=True)]

    def _follow_row(self, row: int) -> Any:
        """One env stands for a compiled row throughout an episode, so that a planner keeps what it learns."""
        now, kept = self._inner.rows.row_env(row), self._row_envs.get(row)
        if kept is None or (kept.match.seed, kept.match.identity) != (now.match.seed, now.match.identity):
            kept = self._row_envs[row] = now
        elif not np.array_equal(kept.match.frame, now.match.frame):
            kept.match.frame[:] = now.match.frame
            kept.match.steps += 1
        return self._inner.rows.with_row_limit(kept, row)

    @staticmethod
    def _check_normalised(wrapper: Any, observations: list[Any]) -> None:
        if hasattr(type(wrapper), "get_original_obs") and observations[0] is not None:
            latest = wrapper.normalize_obs(wrapper.get_original_obs())
            if not all(_same(row_of(latest, row), given) for row, given in enumerate(observations)):
                raise InputError("observation is not the current one of this policy's env")
