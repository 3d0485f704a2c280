"""Recognises another package's class by name, since that package may not be installed."""

import functools
from collections.abc import Iterable
from typing import Any


def module_of(kind: type) -> str:
    """SWIG's classes have none."""
    return getattr(kind, "__module__", "")


@functools.lru_cache(maxsize=4096)
def _bases_from(kind: type, package: str) -> frozenset[str]:
    return frozenset(base.__name__ for base in kind.__mro__ if base.__module__.startswith(package))


def is_a(layer: Any, package: str, names: Iterable[str]) -> bool:
    kind: Any = type(layer)
    return not _bases_from(kind, package).isdisjoint(names)
