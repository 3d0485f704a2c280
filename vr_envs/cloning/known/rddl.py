"""pyRDDLGym."""

from typing import Any


def constraint_of(layer: Any) -> Any:
    return None
