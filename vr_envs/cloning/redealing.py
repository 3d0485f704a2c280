"""Finds what deals an env's hidden state again, and refuses any that changes what the mover sees."""

import contextlib
import inspect
import re
import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from vr_envs.cloning import adapters
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.contents import plain_bytes
from vr_envs.cloning.errors import PeekingWarning
from vr_envs.cloning.stepping import pettingzoo_wrappers
from vr_envs.cloning.stepping.layers import layers, makes_masks
from vr_envs.support.checks import InputError

Function = Callable[[Any, np.random.Generator], Any]

REMEDY = (
    "Add env = vr_envs.SampleHiddenState(env) before its first reset, or give the env a method "
    "redeal(self, rng) that deals again what the mover cannot see"
)
_OBSERVERS = re.compile(r"_*(get_|gen_)?(obs|observation)|_*observe")

registered: dict[type, Function] = {}
refusals = weakref.WeakKeyDictionary[type, dict[Any, str]]()
"""By class and function, why one is not used."""


class Redeal(NamedTuple):
    layer: Any
    function: Function
    shipped: bool = False


def register_redeal(env_class: type, function: Function) -> None:
    """Have `function(env, rng)` deal hidden state again, in place, in each clone of such an env."""
    if not isinstance(env_class, type):
        raise InputError(f"env_class must be a class, such as type(env.unwrapped), not {env_class!r}")
    try:
        inspect.signature(function).bind("env", "rng")
    except (TypeError, ValueError):
        raise InputError(f"function must take (env, rng), unlike {function!r}") from None
    registered[env_class] = function


def refuse(layer: Any, function: Any, reason: str) -> None:
    message = refusals.setdefault(type(layer), {})[function] = (
        f"The redeal of {type(layer).__name__} is not used, because {reason}."
    )
    warnings.warn(message, PeekingWarning, stacklevel=2)


def _takes_rng(method: Any) -> bool:
    return inspect.isfunction(method) and list(inspect.signature(method).parameters)[1:] == ["rng"]


def holders(stack: list[Any]) -> list[Any]:
    """The layers that a clone has, with those of any parallel env inside."""
    playing = [layer for layer in stack if not adapters.only_records(layer)]
    return playing + pettingzoo_wrappers.parallel_layers(stack[-1])


def find(stack: list[Any], hooked: bool) -> list[Redeal]:
    """Each layer has at most one. After a `clone_with_rng`, only a registered one counts."""
    found = []
    for layer in holders(stack):
        kind: Any = type(layer)
        function = (
            next((registered[base] for base in kind.__mro__ if base in registered), None)
            if registered
            else None
        )
        own = None if hooked or function else getattr(kind, "redeal", None)
        if (function or own) in refusals.get(kind, ()):
            continue
        if own is not None and not _takes_rng(own):
            refuse(layer, own, "it must be a method that takes exactly (self, rng)")
        elif function or own:
            found.append(Redeal(layer, function or kind.redeal))
        elif not hooked and (shipped := adapter_for(layer).redeal(layer)):
            found.append(Redeal(layer, shipped, True))
    return found


def _view(env: Any) -> list[bytes]:
    """It gives as much of what the mover sees as can be asked for."""
    inner, askers = layers(env)[-1], list[Any]()
    if isinstance(env, gymnasium.Env):
        askers += [getattr(inner, name) for name in dir(type(inner)) if _OBSERVERS.fullmatch(name)]
    else:
        askers += [lambda: env.agent_selection, lambda: env.observe(env.agent_selection)]
    askers += [inner.action_masks] if makes_masks(inner) else []
    parts = [b""] * len(askers)
    for place, ask in enumerate(askers):
        with contextlib.suppress(Exception):  # It is only a guess at someone else's method.
            parts[place] = plain_bytes(ask())
    return parts


def keeps_the_view(redeal: Redeal, env: Any, layer: Any, generator: np.random.Generator, tries: int) -> bool:
    """`env` is a spare clone, `layer` its copy of the redeal's, and `generator` the source of its chance."""
    start = generator.bit_generator.state
    before = _view(env)
    generator.bit_generator.state = start
    steady = [place for place, part in enumerate(_view(env)) if part == before[place]]
    for seed in range(tries):
        redeal.function(layer, np.random.default_rng(seed))
        generator.bit_generator.state = start  # An observation may draw noise.
        if any(part != before[place] for place, part in enumerate(_view(env)) if place in steady):
            refuse(redeal.layer, redeal.function, "it changed what the mover sees")
            return False
    return True
