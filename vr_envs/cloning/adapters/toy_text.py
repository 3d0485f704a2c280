"""Gymnasium's toy-text envs."""

from typing import Any

import numpy as np

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.support.classes import is_a

_PACKAGE = "gymnasium.envs.toy_text."


def constant_tables(layer: Any) -> tuple[str, ...]:
    """A subclass with its own `step` might rewrite them."""
    ours = type(layer).step.__module__.startswith(_PACKAGE)
    return ("P", "initial_state_distrib", "locs", "_cliff") if ours else ()


def redeal_blackjack(env: Any, rng: np.random.Generator) -> None:
    if getattr(env, "dealer", None):
        from gymnasium.envs.toy_text.blackjack import deck

        env.dealer[1] = deck[rng.integers(len(deck))]  # It is infinite, so the hole card is independent.


def hides_nothing(env: Any) -> bool:
    """Taxi's fickle passenger is decided at the reset."""
    return type(env).__module__.startswith(_PACKAGE) and not getattr(env, "fickle_passenger", False)


def hidden_mask(env: Any) -> Any:
    """The action mask of an env that otherwise shows it only in `info`, or None."""
    return env.action_mask(env.s) if hasattr(env, "s") and is_a(env, _PACKAGE, {"TaxiEnv"}) else None


def has_ended(env: Any) -> bool:
    """Gymnasium keeps no record of an episode's end, but some envs show it."""
    if hasattr(env, "s") and is_a(env, _PACKAGE, {"FrozenLakeEnv"}):
        return bytes(env.desc.flat[env.s]) in b"GH"
    if hasattr(env, "s") and is_a(env, _PACKAGE, {"TaxiEnv"}):
        _, _, passenger, destination = env.decode(env.s)
        return bool(passenger == destination)
    return False


ADAPTER = Adapter(
    _PACKAGE,
    trusted_tables=constant_tables,
    redeal=lambda env: redeal_blackjack if is_a(env, _PACKAGE, {"BlackjackEnv"}) else None,
    hides_nothing=hides_nothing,
    action_mask=hidden_mask,
    has_ended=has_ended,
)
