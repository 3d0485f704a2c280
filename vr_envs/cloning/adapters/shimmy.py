"""Shimmy's wrapper for OpenSpiel."""

from typing import Any

from vr_envs.cloning.adapters.registry import Adapter


def repeats_its_rewards(layer: Any) -> bool:
    """It gives the last move's again while a joint move is incomplete, as it does when a player leaves."""
    return bool(layer.simultaneous_actions)


def hides_state(layer: Any) -> bool:
    kind = layer.game_type
    drawn_ahead = kind.chance_mode.name == "SAMPLED_STOCHASTIC"  # Such a game keeps a generator of its own.
    return (
        kind.information.name != "PERFECT_INFORMATION" or kind.dynamics.name == "SIMULTANEOUS" or drawn_ahead
    )


ADAPTER = Adapter(
    "shimmy.openspiel_compatibility.",
    secret=lambda env: "they keep the hidden state of OpenSpiel's game" if hides_state(env) else None,
    hides_nothing=lambda env: not hides_state(env),
    repeats_rewards=repeats_its_rewards,
)
