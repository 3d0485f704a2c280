"""What we know of other packages' envs and wrappers: a file for each, and here what spans them."""

from typing import Any

from vr_envs.cloning.known import (
    atari,
    box2d,
    gymnasium,
    pettingzoo,
    pygame,
    rddl,
    rlcard,
    shimmy,
    simpy,
    stable_baselines3,
    toy_text,
)
from vr_envs.cloning.known.classes import is_a

__all__ = ["atari", "box2d", "gymnasium", "pettingzoo", "pygame", "rddl", "shimmy", "simpy", "toy_text"]

_PASSIVE_STEPS = {
    "gymnasium": gymnasium.PASSIVE_STEPS,
    "pettingzoo": pettingzoo.PASSIVE_STEPS,
    "stable_baselines3": stable_baselines3.PASSIVE_STEPS,
}


def steps_passively(wrapper: Any) -> bool:
    """Whether its class's `step` passes actions, rewards and the episode's end through unchanged."""
    step = type(wrapper).step
    return step.__qualname__.partition(".")[0] in _PASSIVE_STEPS.get(step.__module__.partition(".")[0], ())


def constant_attributes(layer: Any, trust_toy_text: bool) -> list[str]:
    """The attributes that `step` never changes, which clones may share with the original."""
    declared = vars(layer).get("constant_attributes", getattr(type(layer), "constant_attributes", None))
    if declared is None:
        declared = toy_text.constant_tables(layer) if trust_toy_text else ()
    return [*gymnasium.SPEC_ATTRIBUTES, *declared, *(["_action_set"] if atari.is_atari(layer) else [])]


def only_records(layer: Any) -> bool:
    """Whether this wrapper exists to draw or film. Clones leave those out."""
    return is_a(layer, "gymnasium.", gymnasium.RECORDERS) or is_a(layer, "pettingzoo.", pettingzoo.RECORDERS)


def blank_attributes(layer: Any) -> dict[str, Any]:
    """What a clone gets in place of attributes that reach outside the process, or grow without end."""
    window = {"render_mode": None} if vars(layer).get("render_mode") == "human" else {}
    own = stable_baselines3.blank_attributes(layer) or gymnasium.blank_attributes(layer)
    return own or window | rddl.blank_attributes(layer)


def resets_passively(wrapper: Any) -> bool:
    return type(wrapper).reset.__module__.partition(".")[0] in _PASSIVE_STEPS


def shipped_redeal(layer: Any) -> Any:
    if toy_text.is_blackjack(layer):
        return toy_text.redeal_blackjack
    return rlcard.redeal if rlcard.is_holdem(layer) else None


def hides_nothing(env: Any) -> bool:
    """Whether a clone of it, after any shipped redeal, knows no more than its player."""
    if shimmy.is_openspiel(env):
        return not shimmy.hides_state(env)
    if rddl.is_rddl(env):
        return not env.sampler.is_pomdp
    own_poker = rlcard.is_holdem(env) and type(env).__module__.startswith("pettingzoo.")
    return own_poker or any(package.hides_nothing(env) for package in (toy_text, gymnasium, pettingzoo))
