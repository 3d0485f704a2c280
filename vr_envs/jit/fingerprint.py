"""A hash of all that a compiled function depends on: its code, and every value and callee that it reaches.

It reads what is in memory, as the compiler does, and not source files, which may have changed since. A
function that reaches something unknown gets no key, and so is never cached.
"""

import builtins
import dis
import enum
import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core.typing import templates
from numba.extending import is_jitted

# Their versions stand for their code.
_VERSIONED = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), range, slice)
_SETTINGS = (
    "BOUNDSCHECK",
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "USING_SVML",
    "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES",
)
_LOADS_OF_NAMES = {"LOAD_GLOBAL", "LOAD_DEREF"}
_LOADS_OF_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD"}
_MISSING = object()


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


_TOOLS = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
_TOOLS += [_digest(path.read_bytes()) for path in sorted(Path(__file__).parent.glob("*.py"))]


def entry_key(*values: Any) -> str | None:
    """32 hexadecimal digits, or None if `values` reach something whose changes would go unnoticed."""
    settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
    walk = _Walk()
    key = walk.describe((*_TOOLS, *settings, *values))
    return key if walk.trusted else None


@functools.cache
def _chains(code: CodeType) -> tuple[tuple[str, ...], ...]:
    """Each outer name that the code loads, with the attributes that it then takes, inner functions' too."""
    chains: list[list[str]] = []
    following = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in _LOADS_OF_NAMES:
            chains.append([instruction.opname, instruction.argval])
            following = True
        elif instruction.opname in _LOADS_OF_ATTRIBUTES and following:
            chains[-1].append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            following = False
    inner = [chain for part in code.co_consts if isinstance(part, CodeType) for chain in _chains(part)]
    return tuple(dict.fromkeys([*map(tuple, chains), *inner]))


def _is_versioned(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return (module or type(value).__module__).partition(".")[0] in _VERSIONED


def _reached_by(function: FunctionType) -> Iterator[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for load, name, *attributes in _chains(function.__code__):
        if load == "LOAD_GLOBAL":
            value = function.__globals__.get(name, vars(builtins).get(name, _MISSING))
        else:
            try:
                value = cells[name].cell_contents
            except (KeyError, ValueError):  # A variable of the function itself, or one not yet set.
                continue
        while attributes and isinstance(value, ModuleType):
            value = getattr(value, attributes.pop(0), _MISSING)
        if value is not _MISSING:
            yield value


@functools.lru_cache(maxsize=1)
def _extensions(registered: tuple[int, int]) -> dict[Any, list[Any]]:
    """Others' `@overload`s, by the id of the function or the name of the attribute that each implements."""
    registry, found = templates.builtin_registry, dict[Any, list[Any]]()
    for template in (*registry.functions, *registry.attributes):
        implementation = getattr(template, "_overload_func", None)
        if implementation is not None and not _is_versioned(implementation):
            found.setdefault(getattr(template, "_attr", id(template.key)), []).append(implementation)
    return found


class _Walk:
    def __init__(self) -> None:
        registry = templates.builtin_registry
        self._extensions = _extensions((len(registry.functions), len(registry.attributes)))
        self._seen: dict[int, tuple[str, Any]] = {}  # The value is kept, so that its id is not used again.
        self.trusted = True

    def describe(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = (f"within {getattr(value, '__name__', '')}", value)
            parts = [*self._parts(value), *self._extensions.get(id(value), ())]
            digest = _digest(ascii([type(value).__name__, *map(self.describe, parts)]).encode())
            self._seen[id(value)] = (digest, value)
            # If a value has changed in this process, what was compiled may hold either one.
            if is_jitted(value) and vars(value).setdefault("first_fingerprint", digest) != digest:
                self.trusted = False
        return self._seen[id(value)][0]

    def _unknown(self) -> list[Any]:
        self.trusted = False
        return []

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, enum.Enum):
            return [type(value), value.name]
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return [value.dtype, value.shape, value.flags.c_contiguous, _digest(value.tobytes())]
        if isinstance(value, np.dtype | ir.Type):
            return [repr(value) if isinstance(value, np.dtype) else str(value)]
        if isinstance(value, tuple | list):
            return [getattr(value, "_fields", None), *value]
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, CodeType):
            layout = (value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_exceptiontable)
            names = (value.co_name, value.co_names, value.co_varnames, value.co_freevars)
            methods = [self._extensions.get(name) for name in value.co_names if name in self._extensions]
            return [value.co_code, value.co_consts, layout, names, methods]
        if is_jitted(value):
            return [
                value.py_func,
                getattr(value, "options", value.targetoptions),
                value.locals,
                not value._can_compile and value.signatures,
            ]
        if isinstance(value, numba.types.Type):
            return self._parts_of_type(value)
        if isinstance(value, type) and not _is_versioned(value):
            return self._parts_of_class(value)
        if isinstance(value, FunctionType) and not _is_versioned(value):
            defaults = (value.__defaults__, value.__kwdefaults__)
            return [value.__module__, value.__code__, defaults, *_reached_by(value)]
        if type(value).__name__ in ("_Intrinsic", "DUFunc") and hasattr(value, "__wrapped__"):
            return [value.__wrapped__, getattr(value, "_frozen", False) and value.types]
        named = isinstance(value, ModuleType | type | FunctionType | np.ufunc | type(len) | type(np.sum))
        if named and _is_versioned(value):
            return [getattr(value, "__module__", None), getattr(value, "__qualname__", value.__name__)]
        return self._unknown()

    def _parts_of_type(self, kind: Any) -> list[Any]:
        if isinstance(kind, numba.types.Dispatcher):
            return [kind.dispatcher]
        if isinstance(kind, numba.types.BaseTuple):
            return [getattr(kind, "instance_class", None), *kind.types]
        if isinstance(kind, numba.types.EnumMember):
            return [kind.instance_class]
        if " at 0x" in str(kind) or not _is_versioned(type(kind)):
            return self._unknown()
        return [str(kind)]

    def _parts_of_class(self, kind: Any) -> list[Any]:
        name = [kind.__module__, kind.__qualname__]
        if issubclass(kind, enum.Enum):
            return [*name, [(label, member.value) for label, member in kind.__members__.items()]]
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            return [*name, kind._fields, kind._field_defaults]
        if issubclass(kind, BaseException):
            return name
        return self._unknown()
