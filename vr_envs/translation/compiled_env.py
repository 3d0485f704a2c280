"""`compile_env`, and the wrapper by which planners know of it."""

import functools
import warnings
from typing import Any

import gymnasium

from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError
from vr_envs.translation.translating import Translation, translation_for
from vr_envs.translation.watching import copy_of, with_own_chance
from vr_envs.translation.wrappers import translated_layer


class CompiledEnv(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """It changes nothing and holds nothing, so it can be copied and sent to workers as any wrapper can."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)


def translate(env: Any) -> Translation:
    view = EnvView(env)
    if not view.gym:
        raise InputError("compile_env takes a Gymnasium env, and not yet PettingZoo's")
    sample = copy_of(translated_layer(view))
    with_own_chance(sample, 0, functools.partial(reset_env, sample, seed=0))
    return translation_for(sample, True)


def compile_env(env: gymnasium.Env[Any, Any]) -> gymnasium.Env[Any, Any]:
    """The same env, whose simulations now run compiled, in planners, in `learn` and in the estimators.

    Its `step`, masks and `is_legal`, and all that those call, are compiled and then held against the original
    on the same draws. The real env is not touched, and still steps in Python. The check goes on while the
    code is in use, and any step that compiled code cannot take as Python would is taken in Python.

    Raises:
        InputError: if the env cannot be compiled. It lists each obstacle's line, and what to write instead.
    """
    view = EnvView(env)
    if view.game_inside or any(isinstance(layer, CompiledEnv) for layer in view.layers):
        return env
    translation = translate(env)
    if fault := translation.record.fault:
        warnings.warn(f"{view.name}'s simulations will run in Python: {fault}.", stacklevel=2)
    while translation.notes:
        warnings.warn(translation.notes.pop(0), stacklevel=2)
    return CompiledEnv(view.env)
