"""`compile_env`, and the wrapper by which planners know of it."""

import warnings
from typing import Any

import gymnasium

from vr_envs.cloning import adapters
from vr_envs.cloning.stepping import gymnasium_wrappers
from vr_envs.cloning.stepping.layers import SamplingLayer, is_passive
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.translating import Translation, translation_for
from vr_envs.translation.watching import copy_of


class CompiledEnv(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """It changes nothing and holds nothing, so it can be copied and sent to workers as any wrapper can."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)


def blocking_wrapper(view: EnvView) -> Any:
    """The first that does more than watch or limit time, if any does."""
    for layer in view.layers[:-1]:
        passive = (
            is_passive(layer)
            and not gymnasium_wrappers.changes_observations(layer)
            and adapters.resets_passively(layer)
        )
        passive |= isinstance(layer, SamplingLayer)
        if not (gymnasium_wrappers.only_watches(layer) or passive) or "is_legal" in dir(type(layer)):
            return layer
    return None


def translate(env: Any) -> Translation:
    view = EnvView(env)
    if not view.gym:
        raise InputError("compile_env takes a Gymnasium env, and not yet PettingZoo's")
    if wrapper := blocking_wrapper(view):
        raise NotCompilable(
            f"cannot compile the wrapper {type(wrapper).__name__}, which changes what the env does or shows. "
            "Move that change into the env, as in a subclass whose step calls super().step."
        )
    reset_env(sample := copy_of(view.inner), seed=0)
    return translation_for(sample, True)


def compile_env(env: gymnasium.Env[Any, Any]) -> gymnasium.Env[Any, Any]:
    """The same env, whose simulations now run compiled, in planners, in `learn` and in the estimators.

    Its `step`, masks and `is_legal`, and all that those call, are compiled and then held against the original
    on the same draws. The real env is not touched, and still steps in Python. The check goes on while the
    code is in use, and any step that compiled code cannot take as Python would is taken in Python.

    Raises:
        InputError: with the file, the line and what to write instead, if the env cannot be compiled.
    """
    view = EnvView(env)
    if view.game_inside or any(isinstance(layer, CompiledEnv) for layer in view.layers):
        return env
    translation = translate(env)
    if fault := translation.record.fault:
        warnings.warn(f"{view.name}'s simulations will run in Python: {fault}.", stacklevel=2)
    while translation.notes:
        warnings.warn(translation.notes.pop(0), stacklevel=2)
    return CompiledEnv(env)
