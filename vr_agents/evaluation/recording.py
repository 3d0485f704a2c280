"""Episodes as data for other learners: arrays, an `.npz` file or a Minari dataset."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vr_agents.runs.files import check_version, write_whole
from vr_envs.support.batches import each, row_of
from vr_envs.support.checks import InputError, require_extra
from vr_envs.support.process import held_warnings

FORMAT, FORMAT_VERSION = "vr-planning recording", 1
_EXTRAS = ("action_masks", "action_weights", "values")  # Minari keeps these among its infos.


def _end_to_end(*arrays: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(arrays)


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
        columns = [
            each(_end_to_end, *(getattr(part, field.name) for part in parts)) for field in fields(cls)[:-1]
        ]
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
            last = row_of(self.final_observations, slice(episode, episode + 1))
            seen = each(_end_to_end, row_of(self.observations, rows), last)
            columns = {name: getattr(self, name)[rows] for name in ("rewards", "terminations", "truncations")}
            # Minari wants a row of infos for each observation, so the last is blank.
            infos = {
                name: np.concatenate([own := getattr(self, name)[rows], np.zeros_like(own[:1])])
                for name in _EXTRAS
            }
            actions = row_of(self.actions, rows)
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
            seen, last = row_of(one.observations, slice(-1)), row_of(one.observations, slice(-1, None))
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
