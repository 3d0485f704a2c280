"""An agent's episodes as data for other learners."""

import contextlib
import copy
import io
import os
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from numpy.typing import NDArray

from vr_agents.agent import Agent
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.seeding import episode_seeds
from vr_agents.evaluation.task import Task, define_task
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_agents.runs.files import check_version, write_whole
from vr_agents.runs.progress import show_progress
from vr_envs.cloning.stepping import viewing
from vr_envs.cloning.stepping.actions import ActionIndex, index_actions
from vr_envs.cloning.stepping.protocol import read_number, reset_env, step_env
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.support.checks import InputError, check_int, require_extra
from vr_envs.support.process import held_warnings

FORMAT, FORMAT_VERSION = "vr-planning recording", 1
_MOST_LISTED, _BLOCK = 4096, 16
_EXTRAS = ("action_masks", "action_weights", "values")  # Minari keeps these among its infos.


def _each(function: Any, *batches: Any) -> Any:
    """Of arrays, or of dicts and tuples of them."""
    if isinstance(batches[0], Mapping):
        return {key: _each(function, *(one[key] for one in batches)) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(_each(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def _joined(batches: list[Any]) -> Any:
    return _each(lambda *arrays: np.concatenate(arrays), *batches)


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A row for each step, with the episodes end to end. A `Dict` or `Tuple` gives a dict or tuple of arrays.

    Attributes:
        action_masks, action_weights: a column for each action, where there are at most 4096. The weights are
            a planner's improved policy, and for any other agent 1 at its action.
        values: a planner's or a model's estimate of the return from there on; otherwise NaN.
        final_observations: a row for each episode: what its last step showed.
        seeds: each episode's.
    """

    observations: Any
    action_masks: NDArray[np.bool_]
    actions: Any
    action_weights: NDArray[np.float32]
    values: NDArray[np.float64]
    rewards: NDArray[np.float64]
    terminations: NDArray[np.bool_]
    truncations: NDArray[np.bool_]
    final_observations: Any
    seeds: NDArray[np.int64]
    spaces: tuple[Any, Any] | None = None  # Of observations and actions. A file does not keep them.

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        return f"Recording({len(self.seeds)} episodes, {len(self)} steps)"

    @classmethod
    def _join(cls, parts: list[Self]) -> Self:
        columns = [_joined([getattr(part, field.name) for part in parts]) for field in fields(cls)[:-1]]
        return cls(*columns, spaces=parts[0].spaces)  # type: ignore[misc]

    def save(self, path: str | os.PathLike[str]) -> None:
        """As an `.npz` file that `np.load` opens. A dict's arrays are named like "observations/stock"."""
        arrays: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}

        def add(name: str, value: Any) -> None:
            if isinstance(value, Mapping | tuple):
                for key in value if isinstance(value, Mapping) else range(len(value)):
                    add(f"{name}/{key}" if isinstance(value, Mapping) else f"{name}/#{key}", value[key])
            else:
                arrays[name] = value

        for field in fields(self)[:-1]:
            add(field.name, getattr(self, field.name))
        np.savez_compressed(data := io.BytesIO(), **arrays)
        write_whole(Path(path), data.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        def nested(flat: dict[str, Any]) -> Any:
            if "" in flat:
                return flat[""]
            groups: dict[str, Any] = {}
            for name, array in flat.items():
                groups.setdefault(name.partition("/")[0], {})[name.partition("/")[2]] = array
            found = {name: nested(group) for name, group in groups.items()}
            return tuple(found.values()) if "#0" in found else found

        try:
            with np.load(path) as file:
                arrays = dict(file)
            check_version(
                Path(path),
                FORMAT,
                FORMAT_VERSION,
                str(arrays.pop("format")),
                int(arrays.pop("format_version")),
            )
            return cls(**nested(arrays))
        except InputError:
            raise
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a recording, or cannot be read: {error}") from None

    def to_minari(self, dataset_id: str, env: Any = None) -> Any:
        """Write it as a local Minari dataset, such as "pig/uct-v0". It needs the `minari` extra.

        The masks, weights and values are in its `infos`. After `load`, pass `env` for its spaces.
        """
        require_extra("minari", "minari", "h5py")
        import minari
        from minari.data_collector import EpisodeBuffer

        if (spaces := self.spaces if env is None else (env.observation_space, env.action_space)) is None:
            raise InputError("a recording from a file does not know its spaces: pass env=")
        ends, buffers = np.flatnonzero(self.terminations | self.truncations) + 1, []
        for episode, rows in enumerate(map(slice, [0, *ends[:-1]], ends)):
            seen = _each(
                lambda own, last, rows=rows, at=episode: np.concatenate([own[rows], last[at : at + 1]]),
                self.observations,
                self.final_observations,
            )
            columns = {name: getattr(self, name)[rows] for name in ("rewards", "terminations", "truncations")}
            # Minari wants a row of infos for each observation, so the last is blank.
            infos = {
                name: np.concatenate([own := getattr(self, name)[rows], np.zeros_like(own[:1])])
                for name in _EXTRAS
            }
            actions = _each(lambda own, rows=rows: own[rows], self.actions)
            buffers.append(
                EpisodeBuffer(episode, int(self.seeds[episode]), None, seen, actions, **columns, infos=infos)
            )
        with held_warnings():  # It asks for an author and a link.
            return minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                observation_space=spaces[0],
                action_space=spaces[1],
                algorithm_name="vr-planning",
            )

    @classmethod
    def from_minari(cls, dataset_id: str) -> Self:
        """A local dataset that `to_minari` wrote."""
        require_extra("minari", "minari", "h5py")
        import minari

        dataset = minari.load_dataset(dataset_id)
        seeds = [one.get("seed", -1) for one in dataset.storage.get_episode_metadata(dataset.episode_indices)]
        parts = []
        for seed, one in zip(seeds, dataset.iterate_episodes(), strict=True):
            if not set(_EXTRAS) <= set(infos := one.infos or {}):
                raise InputError(
                    f"{dataset_id} was not written by to_minari: its infos lack {', '.join(_EXTRAS)}"
                )
            masks, weights, values = (infos[name][:-1] for name in _EXTRAS)
            seen, last = (
                _each(lambda own, rows=rows: own[rows], one.observations)
                for rows in (slice(-1), slice(-1, None))
            )
            spaces = dataset.observation_space, dataset.action_space
            parts.append(
                cls(
                    seen,
                    masks,
                    one.actions,
                    weights,
                    values,
                    one.rewards,
                    one.terminations,
                    one.truncations,
                    last,
                    np.array([seed]),
                    spaces,
                )
            )
        return cls._join(parts)


def _batch(space: Any, rows: list[Any]) -> Any:
    room: Any = create_empty_array(space, len(rows))
    return concatenate(space, rows, room)


def _record_episode(agent: Any, env: Any, seed: int, longest: int) -> Recording:
    (observation, info), actions, rows, cache = (
        reset_env(env, seed=seed),
        index_actions(env.action_space, _MOST_LISTED),
        list[Any](),
        dict[Any, Any](),
    )
    count, over = actions.count * (isinstance(actions, ActionIndex) and actions.count <= _MOST_LISTED), False
    while not over:
        seen, weights, value = copy.deepcopy(observation), np.zeros(count, np.float32), np.nan
        mask = viewing.mask_of(Subject(env), observation, info, cache) != 0 if count else np.zeros(0, bool)
        if isinstance(agent, Agent) and hasattr(agent, "plan"):
            plan = agent.plan(env, observation, info)
            action, value = plan.action, plan.values[plan.action_weights.argmax()]
            if count:
                weights[list(map(actions.index, plan.actions))] = plan.action_weights
        else:
            action = agent.act(env, observation, info)
            value = agent.value(observation) if isinstance(agent, Model) else value
            weights[actions.index(action) if count else slice(0)] = 1
        observation, reward, terminated, truncated, info = step_env(env, copy.copy(action))
        truncated = truncated or len(rows) + 1 == longest
        rows.append(
            (
                seen,
                mask,
                action,
                weights,
                value,
                read_number("reward", reward),
                bool(terminated),
                bool(truncated),
            )
        )
        over = terminated or truncated
    seen, masks, played, *columns = map(list, zip(*rows, strict=True))
    spaces = env.observation_space, env.action_space
    weights, values, rewards, terminations, truncations = map(np.array, columns)
    # With one legal action a planner simulates nothing, so the next step's value stands in.
    for at in np.flatnonzero(np.isnan(values))[::-1] if hasattr(agent, "plan") else ():
        values[at] = rewards[at] + (values[at + 1] if at + 1 < len(values) else 0.0)
    return Recording(
        _batch(spaces[0], seen),
        np.array(masks),
        _batch(spaces[1], played),
        weights,
        values,
        rewards,
        terminations,
        truncations,
        _batch(spaces[0], [observation]),
        np.array([seed]),
        spaces,
    )


def _record_block(agent: Agent, task: Task, seed: int, episodes: range, longest: int) -> Recording:
    parts = []
    with task.opened(agent := copy.deepcopy(agent)) as (opened, _):
        for own in episode_seeds(seed, episodes):
            opened.prepare(own)
            agent.reseed(own)
            parts.append(_record_episode(agent, opened.env, own, longest))
    return Recording._join(parts)


def record(
    agent: Any,
    env: Any,
    episodes: int = 100,
    *,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_steps: int = 10_000,
    progress: bool = True,
) -> Recording:
    """Play the episodes that `evaluate` would, in a Gymnasium env, and keep every step.

    An episode is truncated after `max_steps`. The other arguments are `evaluate`'s.
    """
    player, task, longest = (
        as_agent(agent, "agent"),
        define_task(env, env_kwargs),
        check_int("max_steps", max_steps, 1),
    )
    with contextlib.closing(task.make_env()) as sample:
        if not isinstance(sample, gymnasium.Env):
            raise InputError(
                'record needs a Gymnasium env; in our games, name a rival in env_kwargs={"opponent": ...}'
            )
    (run := Run(task, episodes, seed, workers, scheduler)).check([player])
    parts, blocks = [], [range(at, min(at + _BLOCK, episodes)) for at in range(0, episodes, _BLOCK)]
    with run.opened() as opened, show_progress("episodes", episodes, progress) as advance:
        assert opened.pool is not None
        for doubt in opened.task.seeding.doubts:
            warnings.warn(doubt, stacklevel=2)
        for part in opened.pool.run(
            _record_block, [(player, opened.task, opened.seed, block, longest) for block in blocks]
        ):
            parts.append(part)
            advance(len(part.seeds))
    return Recording._join(parts)
