"""Registers a game with Gymnasium and PettingZoo without importing it."""

from typing import Any

import gymnasium
import pettingzoo


def register_env(env_id: str, entry_point: str, **kwargs: Any) -> None:
    """An env written in Python. It checks its own input, and a wrapper would hide `clone_with_rng`."""
    gymnasium.register(env_id, entry_point, order_enforce=False, disable_env_checker=True, **kwargs)


def register_game(env_id: str, game: str | type, *, pettingzoo_players: int | None = None) -> None:
    """Register a `Game` subclass, or its "module:Class" path, under `env_id`.

    With `pettingzoo_players`, the default number of players, PettingZoo gets the same id.
    """
    vector = "vr_envs.core.vector_env:GameVectorEnv"
    register_env(env_id, "vr_envs.core.gym_env:GameEnv", vector_entry_point=vector, kwargs={"game": game})
    if pettingzoo_players is not None:
        pettingzoo.register(
            "aec",
            env_id,
            entry_point="vr_envs.core.aec_env:GameAECEnv",
            kwargs={"game": game, "players": pettingzoo_players},
        )
