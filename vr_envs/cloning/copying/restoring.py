"""Clones of an env that cannot be copied, but can save and restore its state.

What cannot be copied, such as an emulator, is borrowed from a spare env until the clone is gone.
"""

import copy
import weakref
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.contents import arguments_of, is_frozen, is_generator, key_of
from vr_envs.cloning.errors import CloneError

_SAVERS = ("save_state", "clone_state")

_spares = defaultdict[tuple[type, int], list[dict[str, Any]]](list)


def _can_copy(value: Any, memo: dict[int, Any]) -> bool:
    try:
        copy.deepcopy(value, memo)
    except Exception:
        return False
    return True


def _stay_open() -> None:
    """A clone's `close`, since its handles will serve again."""


class Restorer:
    def __init__(self, env: Any, save: str, names: list[str]) -> None:
        self._env, self._save, self.names, self._adapter = env, save, names, adapter_for(env)
        self._generators = [name for name, value in vars(env).items() if is_generator(value)]
        if (arguments := arguments_of(env)) is None:
            raise CloneError(
                f"cannot make a second {type(env).__name__} to restore, since its arguments are unknown",
                "Make it with gymnasium.make, or keep each argument in an attribute of the same name",
            )
        self._arguments = arguments | (
            {"render_mode": None} if arguments.get("render_mode") == "human" else {}
        )
        self._arguments |= dict(self._adapter.spare_arguments)
        self._pool = _spares[type(env), key_of(self._arguments)]

    @classmethod
    def of(cls, env: Any, shared: Mapping[int, Any]) -> Self | None:
        """It gives None if the env has no such methods, or needs none."""
        if not hasattr(type(env), "restore_state"):
            return None
        save = next((name for name in _SAVERS if hasattr(type(env), name)), None)
        whole = {**shared, id(env): env}
        names = [
            name
            for name, value in vars(env).items()
            if not (is_frozen(value) or _can_copy(value, dict(whole)))
        ]
        return cls(env, save, names) if save and names else None

    def handles(self) -> list[Any]:
        return [vars(self._env)[name] for name in self.names]

    def save(self) -> Any:
        return getattr(self._env, self._save)()

    def _new_spare(self) -> dict[str, Any]:
        spare = type(self._env)(**self._arguments)
        spare.reset(seed=0)
        return dict(vars(spare)) | {"_whole": spare}  # Its `__del__` might close the handles.

    def restore(self, twin: Any, generator: np.random.Generator) -> None:
        """`twin` has copies of all else."""
        try:
            spare = self._pool.pop()
        except IndexError:  # To ask first would race with another thread.
            spare = self._new_spare()
        weakref.finalize(twin, self._pool.append, spare).atexit = False
        vars(twin).update({name: spare.get(name) for name in self.names}, close=_stay_open)
        # A saved state may bring the real env's generators, and with them its future.
        own, state = {name: vars(twin)[name] for name in self._generators}, generator.bit_generator.state
        twin.restore_state(self.save())
        vars(twin).update(own)
        generator.bit_generator.state = state
        self._adapter.after_restore(twin, self._env, generator)
