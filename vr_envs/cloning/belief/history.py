"""What happened in a real episode, and the env as it was just before."""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import SIMPLE_SPACES, Opaque, is_generator, plain_bytes
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.replaying import Blueprint
from vr_envs.cloning.stepping.layers import layers, makes_masks
from vr_envs.spaces.actions import reported_mask


class Event(NamedTuple):
    """A step, or the reset with its seed and options.

    Attributes:
        states: those of the generators outside the env, before it. Others may draw from them between steps.
        entropy: what numpy got from the system, for generators that it made with no seed.
        shown: a hash of what it gave, to check the first replay by.
    """

    action: Any
    states: dict[Any, Any]
    entropy: list[int]
    shown: int


@dataclass(frozen=True)
class History(Opaque):
    """It never changes, so copies of an env can share it. `before` is what `snapshot` gave."""

    before: Any
    events: tuple[Event, ...]

    def then(self, event: Event) -> "History":
        return History(self.before, (*self.events, event))

    def follows(self, earlier: "History") -> bool:
        last = len(earlier.events) - 1
        return last < len(self.events) and self.events[last] is earlier.events[last]


def snapshot(env: Any, outside: Collection[Any], blueprint: Blueprint | None) -> Any:
    """A copy with its generators as they stand; or if there can be none, what makes an env like it."""
    for space in vars(layers(env)[-1]).values():
        if isinstance(space, SIMPLE_SPACES):
            space.np_random  # noqa: B018  # Its first use would make one that no copy has.

    def copied(generator: Any) -> Any:
        return generator if any(generator is one for one in outside) else copy.deepcopy(generator)

    try:
        return Cloner(env, use_hook=False).copy_with(copied)
    except CloneError:
        if blueprint is None:
            raise
    held = {name: copied(one) for name, one in vars(layers(env)[-1]).items() if is_generator(one)}
    return blueprint, blueprint.changes_in(env), held


def mask_in(env: Any, observation: Any, info: Any, may_make_masks: bool = True) -> Any:
    """Any that it gives for the mover."""
    if (
        mask := reported_mask(observation, info if isinstance(info, dict) else None)
    ) is not None or not may_make_masks:
        return mask
    own = next((layer.action_masks for layer in layers(env) if makes_masks(layer)), None)
    return own() if callable(own) else own


def summary(env: Any, result: Any) -> bytes:
    """What a reset or a step gave, apart from its `info`. To observe a PettingZoo env might draw a number."""
    return plain_bytes(
        (env.agent_selection, env.rewards) if hasattr(type(env), "last") else tuple(result[:-1])
    )
