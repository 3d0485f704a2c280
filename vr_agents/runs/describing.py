"""Text that stands for an agent, env or function in a file, so that only the same one resumes a run."""

import functools
import hashlib
import json
import re
import sys
import threading
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

NOT_PLAIN = ", proofs='auto')"  # It ends the `repr` of a planner that names all that a plain one does.
_DEEPEST = 6
_LONGEST = 2000
_print_options = threading.RLock()  # Before numpy 2.1 they are the process's, and two swaps could cross.
_PLAIN = (str, bytes, int, float, np.generic, type(None))


def describe(value: Any) -> str:
    """Its `repr` without addresses, then a digest of the code and data that a `repr` would not show."""
    with _print_options, np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    text = text.replace(NOT_PLAIN, ")")  # Earlier releases wrote none, and their runs must resume.
    # A set's order differs between processes.
    text = re.sub(r"\{([^{}:]*)\}", lambda found: f"{{{', '.join(sorted(found[1].split(', ')))}}}", text)
    hidden = [part for argument in _foreign(value) for part in _contents(argument, _DEEPEST)]
    if not hidden and len(text) <= _LONGEST:
        return text
    return f"{text[:_LONGEST]} #{hashlib.blake2b(ascii([text, hidden]).encode(), digest_size=6).hexdigest()}"


def plain_or_described(value: Any) -> Any:
    """`value` as JSON holds it, if it can."""

    def convert(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else describe(item)

    try:
        return json.loads(json.dumps(value, default=convert, allow_nan=False))
    except (TypeError, ValueError):
        return describe(value)


def _foreign(value: Any) -> Iterator[Any]:
    """The parts that are not ours. Our agents' own `repr` shows all their plain settings."""
    if hasattr(value, "made_with") and type(value).__module__.startswith("vr_agents."):
        yield from _foreign([*value.made_with[0], *value.made_with[1].values()])
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _foreign(item)
    elif not isinstance(value, (*_PLAIN, np.ndarray)):
        yield value


def _is_default(kind: type, name: str, value: Any) -> bool:
    default = getattr(kind, name, ...)
    return value is default or (isinstance(value, str | float) and value == default)


def _contents(value: Any, depth: int) -> Iterator[str]:
    """Private attributes are left out: they often hold caches, which differ between processes."""
    parts: Any = ()
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        parts = (
            array.ravel().tolist() if array.dtype == object else [hashlib.blake2b(array.tobytes()).digest()]
        )
    elif type(value).__module__ == "vr_agents.model.learned":
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from sorted(part for item in value for part in _contents(item, depth - 1))
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_consts, value.co_names
    elif isinstance(value, FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        constants = [item for item in named if isinstance(item, (*_PLAIN, tuple, np.ndarray, dict))]
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, held, constants
    elif isinstance(value, MethodType):
        parts = value.__func__, value.__self__
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif hasattr(network := getattr(value, "policy", value), "state_dict") and not isinstance(value, type):
        parts = list(network.state_dict().values())
    elif not isinstance(value, type):
        yield type(value).__qualname__
        names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
        parts = [(name, getattr(value, name, None)) for name in names if not name.startswith("_")]
        if type(value).__module__.startswith("vr_agents."):  # A later setting counts only when it is used.
            parts = [(name, part) for name, part in parts if not _is_default(type(value), name, part)]
    for part in parts if depth > 0 else ():
        yield from _contents(part, depth - 1)
