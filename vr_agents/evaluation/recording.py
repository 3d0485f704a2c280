"""Episodes as data for other learners: arrays, an `.npz` file or a Minari dataset."""

import ast
import contextlib
import functools
import io
import os
import re
import urllib.parse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from gymnasium import spaces as gym_spaces
from numpy.typing import NDArray

from vr_agents.runs.files import check_version, write_whole
from vr_envs.support.batches import each, row_of
from vr_envs.support.checks import InputError, require_extra
from vr_envs.support.process import held_warnings

R = TypeVar("R", bound="Recording")
FORMAT, FORMAT_VERSION = "vr-planning recording", 2
_EXTRAS = ("action_masks", "action_weights", "values")  # Minari keeps these among its infos.
_UNSET: Any = None
_ESCAPED, _INFO = "literal:", "info "


def _end_to_end(*arrays: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(arrays)


def _literal(key: Any) -> Any:
    """A `Dict`'s key as a value that `ast.literal_eval` reads back from its `repr`."""
    plain = key.item() if isinstance(key, np.generic) else key
    with contextlib.suppress(ValueError, SyntaxError):
        if ast.literal_eval(repr(plain)) == key:
            return plain
    raise InputError(
        f"a recording can be stored only with keys that are text, numbers or tuples, not {key!r}"
    )


def _layout_of_format_1(names: dict[str, str]) -> Any:
    """Rebuild the layout from what is left of each array's name.

    A slash nests, unless the part before it is a whole name.
    """
    if list(names) == [""]:
        return names[""]
    groups: dict[str, Any] = {}
    for rest, name in names.items():
        head, _, tail = rest.partition("/")
        head, tail = (rest, "") if head in names else (head, tail)
        groups.setdefault(head, {})[tail] = name
    found = {head: _layout_of_format_1(group) for head, group in groups.items()}
    return tuple(found.values()) if list(found) == [f"#{at}" for at in range(len(found))] else found


def _for_hdf5(key: Any) -> str:
    """HDF5 takes only text for a name, and a slash in it for nesting."""
    if isinstance(key, str) and key not in ("", ".") and not re.search(f"^{_ESCAPED}|[/\0]", key):
        return key
    return _ESCAPED + urllib.parse.quote(repr(_literal(key)), safe="")


def _from_hdf5(name: str) -> Any:
    escaped = name.startswith(_ESCAPED)
    return ast.literal_eval(urllib.parse.unquote(name.removeprefix(_ESCAPED))) if escaped else name


def _renamed(space: Any, batch: Any, rename: Callable[[Any], Any]) -> tuple[Any, Any]:
    """A space and a batch of its members, with other keys, in the space's order."""
    if isinstance(space, gym_spaces.Dict):
        parts = {rename(key): _renamed(part, batch[key], rename) for key, part in space.spaces.items()}
        return (
            gym_spaces.Dict([(key, part) for key, (part, _) in parts.items()]),
            {key: own for key, (_, own) in parts.items()},
        )
    if isinstance(space, gym_spaces.Tuple):
        pairs = [_renamed(part, own, rename) for part, own in zip(space.spaces, batch, strict=True)]
        return gym_spaces.Tuple(part for part, _ in pairs), tuple(own for _, own in pairs)
    if (batch := np.asarray(batch)).dtype.kind == "U" and not isinstance(space, gym_spaces.Text):
        # Minari cannot store a package's own space of sentences, such as MiniGrid's.
        space = gym_spaces.Text(batch.itemsize // 4, min_length=0, charset="".join(sorted({*"".join(batch)})))
    return space, batch


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A row for each step, with the episodes end to end. A `Dict` or `Tuple` gives a dict or tuple of arrays.

    Attributes:
        action_masks, action_weights: a column for each action, where there are at most 4096. The weights are
            a planner's improved policy, and for any other agent 1 at its action.
        values: a planner's or a model's estimate of the return from there on; otherwise NaN.
        final_observations: a row for each episode: what its last step showed.
        seeds: each episode's.
        movers: whose step each was, from 0. In a PettingZoo env, `rewards` has a column for each player.
        infos: an array for each of `record`'s `info_keys`; or None.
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
    # They hold the observations and the actions. A file does not keep them.
    spaces: tuple[Any, Any] | None = None
    movers: NDArray[np.int64] = _UNSET
    infos: dict[str, NDArray[np.float64]] | None = None

    def __post_init__(self) -> None:
        if self.movers is None:
            vars(self)["movers"] = np.zeros(len(self), np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @functools.cached_property
    def returns(self) -> NDArray[np.float64]:
        """The sum of `rewards` from each step to the end of its episode."""
        episodes = np.split(self.rewards, np.flatnonzero(self.terminations | self.truncations) + 1)
        return np.concatenate([one[::-1].cumsum(axis=0)[::-1] for one in episodes])

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        return f"Recording({len(self.seeds)} episodes, {len(self)} steps)"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file that `np.load` opens. A dict's arrays are named like "observations/stock"."""
        arrays: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}

        def add(name: str, value: Any) -> Any:
            """Returns `value` with each array's name in its place."""
            if isinstance(value, Mapping):
                return {_literal(key): add(f"{name}/{key}", part) for key, part in value.items()}
            if isinstance(value, tuple):
                return tuple(add(f"{name}/#{at}", part) for at, part in enumerate(value))
            name = re.sub(r"[\0\\]|\.(?=npy$)", "_", name)  # A zip file or numpy would read these otherwise.
            while name in arrays:
                name += "~"
            arrays[name] = value
            return name

        layout = {name: add(name, getattr(self, name)) for name in _columns_of(self)}
        arrays["layout"] = repr(layout)
        np.savez_compressed(data := io.BytesIO(), **arrays)
        write_whole(Path(path), data.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            with open(path, "rb") as opened, np.load(opened) as file:
                if damaged := file.zip.testzip():
                    raise ValueError(f"{damaged} is damaged")
                arrays = dict(file)
            kind, version = str(arrays.pop("format")), int(arrays.pop("format_version"))
            check_version(Path(path), FORMAT, FORMAT_VERSION, kind, version)
            if version == 1:
                layout = _layout_of_format_1({name: name for name in arrays})
            else:
                layout = ast.literal_eval(str(arrays["layout"]))
            return cls(**each(arrays.__getitem__, layout))
        except InputError:
            raise
        except Exception as error:  # A damaged zip file raises errors of many kinds.
            raise InputError(f"{path} is not a recording, or cannot be read: {error}") from None

    def to_minari(self, dataset_id: str, env: Any = None) -> Any:
        """Write it as a local Minari dataset, such as "pig/uct-v0". It needs the `minari` extra.

        The masks, weights and values are in its `infos`. After `load`, pass `env` for its spaces.
        """
        if self.rewards.ndim > 1:
            raise InputError("Minari holds one agent's episodes, and these are self-play: use save")
        require_extra("minari", "minari", "h5py")
        import minari
        from minari.data_collector import EpisodeBuffer

        if (spaces := self.spaces if env is None else (env.observation_space, env.action_space)) is None:
            raise InputError("a recording from a file does not know its spaces: pass env=")
        (seen_space, observations), (_, finals), (action_space, played) = (
            _renamed(spaces[0], self.observations, _for_hdf5),
            _renamed(spaces[0], self.final_observations, _for_hdf5),
            _renamed(spaces[1], self.actions, _for_hdf5),
        )
        ends, buffers = np.flatnonzero(self.terminations | self.truncations) + 1, []
        extras = {name: getattr(self, name) for name in _EXTRAS}
        extras |= {_for_hdf5(_INFO + key): own for key, own in (self.infos or {}).items()}
        for episode, rows in enumerate(map(slice, [0, *ends[:-1]], ends)):
            seen = each(_end_to_end, row_of(observations, rows), row_of(finals, slice(episode, episode + 1)))
            seen = each(lambda array: array.tolist() if array.dtype.kind == "U" else array, seen)
            columns = {name: getattr(self, name)[rows] for name in ("rewards", "terminations", "truncations")}
            # Minari wants a row of infos for each observation, so the last is blank.
            infos = {
                name: np.concatenate([own[rows], np.zeros_like(own[:1])]) for name, own in extras.items()
            }
            actions = row_of(played, rows)
            buffers.append(
                EpisodeBuffer(episode, int(self.seeds[episode]), None, seen, actions, **columns, infos=infos)
            )
        with held_warnings():  # It asks for an author and a link.
            return minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                observation_space=seen_space,
                action_space=action_space,
                jpeg_encoding=False,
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
            seen_space, observations = _renamed(dataset.observation_space, one.observations, _from_hdf5)
            action_space, actions = _renamed(dataset.action_space, one.actions, _from_hdf5)
            named = {_from_hdf5(name): own for name, own in infos.items()}
            seen, last = row_of(observations, slice(-1)), row_of(observations, slice(-1, None))
            parts.append(
                cls(
                    seen,
                    masks,
                    actions,
                    weights,
                    values,
                    one.rewards,
                    one.terminations,
                    one.truncations,
                    last,
                    np.array([seed]),
                    (seen_space, action_space),
                    infos={
                        key.removeprefix(_INFO): own[:-1]
                        for key, own in named.items()
                        if key.startswith(_INFO)
                    }
                    or None,
                )
            )
        return joined(parts)


def _columns_of(tape: Recording) -> list[str]:
    """With one player, the movers go without saying."""
    left_out = ("spaces", "movers")[: 1 + (tape.rewards.ndim == 1)]
    return [
        one.name
        for one in fields(Recording)
        if one.name not in left_out and getattr(tape, one.name) is not None
    ]


def joined(parts: list[R]) -> R:
    columns = {
        name: each(_end_to_end, *(getattr(part, name) for part in parts)) for name in _columns_of(parts[0])
    }
    return type(parts[0])(**columns, spaces=parts[0].spaces)
