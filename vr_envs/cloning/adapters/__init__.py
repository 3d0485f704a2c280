"""A file for each outside package whose envs need something special. No other code names one of them."""

from typing import Any

from vr_envs.cloning.adapters import (
    atari,
    box2d,
    farama,
    pandas,
    pygame,
    rddl,
    rlcard,
    scipy,
    shimmy,
    simpy,
    stable_baselines3,
    toy_text,
)
from vr_envs.cloning.adapters.registry import Adapter, adapter_for, adapter_of_module, register

__all__ = ["Adapter", "adapter_for", "register"]

# Gymnasium and PettingZoo come first, since the others' envs are their subclasses.
for _adapter in (farama.GYMNASIUM, farama.PETTINGZOO):
    register(_adapter)
for _package in (
    atari,
    box2d,
    pandas,
    pygame,
    rddl,
    rlcard,
    scipy,
    shimmy,
    simpy,
    stable_baselines3,
    toy_text,
):
    register(_package.ADAPTER)

_SPEC_ATTRIBUTES = ("spec", "_cached_spec", "_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs")


def steps_passively(wrapper: Any) -> bool:
    """Whether its class's `step` passes actions, rewards and the episode's end through unchanged."""
    adapter = adapter_of_module((step := type(wrapper).step).__module__)
    return adapter is not None and step.__qualname__.partition(".")[0] in adapter.passive_steps


def resets_passively(wrapper: Any) -> bool:
    adapter = adapter_of_module(type(wrapper).reset.__module__)
    return adapter is not None and bool(adapter.passive_steps)


def only_records(layer: Any) -> bool:
    return bool(adapter_for(layer).only_records(layer))


def constant_attributes(layer: Any, trust_tables: bool) -> list[str]:
    """The attributes that `step` never changes, which clones may share with the original."""
    adapter = adapter_for(layer)
    declared = vars(layer).get("constant_attributes", getattr(type(layer), "constant_attributes", None))
    if declared is None and trust_tables:
        declared = adapter.trusted_tables(layer)
    return [*_SPEC_ATTRIBUTES, *(() if declared is None else declared), *adapter.constant_attributes]


def blank_attributes(layer: Any) -> dict[str, Any]:
    """What a clone gets in place of attributes that reach outside the process, or grow without end."""
    window = {"render_mode": None} if vars(layer).get("render_mode") == "human" else {}
    return window | (adapter_for(layer).blank_attributes(layer) or {})
