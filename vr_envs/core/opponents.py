"""Who may play the other seats of a Gymnasium env."""

import copy
from typing import Any


def own_copy_of(opponent: Any) -> Any:
    """Something with `act(env)`, from an agent, a trained model, a function, or a list of opponents."""
    if callable(getattr(opponent, "act", None)) and not isinstance(opponent, type):
        return copy.deepcopy(opponent)
    from vr_agents.players import as_opponent  # Only the agents' package can play a model or a function.

    return as_opponent(opponent)
