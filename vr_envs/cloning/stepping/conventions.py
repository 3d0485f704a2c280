"""How an env numbers its players and actions, and where it keeps its masks."""

from typing import Any

import numpy as np

from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.stepping import rounds
from vr_envs.cloning.stepping.constraints import find_constraint
from vr_envs.cloning.stepping.layers import SamplingLayer, makes_masks, playing_layers
from vr_envs.cloning.stepping.masking import find_mask_hider, mask_observers
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import (
    MOST_ACTIONS,
    MOST_CONSTRAINED,
    ActionParts,
    Actions,
    index_actions,
    is_real,
    numbers_of,
)


class Conventions:
    """A `Stepper` reads an env by these. `probe` fills in those that only trials can show.

    Attributes:
        indexes: each player's `ActionIndex`, or its `ActionParts` if they are real or beyond `most_listed`.
        constraint_depth: which layer has `is_legal`, if any.
        simultaneous: whether players choose at the same time, and no `clone_with_rng` sees to that.
        translates: whether masks can be carried out through action wrappers. Not so through sticky actions.
        translations: `inner_actions` by depth, if to ask those wrappers would change them.
        mask_hider: the name of a Gymnasium wrapper that drops or changes the mask in observations.
        mask_observers: in PettingZoo, the layers to ask for a mask that such a wrapper hides.
        mask_depth: which layer has `action_masks`, if any.
        reads_last: whether a PettingZoo layer has its own `last`, which may change rewards.
        offers_variate: whether a step has shown `info["control_variate"]`.
    """

    reports_masks = False
    mask_attribute: str | None = None
    observation_attribute: str | None = None

    def __init__(self, view: EnvView, most_listed: float = MOST_ACTIONS, constrained: bool = True) -> None:
        stack = playing_layers(view.env)
        self.gym, self.agents = view.gym, view.agents
        self.constraint_depth = find_constraint(stack) if constrained else None
        if self.constraint_depth is not None:
            most_listed = min(most_listed, MOST_CONSTRAINED)
        self.continuous = any(map(is_real, view.action_spaces))
        self._default_action = adapter_for(view.inner).default_action(view.inner)
        self.use_indexes([index_actions(space, most_listed) for space in view.action_spaces])
        hooked = any(
            hasattr(type(one), "clone_with_rng") and not isinstance(one, SamplingLayer) for one in stack
        )
        self.simultaneous = not (self.gym or hooked) and rounds.is_simultaneous(view.inner)
        if view.engine:
            self.simultaneous = view.engine.simultaneous and len(self.agents) > 1
        self.repeats_rewards = adapter_for(view.inner).repeats_rewards
        owners = list(map(makes_masks, stack))
        if view.game_inside and not self.gym:
            owners[-1] = False  # A wrapper may change the mask in the observation.
        self.mask_depth = owners.index(True) if any(owners) else None
        self.translates = False
        self.translations: dict[int, Any] = {}
        self.offers_variate = False
        self.reads_last = any(
            hasattr(type(layer), "last") and not type(layer).last.__module__.startswith("pettingzoo.")
            for layer in stack
        )
        self.flattened: Any  # A dict space that holds the mask, and whose observations arrive flat.
        hider, self.flattened = find_mask_hider(stack) if self.gym else (None, None)
        self.mask_hider = None if hider is None else type(stack[hider]).__name__
        self.mask_observers = [] if self.gym else mask_observers(stack)

    @property
    def has_masks(self) -> bool:
        return self.reports_masks or self.mask_depth is not None or self.flattened is not None

    def use_indexes(self, indexes: list[Actions]) -> None:
        self.indexes, self.in_parts = indexes, any(isinstance(index, ActionParts) for index in indexes)
        for index in indexes:
            if not isinstance(index, ActionParts) or self._default_action is None:
                continue
            numbers = numbers_of(index.space, self._default_action)
            if len(numbers) == len(index.lows) and numbers.dtype.kind in "biuf":  # A wrapper may change them.
                index.default = numbers.astype(float)
        self.most_actions = max(index.count for index in self.indexes)
        self.everything = [np.ones(index.count, np.int8) for index in self.indexes]
