"""Copies of an env whose chance is replaced, here or in another process."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Clones that 0.2.0 pickled name `cloner.py` by this package's name."""
    if name not in ("_OwnCache", "CloneError"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.cloner"), name)
