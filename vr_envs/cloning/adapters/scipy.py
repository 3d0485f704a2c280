"""SciPy. A deep copy of one of its distributions compiles its methods again, which takes 100 µs or more."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.support.classes import module_of


def _with(value: Any, **changes: Any) -> Any:
    twin = object.__new__(type(value))
    twin.__dict__ = vars(value) | changes
    return twin


def _copier(frozen: Any) -> Callable[[np.random.Generator], Any] | None:
    """A frozen distribution of SciPy's own, whose parameters are numbers, changes only its generator."""
    own = getattr(frozen, "__dict__", {})
    if not ({"dist", "args", "kwds"} <= own.keys() and module_of(type(frozen.dist)).startswith("scipy.")):
        return None
    if not all(isinstance(one, numbers.Real) for one in (*frozen.args, *frozen.kwds.values())):
        return None
    is_legacy = isinstance(frozen.random_state, np.random.RandomState)

    def copy(generator: np.random.Generator) -> Any:
        source = np.random.RandomState(generator.bit_generator) if is_legacy else generator
        return _with(frozen, dist=_with(frozen.dist, _random_state=source), kwds=dict(frozen.kwds))

    return copy


ADAPTER = Adapter("scipy.stats.", copier=_copier)
