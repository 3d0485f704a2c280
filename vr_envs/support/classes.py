"""Recognises another package's class by name, since that package may not be installed."""

import functools
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

_NOT_RULES = ("self", "render_mode", "opponent", "seat", "illegal_action", "game")
_PLAIN = (bool, int, float, str, tuple, list, type(None))


def module_of(kind: type) -> str:
    """SWIG's classes have none."""
    return getattr(kind, "__module__", "")


@functools.lru_cache(maxsize=4096)
def _bases_from(kind: type, package: str) -> frozenset[str]:
    return frozenset(base.__name__ for base in kind.__mro__ if base.__module__.startswith(package))


def is_a(layer: Any, package: str, names: Iterable[str]) -> bool:
    kind: Any = type(layer)
    return not _bases_from(kind, package).isdisjoint(names)


def settings_of(owner: Any, given: Mapping[str, Any] | None, by_attributes: bool) -> dict[str, Any]:
    """Its class's name and its constructor's arguments, as they were `given` or as attributes show them."""
    parameters = inspect.signature(type(owner).__init__).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    settings: dict[str, Any] = {}
    if given is not None:
        settings = {p.name: p.default for p in named if p.default is not p.empty} | dict(given)
    if by_attributes:
        own = vars(owner)
        settings |= {p.name: own[p.name] for p in named if isinstance(own.get(p.name, ...), _PLAIN)}
    return {"class": type(owner).__name__} | {
        name: settings[name] for name in settings if name not in _NOT_RULES
    }
