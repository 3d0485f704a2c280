"""What a player observes, as numbers. An observer's `set_from(state, player)` fills its `tensor`."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyspiel
from open_spiel.python.observation import make_observation

from vr_envs.support.process import is_alone


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """OpenSpiel prints each error before it raises it, which would alarm for one that we expect.

    Standard error is every thread's, so with other threads it is left open.
    """
    with open(os.devnull, "w") as nowhere, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # The process has no standard error.
            if is_alone():
                stack.callback(os.close, kept := os.dup(2))
                stack.callback(os.dup2, kept, 2)
                os.dup2(nowhere.fileno(), 2)
        yield


class _PythonObserver:
    """A Python game's own, read by its `dict` as OpenSpiel reads it. Some keep what earlier calls wrote."""

    def __init__(self, own: Any) -> None:
        self._own, self._blanks = own, [(part, np.array(part)) for part in self._parts_of(own)]
        self.tensor = np.zeros(sum(blank.size for _, blank in self._blanks), np.float32)

    @staticmethod
    def _parts_of(own: Any) -> list[Any]:
        return list(own.dict.values()) if getattr(own, "dict", None) else [own.tensor]

    def set_from(self, state: Any, player: int) -> None:
        for part, blank in self._blanks:
            part[...] = blank
        self._own.set_from(state, player)
        self.tensor[:] = np.concatenate([np.ravel(part) for part in self._parts_of(self._own)])


class _StateObserver:
    """It serves a game whose first state cannot be observed, which OpenSpiel's observer needs."""

    def __init__(self, game: Any, recalls: bool) -> None:
        self._name = "information_state_tensor" if recalls else "observation_tensor"
        self.tensor = np.zeros(getattr(game, f"{self._name}_size")(), np.float32)

    def set_from(self, state: Any, player: int) -> None:
        self.tensor[:] = getattr(state, self._name)(player)


def new_observer(game: Any, recalls: bool) -> Any:
    """With `recalls`, it observes the information state."""
    kind = pyspiel.IIGObservationType(perfect_recall=True) if recalls else None
    if hasattr(game, "make_py_observer"):
        return _PythonObserver(make_observation(game, kind))
    try:
        with silenced():
            return make_observation(game, kind)
    except RuntimeError:
        return _StateObserver(game, recalls)
