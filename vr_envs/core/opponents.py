"""Who may play the other seats of a Gymnasium env."""

import copy
import pkgutil
from typing import Any

# Models and functions need the agents' package, which is above this one, and so is found by name.
_ADAPTER = "vr_agents.players:as_opponent"


def own_copy_of(opponent: Any) -> Any:
    """Something with `act(env)`, from an agent, a trained model or a function."""
    if callable(getattr(opponent, "act", None)) and not isinstance(opponent, type):
        return copy.deepcopy(opponent)
    return pkgutil.resolve_name(_ADAPTER)(opponent)
