"""An env in mid-episode, as bytes for another process."""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.utils import EzPickle

from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.awkward import state_of
from vr_envs.cloning.copying.cloner import Cloner, clone, is_view
from vr_envs.cloning.copying.contents import arguments_of, is_simple, key_of, plain_bytes
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.inspection.traces import Tracer
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.steppers import stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.seeds import as_generator

_TRIALS, _STEPS = 4, 10

_lenders: dict[tuple[type, int], Any] = {}  # Whose handles the envs that this process receives borrow.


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
        if (adapter := adapter_for(value)).reduce and adapter.is_part(value):
            return adapter.reduce(value)
        return super().reducer_override(value)


def _plain_parts(env: Any) -> set[tuple[int, str, bytes]]:
    return {
        (depth, name, plain_bytes(value))
        for depth, layer in enumerate(layers(env))
        for name, value in state_of(layer).items()
        if is_simple(value)
    }


def try_out(env: Any, observation: Any, info: Any) -> list[list[Any]]:
    """All that a few seeded episodes show, to compare between processes. In a slow env they are cut short."""
    conventions, trials = Conventions(EnvView(env)), list[list[Any]]()
    for seed in range(_TRIALS):
        try:
            stepper = stepper_for(clone(env, seed), conventions, observation, info)
            trials.append(Tracer().trace(stepper, seed, _STEPS))
        except Exception as error:  # Without its mask, it may have been given an illegal action.
            trials.append([type(error).__name__])
    return trials


def pack(env: Any, check: bool) -> bytes:
    """`clone(env, 0)`. With `check`, it is unpacked here too, and compared."""
    cloner = Cloner(env)
    twin, saved = cloner.fork(as_generator(0)).env, None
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
    if check and not _plain_parts(twin) <= _plain_parts(again):
        raise CloneError(
            f"workers= cannot send {type(inner).__name__}, since to pickle it changes it", advice
        )
    return written.getvalue()


def unpack(packed: bytes) -> Any:
    """It is valid until the next is unpacked."""
    env, saved = pickle.loads(packed)
    if saved is not None:
        (arguments, names, state), inner = saved, layers(env)[-1]
        if (key := (type(inner), key_of(arguments))) not in _lenders:
            _lenders[key] = type(inner)(**arguments)
            _lenders[key].reset(seed=0)
        vars(inner).update({name: vars(_lenders[key]).get(name) for name in names})
        inner.restore_state(state)
    return env
