"""Tells a later position of a Python env's episode from a new episode, to keep or drop what was learned."""

import math
import random
from typing import Any

import numpy as np

from vr_envs.cloning.copying.contents import plain_bytes
from vr_envs.cloning.stepping.steppers import Stepper
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Mask

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class EpisodeTracker:
    """`key` is that of the latest position."""

    def __init__(self) -> None:
        self._episode: list[Any] = []
        self._clock = -math.inf
        self._first_key = self.key = self._unseen = 0

    def continues(self, view: EnvView, root: Stepper, mask: Mask, leads_to: Any) -> bool:
        """Whether the env is at a later position of the last search's episode, as far as can be told."""
        match, last_key, last_clock = view.game_inside, self.key, self._clock
        # A seeded reset replaces the env's generators.
        generators = [part for part in vars(view.inner).values() if isinstance(part, _GENERATORS)]
        episode = [match and match.episodes, view.identity, *generators]
        self._clock = match.steps if match else -view.steps_left
        if match:
            self.key = int(match.run["key"])
        elif root.observation is None:
            self.key = self._unseen = self._unseen + 1
        else:
            self.key = hash((root.mover, plain_bytes(root.observation), mask.tobytes()))
        same = episode[:1] == self._episode[:1] and list(map(id, episode[1:])) == list(
            map(id, self._episode[1:])
        )
        if math.isfinite(self._clock):
            later = self._clock > last_clock
        else:  # Without a clock, a position seen before is a new start unless the last one leads to it.
            repeated = self.key in (self._first_key, last_key)
            later = root.observation is not None and not (
                repeated and not (same and leads_to and leads_to(last_key, self.key))
            )
        continues = same and later
        self._episode, self._first_key = episode, self._first_key if continues else self.key
        return continues
