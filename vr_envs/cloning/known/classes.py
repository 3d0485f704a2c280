"""Recognises another package's class by name, since that package may not be installed."""

from collections.abc import Container
from typing import Any


def is_a(layer: Any, package: str, names: Container[str]) -> bool:
    return any(base.__module__.startswith(package) and base.__name__ in names for base in type(layer).__mro__)
