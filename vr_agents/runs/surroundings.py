"""The globals and class attributes that a job's code reads, for a worker that imports its modules afresh."""

import contextlib
import importlib
import pickle
import pkgutil
import sys
from collections.abc import Iterable
from importlib.machinery import SourceFileLoader
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import cloudpickle

from vr_envs.cloning.copying.contents import is_generator, key_of
from vr_envs.cloning.copying.outside import Reach

_MOST_BYTES = 10_000_000  # One value may be so large. A larger one is only compared.
_added: list[tuple[Any, str]] = []


class Entry(NamedTuple):
    """`owner` is "module:" or "module:Class". Code has no `pickled`, since to send it could not mend much."""

    owner: str
    name: str
    key: int
    pickled: bytes | None
    is_code: bool


def _code_parts(code: Any) -> Any:
    if not isinstance(code, CodeType):
        return code
    return code.co_code, code.co_names, tuple(map(_code_parts, code.co_consts))


def _function_in(value: Any) -> FunctionType | None:
    function = getattr(value, "fget", getattr(value, "__func__", value))
    return function if isinstance(function, FunctionType) else None


def _key(value: Any) -> int:
    function = _function_in(value)
    return key_of(value if function is None else _code_parts(function.__code__))


def _is_patched(value: Any, path: str) -> bool:
    function = _function_in(value)
    return function is not None and "<" in function.__qualname__ and not path.startswith(function.__module__)


def survey(roots: Iterable[Any]) -> tuple[Entry, ...]:
    """What belongs to a script or to a function's body is left out, since it is pickled with the job."""
    entries = []
    for (owner, name), value in Reach(roots).named.items():
        path = f"{owner}:" if isinstance(owner, str) else f"{owner.__module__}:{owner.__qualname__}"
        if path.startswith(("__main__:", "__mp_main__:")) or "<locals>" in path or is_generator(value):
            continue
        is_code = callable(value) or hasattr(type(value), "__get__")
        # An import hook, such as pytest's, may have rewritten a function in this process alone.
        loader = getattr(_function_in(value), "__globals__", {}).get("__loader__") if is_code else None
        if is_code and type(loader) is not SourceFileLoader and not _is_patched(value, path):
            continue
        with contextlib.suppress(Exception):  # Such as a lock or an open file: the worker has its own.
            pickled = None if is_code else cloudpickle.dumps(value)
            sent = pickled if pickled and len(pickled) <= _MOST_BYTES else None
            entries.append(Entry(path, name, _key(value), sent, is_code))
    return tuple(entries)


def _differing(entries: Iterable[Entry]) -> list[Entry]:
    found = []
    for entry in entries:
        with contextlib.suppress(ImportError, AttributeError, ValueError):  # The job may bring its own.
            own = vars(pkgutil.resolve_name(entry.owner))
            if entry.name not in own or _key(own[entry.name]) != entry.key:
                found.append(entry)
    return found


def adopt(entries: tuple[Entry, ...]) -> list[str]:
    """In a worker: take the sender's values. Returns the names of what could not be made the same."""
    while _added:  # An earlier sender's may hide what a class inherits.
        delattr(*_added.pop())
    loaded, differing = set(sys.modules), _differing(entries)
    if any(entry.is_code and entry.owner.partition(":")[0] in loaded for entry in differing):
        for entry in entries:  # The sender may have reloaded them.
            sys.modules.pop(entry.owner.partition(":")[0], None)
        importlib.invalidate_caches()
        differing = _differing(entries)
    for entry in differing:
        if entry.pickled is not None:
            if entry.name not in vars(owner := pkgutil.resolve_name(entry.owner)):
                _added.append((owner, entry.name))
            setattr(owner, entry.name, pickle.loads(entry.pickled))
    return [
        f"{entry.owner.replace(':', '.').rstrip('.')}.{entry.name}"
        for entry in differing
        if entry.pickled is None
    ]


def describe_mismatch(names: list[str]) -> str:
    return (
        f"A worker has another {', '.join(names[:3])} than this process, so results may mix the two. Workers "
        "import modules afresh: reload a module after you edit it, or use workers=1."
    )
