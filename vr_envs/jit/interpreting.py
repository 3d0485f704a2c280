"""Runs compiled functions' own source in Python, with numba's arithmetic, until compiling would have paid.

Compiling the search takes some twenty seconds, and a first plan only a moment. `VR_INTERPRET=1` always
interprets, so that a debugger can step through it, and `VR_INTERPRET=0` never does.
"""

import ast
import ctypes
import functools
import inspect
import math
import operator
import os
import time
from collections.abc import Callable
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from vr_envs.jit import calling_python, compiled, intrinsics

_MOST_SECONDS = 8.0  # One process interprets for so long. After that it compiles.
_WORD = 2**64
_spent = 0.0
stand_ins: dict[Any, Callable[..., Any]] = {}
"""For compiled functions whose source relies on whole numbers that wrap around."""


def wrapped(number: Any) -> int:
    return (int(number) + _WORD // 2) % _WORD - _WORD // 2


class _Single(float):
    """A float32. As in numba, arithmetic stays in float32 only with another."""


def _single(number: Any) -> _Single:
    return _Single(ctypes.c_float(number).value)


def _among_singles(operation: Callable[[float, float], float]) -> Any:
    def operate(one: Any, other: Any) -> float:
        result = operation(float(one), float(other))
        return _single(result) if type(other) is _Single else result

    return operate


for _name in ("add", "sub", "mul"):
    setattr(_Single, f"__{_name}__", _among_singles(getattr(operator, _name)))


def _divide(one: Any, other: Any) -> float:
    result = one / other if other else math.copysign(math.inf, other) * one
    return _single(result) if type(one) is type(other) is _Single else result


def _loaded(value: Any) -> Any:
    """The value as compiled code would see it."""
    kind = type(value)
    if kind is np.ndarray:
        return _Array(value)
    if kind is np.void:
        return _record_class(value.dtype).from_address(np.frombuffer(value, np.uint8).ctypes.data)
    if isinstance(value, np.generic):
        return _Single(value) if kind is np.float32 else value.item()
    return getattr(value, "_make", tuple)(map(_loaded, value)) if isinstance(value, tuple) else value


def _store(target: Any, key: Any, value: Any, dtype: np.dtype[Any]) -> None:
    if dtype.kind in "iu" and not (type(value) is int and 0 <= value < 128):  # It is cut to size.
        span = 256**dtype.itemsize
        half = span // 2 * (dtype.kind == "i")
        value = (int(value) + half) % span - half
    target[key] = value


class _Array:
    """numpy's own scalars are slow to make, so items are read through a `memoryview` or as structures."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self._kept = array, array.shape, dict[int, Any]()
        plain = array.ndim == 1 and array.dtype.kind in "iuf" and array.dtype != np.float32
        self._numbers: Any = array.data if plain and len(array.data.format) == 1 else None

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int:
            return _loaded(self.array[key])
        if self._numbers is not None:
            return self._numbers[key]
        if (item := self._kept.get(key)) is None:
            item = _loaded(self.array[key])
            if not isinstance(item, int | float):  # It is a view, and so stays true.
                self._kept[key] = item
        return item

    def __setitem__(self, key: Any, value: Any) -> None:
        _store(self.array, key, value, self.array.dtype)


class _Record(ctypes.Structure):
    def __setattr__(self, name: str, value: Any) -> None:
        try:
            super().__setattr__(name, value)
        except TypeError:  # A real number is cut to a whole one.
            super().__setattr__(name, int(value))


@functools.cache
def _record_class(dtype: np.dtype[Any]) -> Any:
    """Its objects are views of a record's memory."""
    fields, members, end = list[Any](), dict[str, Any](), 0
    for name, (kind, offset, *_) in (dtype.fields or {}).items():
        fields.append((f"_before_{name}", ctypes.c_byte * (offset - end)))
        end = offset + kind.itemsize
        if kind.shape:
            fields.append((f"_{name}", ctypes.c_byte * kind.itemsize))
            members[name] = _array_member(name, kind)
        elif kind == np.float32:
            fields.append((f"_{name}", ctypes.c_float))
            members[name] = _single_member(f"_{name}")
        else:
            fields.append((name, _record_class(kind) if kind.names else np.ctypeslib.as_ctypes_type(kind)))
    return type("Record", (_Record,), {"_layout_": "ms", "_pack_": 1, "_fields_": fields} | members)


def _array_member(name: str, kind: np.dtype[Any]) -> Any:
    def view(record: Any) -> _Array:
        return _Array(np.frombuffer(getattr(record, f"_{name}"), kind.base).reshape(kind.shape))

    return functools.cached_property(view)


def _single_member(name: str) -> property:
    return property(lambda own: _Single(getattr(own, name)), lambda own, value: setattr(own, name, value))


@compiled
def _dot_product(one: Any, other: Any) -> float:
    return intrinsics.dot_product(one, other)


@compiled
def _call_at(address: int, arguments: Any) -> None:
    intrinsics.call_at(address, arguments)


@calling_python
def _try_call_at(address: int, arguments: Any) -> None:
    """A translated env needs the GIL held."""
    intrinsics.try_call_at(address, arguments)


def _unloaded(value: Any) -> Any:
    return tuple(map(_unloaded, value)) if isinstance(value, tuple) else getattr(value, "array", value)


def _real(function: Callable[[float], float]) -> Callable[[float], float]:
    def apply(number: float) -> float:
        try:
            return _single(function(number)) if type(number) is _Single else function(number)
        except (ValueError, OverflowError):
            return math.nan if number < 0 else math.inf if number else -math.inf

    return apply


_MODULES = {
    math: SimpleNamespace(
        **vars(math) | {name: _real(getattr(math, name)) for name in ("sqrt", "log", "log2", "exp")}
    ),
    np: SimpleNamespace(
        inf=math.inf,
        nan=math.nan,
        float32=_single,
        float64=float,
        int64=wrapped,
        uint64=lambda number: int(number) % _WORD,
    ),
}
stand_ins |= {
    np.int64: wrapped,
    np.uint64: _MODULES[np].uint64,
    intrinsics.squared: lambda number: float(number) * float(number),
    intrinsics.prefetch: lambda values, index: None,
    intrinsics.dot_product: lambda one, other: _Single(_dot_product(one.array, other.array)),
    intrinsics.record_at: lambda words, at, dtype: _loaded(np.frombuffer(words.array, dtype, 1, 8 * at)[0]),
    intrinsics.call_at: lambda address, arguments: _call_at(address, _unloaded(arguments)),
    intrinsics.try_call_at: lambda address, arguments: _try_call_at(address, _unloaded(arguments)),
    intrinsics.call_python: lambda address, number: int(
        ctypes.cast(address, ctypes.py_object).value(int(number))
    ),
}


class _Divisions(ast.NodeTransformer):
    """Compiled code gives an infinity where Python would raise."""

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        call = ast.Call(ast.Name("_divide", ast.Load()), [node.left, node.right], [])
        return ast.copy_location(call, node) if isinstance(node.op, ast.Div) else node


class _Scope(dict[str, Any]):
    """A function's globals, each converted when it is first used."""

    def __init__(self, own: dict[str, Any]) -> None:
        super().__init__(_divide=_divide)
        self.own = own

    def __missing__(self, name: str) -> Any:
        value = self[name] = _interpreted(self.own[name])
        return value


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = _interpreted(getattr(self._module, name))
        return value


@functools.cache
def _code_in(file: str) -> dict[str, Any]:
    with open(file, encoding="utf-8") as source:
        module = compile(
            ast.fix_missing_locations(_Divisions().visit(ast.parse(source.read()))), file, "exec"
        )
    return {code.co_name: code for code in module.co_consts if inspect.iscode(code)}


@functools.cache
def _function_of(entry: Any) -> Any:
    code = entry.py_func.__code__
    return FunctionType(_code_in(code.co_filename)[code.co_name], _Scope(entry.py_func.__globals__))


def _interpreted(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return _MODULES.get(value) or _Module(value)
    if callable(value) and value in stand_ins:
        return stand_ins[value]
    return _function_of(value) if hasattr(value, "py_func") else _loaded(value)


def needs_compiling(entry: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether this call would compile, and could be interpreted instead. To find that out is slow."""
    if (forced := os.environ.get("VR_INTERPRET")) in ("0", "1"):
        return forced == "1" and hasattr(entry, "py_func")
    has_source = hasattr(entry, "is_at_hand") and os.path.exists(entry.py_func.__code__.co_filename)
    return has_source and not entry.is_at_hand(arguments)


def may_interpret(seconds: float) -> bool:
    """Whether so much more of it is still quicker than compiling."""
    return _spent + seconds < _MOST_SECONDS or always_interprets()


def always_interprets() -> bool:
    return os.environ.get("VR_INTERPRET") == "1"


def interpret(entry: Any, *arguments: Any) -> Any:
    global _spent
    began = time.perf_counter()
    try:
        return _function_of(entry)(*map(_loaded, arguments))
    finally:
        _spent += time.perf_counter() - began
