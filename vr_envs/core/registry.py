"""Registers a game with Gymnasium and PettingZoo without importing it."""

import contextlib
import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable
from typing import Any

import gymnasium
import pettingzoo

from vr_envs.support.checks import InputError

_AEC_ENTRY_POINT = "vr_envs.core.aec_env:GameAECEnv"

aec_games: dict[str, dict[str, Any]] = {}
"""Each multi-player id's arguments. Older versions of PettingZoo have no registry to keep them in."""

OPENSPIEL = "VR/OpenSpiel-v0"
_OPENSPIEL_ENVS = "vr_envs.openspiel.envs"


def register_env(env_id: str, entry_point: str, **kwargs: Any) -> None:
    """An env written in Python. It checks its own input, and a wrapper would hide `clone_with_rng`."""
    gymnasium.register(env_id, entry_point, order_enforce=False, disable_env_checker=True, **kwargs)


def register_game(env_id: str, game: str | type, *, pettingzoo_players: int | None = None) -> None:
    """Register a `Game` subclass, or its "module:Class" path, under `env_id`.

    With `pettingzoo_players`, the default number of players, `make_aec` and PettingZoo get the same id.
    """
    vector = "vr_envs.core.vector_env:GameVectorEnv"
    register_env(env_id, "vr_envs.core.gym_env:GameEnv", vector_entry_point=vector, kwargs={"game": game})
    if pettingzoo_players is not None:
        aec_games[env_id] = {"game": game, "players": pettingzoo_players}
        if hasattr(pettingzoo, "register"):
            pettingzoo.register("aec", env_id, entry_point=_AEC_ENTRY_POINT, kwargs=aec_games[env_id])


def register_openspiel() -> None:
    register_env(OPENSPIEL, f"{_OPENSPIEL_ENVS}:SpielEnv")
    if hasattr(pettingzoo, "register"):
        pettingzoo.register("aec", OPENSPIEL, entry_point=_make_openspiel_aec)


def _make_openspiel_aec(**kwargs: Any) -> Any:
    return importlib.import_module(_OPENSPIEL_ENVS).SpielAECEnv(**kwargs)


def import_named_module(env_id: str) -> str:
    """Import the module of a "module:Id", and return the id alone."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise InputError(f"env {env_id!r} names a module that cannot be imported: {error}") from error
    return name


def find_unregistered(env_id: str) -> Callable[..., Any] | None:
    """What makes the env that is a "module:Class", a "module:function", or an id in the old `gym`."""
    module, _, name = env_id.rpartition(":")
    if module and callable(getattr(sys.modules[module], name, None)):
        return getattr(sys.modules[module], name)
    with contextlib.suppress(Exception):  # It may be absent, and its errors are its own.
        return functools.partial(sys.modules["gym"].make, sys.modules["gym"].spec(name))
    return None


def find_aec(name: str) -> Callable[..., Any] | None:
    """What makes the AEC env with this id, in any process."""
    if name == OPENSPIEL:
        return _make_openspiel_aec
    if name in aec_games:
        return functools.partial(pkgutil.resolve_name(_AEC_ENTRY_POINT), **aec_games[name])
    if not hasattr(pettingzoo, "spec"):
        return None
    try:
        return functools.partial(pettingzoo.make, "aec", pettingzoo.spec("aec", name))
    except pettingzoo.env_registry.exceptions.PettingZooRegistryError:
        return None


def make_aec(id: str, **kwargs: Any) -> Any:
    """A game as a PettingZoo AEC env: `pettingzoo.make("aec", id, ...)`, on every version of PettingZoo."""
    factory = find_aec(import_named_module(id)) if isinstance(id, str) else None
    if factory is None:
        raise InputError(
            f"id must be a game for several players ({', '.join([*aec_games, OPENSPIEL])}), not {id!r}"
        )
    return factory(**kwargs)
