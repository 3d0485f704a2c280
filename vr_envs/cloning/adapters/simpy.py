"""SimPy, whose envs `Replayable` can clone."""

from typing import Any

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.support.classes import is_a


def _scheduled_events(part: Any) -> str | None:
    """A replay draws the same times for those that lie in the future."""
    ahead = is_a(part, "simpy.", ["Environment"]) and any(entry[0] > part.now for entry in part._queue)
    return "its clones know the times of the events that are already scheduled" if ahead else None


ADAPTER = Adapter("simpy.", secret_of_part=_scheduled_events)
