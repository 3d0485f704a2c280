"""What cloning needs to know about envs and wrappers from other packages."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_TOY_TEXT = "gymnasium.envs.toy_text."
_TOY_TEXT_CONSTANTS = ("P", "initial_state_distrib", "locs", "_cliff")
_SPEC_ATTRIBUTES = ("spec", "_cached_spec", "_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs")
_RECORDERS = {"RecordVideo", "RenderCollection", "HumanRendering"}


def _is_a(layer: Any, package: str, names: Iterable[str]) -> bool:
    return any(base.__module__.startswith(package) and base.__name__ in names for base in type(layer).__mro__)


def constant_attributes(layer: Any, trust_toy_text: bool) -> list[str]:
    """The attributes that `step` never changes, which clones may share with the original."""
    declared = vars(layer).get("constant_attributes", getattr(type(layer), "constant_attributes", None))
    if declared is None:  # A subclass with its own `step` might rewrite the transition table.
        toy = trust_toy_text and type(layer).step.__module__.startswith(_TOY_TEXT)
        declared = _TOY_TEXT_CONSTANTS if toy else ()
    return [*_SPEC_ATTRIBUTES, *declared]


def only_records(layer: Any) -> bool:
    """Whether this wrapper exists to draw or film. Clones leave those out."""
    return _is_a(layer, "gymnasium.", _RECORDERS) or _is_a(layer, "pettingzoo.", _RECORDERS)


def delays_observations(layer: Any) -> bool:
    return _is_a(layer, "gymnasium.", {"DelayObservation", "MaxAndSkipObservation"})


def has_own_observe(wrapper: Any) -> bool:
    """Whether a PettingZoo wrapper does more to observations than pass them on."""
    passing = ("BaseWrapper.", "OrderEnforcingWrapper.", "TerminateIllegalWrapper.")
    return not type(wrapper).observe.__qualname__.startswith(passing)


def changes_observations(wrapper: Any) -> bool:
    """Whether it is a general transform, which treats a mask as any other numbers."""
    if hasattr(type(wrapper), "observe"):
        return type(wrapper).observe.__module__.startswith(("pettingzoo.utils.", "supersuit."))
    return hasattr(type(wrapper), "observation") or delays_observations(wrapper)


def blank_attributes(layer: Any) -> dict[str, Any]:
    """What a clone gets in place of attributes that reach outside the process, or grow without end."""
    if _is_a(layer, "stable_baselines3.", {"Monitor"}):
        logs: dict[str, Any] = {name: [] for name in ("episode_returns", "episode_lengths", "episode_times")}
        return logs | {"results_writer": None, "allow_early_resets": True}
    if _is_a(layer, "gymnasium.", {"PassiveEnvChecker"}):  # It would check the first step of every clone.
        return {"checked_step": True, "checked_data_reuse": True}
    return {"render_mode": None} if vars(layer).get("render_mode") == "human" else {}


def redeal_hidden(env: Any, generator: np.random.Generator) -> None:
    """Deal again, in a fresh copy, what its player cannot see."""
    if getattr(env, "dealer", None) and _is_a(env, _TOY_TEXT, {"BlackjackEnv"}):
        from gymnasium.envs.toy_text.blackjack import draw_card

        env.dealer[1] = draw_card(generator)  # The deck is infinite, so the hole card is independent.


def hidden_mask(env: Any) -> Any:
    """The action mask of an env that otherwise shows it only in `info`, or None."""
    return env.action_mask(env.s) if hasattr(env, "s") and _is_a(env, _TOY_TEXT, {"TaxiEnv"}) else None


def has_ended(env: Any) -> bool:
    """Gymnasium keeps no record of an episode's end, but some envs show it."""
    if hasattr(env, "s") and _is_a(env, _TOY_TEXT, {"FrozenLakeEnv"}):
        return bytes(env.desc.flat[env.s]) in b"GH"
    if hasattr(env, "s") and _is_a(env, _TOY_TEXT, {"TaxiEnv"}):
        _, _, passenger, destination = env.decode(env.s)
        return bool(passenger == destination)
    return False
