"""Stable-Baselines3's wrappers."""

from typing import Any

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.support.classes import is_a


def blank_attributes(layer: Any) -> dict[str, Any]:
    """A `Monitor` writes a file, and its logs grow without end."""
    if not is_a(layer, "stable_baselines3.", {"Monitor"}):
        return {}
    logs: dict[str, Any] = {name: [] for name in ("episode_returns", "episode_lengths", "episode_times")}
    return logs | {"results_writer": None, "allow_early_resets": True}


ADAPTER = Adapter("stable_baselines3.", passive_steps={"Monitor"}, blank_attributes=blank_attributes)
