"""An env in mid-episode, as bytes for another process."""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.utils import EzPickle

from vr_envs.cloning.contents import arguments_of, is_simple, key_of, plain_bytes
from vr_envs.cloning.copying import Cloner, is_view, state_of
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.layers import layers

_stand_ins: dict[tuple[type, int], Any] = {}  # Whose handles the envs that this process receives borrow.


def _set_state(env: Any, state: dict[str, Any]) -> None:
    for name, value in state.items():
        object.__setattr__(env, name, value)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """`EzPickle` would make the env afresh, and numpy would cut a view loose from its array."""
        if isinstance(value, EzPickle) and type(value).__getstate__ is EzPickle.__getstate__:
            return _blank, (type(value),), state_of(value), None, None, _set_state
        if isinstance(value, np.ndarray) and is_view(value):
            offset = value.ctypes.data - value.base.ctypes.data  # type: ignore[union-attr]
            return np.ndarray, (value.shape, value.dtype, value.base, offset, value.strides)
        return super().reducer_override(value)


def _plain_parts(env: Any) -> list[dict[str, bytes]]:
    states = (state_of(layer) for layer in layers(env))
    return [
        {name: plain_bytes(value) for name, value in state.items() if is_simple(value)} for state in states
    ]


def pack(env: Any, check: bool) -> bytes:
    """A clone of it. With `check`, it is unpacked here too, and compared."""
    cloner = Cloner(env)
    twin, saved = cloner.fork(np.random.default_rng(0)).env, None
    inner = layers(twin)[-1]
    if cloner.restorer is not None:
        arguments = arguments_of(layers(env)[-1]) or {}
        arguments |= {"render_mode": None} if arguments.get("render_mode") == "human" else {}
        saved = (arguments, cloner.restorer.names, cloner.restorer.save())
        vars(inner).update(dict.fromkeys(cloner.restorer.names))
    advice = "Leave workers= at 1, or give the env save_state() and restore_state(state)"
    try:
        _Packer(written := io.BytesIO(), protocol=4).dump((twin, saved))
        again = pickle.loads(written.getvalue())[0] if check else None
    except Exception as error:
        raise CloneError(
            f"workers= cannot send {type(inner).__name__} to a process: {error}", advice
        ) from error
    if check and _plain_parts(again) != _plain_parts(twin):
        raise CloneError(
            f"workers= cannot send {type(inner).__name__}, since to pickle it changes it", advice
        )
    return written.getvalue()


def unpack(packed: bytes) -> Any:
    """It is valid until the next is unpacked."""
    env, saved = pickle.loads(packed)
    if saved is not None:
        (arguments, names, state), inner = saved, layers(env)[-1]
        if (key := (type(inner), key_of(arguments))) not in _stand_ins:
            _stand_ins[key] = type(inner)(**arguments)
            _stand_ins[key].reset(seed=0)
        vars(inner).update({name: vars(_stand_ins[key]).get(name) for name in names})
        inner.restore_state(state)
    return env
