"""Stable-Baselines3's wrappers."""

from typing import Any

from vr_envs.cloning.known.classes import is_a

PASSIVE_STEPS = {"Monitor"}


def blank_attributes(layer: Any) -> dict[str, Any]:
    """A `Monitor` writes a file, and its logs grow without end."""
    if not is_a(layer, "stable_baselines3.", {"Monitor"}):
        return {}
    logs: dict[str, Any] = {name: [] for name in ("episode_returns", "episode_lengths", "episode_times")}
    return logs | {"results_writer": None, "allow_early_resets": True}
