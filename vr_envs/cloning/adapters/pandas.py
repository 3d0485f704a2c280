"""pandas. Its tables fill caches as they are read, and copies share those of an index."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.cloning.adapters.registry import Adapter


def _numbers(value: Any) -> list[Any] | None:
    if not hasattr(value, "to_numpy"):
        return None
    columns = [column for _, column in value.items()] if hasattr(value, "columns") else [value]
    return [column.to_numpy() for column in columns if getattr(column, "dtype", np.dtype("O")).kind in "biuf"]


def _copier(value: Any) -> Callable[[np.random.Generator], Any] | None:
    return (lambda generator: value.copy()) if hasattr(value, "iloc") and hasattr(value, "copy") else None


ADAPTER = Adapter("pandas.", contents=_numbers, copier=_copier)
