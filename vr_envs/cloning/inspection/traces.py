"""Random play in any env, from which the checks and the learner find out what it is like."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from vr_envs.cloning.stepping.steppers import Stepper
from vr_envs.core.frame import GAME_OVER

STEPS = 20  # A trace is this long, unless its episode ends.
_SECONDS_A_TRACE = 0.5  # In an env so slow, a trace stops early.


def random_steps(stepper: Stepper, seed: int, choose: Callable[[], Any] | None = None) -> Iterator[float]:
    """Play to the episode's end, and yield each step's seconds. `choose` stands in for the random action."""
    rng = np.random.default_rng(seed)
    while stepper.mover != GAME_OVER:
        action = choose() if choose else stepper.draw(rng)
        began = time.perf_counter()
        stepper.step(action)
        yield time.perf_counter() - began


class Tracer:
    """Records short traces that can be compared, and the `seconds` of all their steps.

    `watch` is shown each state that a step leads to.
    """

    def __init__(self, watch: Callable[[Stepper], Any] = id) -> None:
        self.seconds, self._watch = list[float](), watch

    @property
    def is_slow(self) -> bool:
        """A first step may compile, so the quickest counts."""
        return len(self.seconds) > 1 and min(self.seconds) * STEPS > _SECONDS_A_TRACE

    def trace(self, stepper: Stepper, seed: int, steps: int = STEPS) -> list[tuple[Any, ...]]:
        """Each step's rewards, and the key of what its mover then sees."""
        seen = []
        for seconds in itertools.islice(random_steps(stepper, seed), steps):
            self.seconds.append(seconds)
            over = stepper.mover == GAME_OVER
            seen.append((*stepper.rewards, 0 if over else stepper.key()))
            if over or self.is_slow:
                break
            self._watch(stepper)
        return seen
