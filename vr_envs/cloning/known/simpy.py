"""SimPy, whose envs `Replayable` can clone."""

from collections.abc import Iterable
from typing import Any

from vr_envs.cloning.known.classes import is_a


def scheduled_events(stack: Iterable[Any]) -> int:
    """How many lie in the future. A replay draws the same times for those."""
    clocks = [one for layer in stack for one in vars(layer).values() if is_a(one, "simpy.", ["Environment"])]
    return sum(entry[0] > clock.now for clock in clocks for entry in clock._queue)
