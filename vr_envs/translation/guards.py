"""What translated code takes to be fixed, as values that can be compared with later ones."""

import collections
import enum
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from vr_envs.translation.fields import ABSENT, ENV, Path, has_text
from vr_envs.translation.runtime.dialects import kind_of

_ATOMS = (str, bytes, int, float, type(None), np.generic, np.dtype, enum.Enum, type, range)


class _Identity:
    """It keeps its object alive, so that no other can take its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def signature(value: Any) -> Any:
    """It is equal for values that translated code could not tell apart.

    No later change to `value` alters it.
    """
    if isinstance(value, _ATOMS) or value is ABSENT:
        return value
    if isinstance(value, MethodType):
        return signature(value.__func__)
    if isinstance(value, FunctionType):  # To reload a function may give it new code, and keep its identity.
        defaults = (value.__defaults__, *(value.__kwdefaults__ or {}).values())
        # Each copy of an env has its own closures, whose cells are read through the path to them.
        which = (value.__qualname__, _Identity(value.__globals__)) if value.__closure__ else value
        return which, value.__code__, *map(_Identity, defaults)
    if isinstance(value, set | frozenset) and has_text(value):
        return frozenset(map(signature, value))
    if isinstance(value, list | tuple | collections.deque) and has_text(value):
        return type(value), *map(signature, value)
    by_its_parts = isinstance(value, functools.partial) or isinstance(
        inspect.getattr_static(type(value), "__call__", None), FunctionType
    )
    return _Identity(value) if callable(value) and not by_its_parts else kind_of(value) or type(value)


@dataclass(frozen=True)
class ClassMember:
    """A path's step from an object to the getter of its property of that name, or else None.

    With `after`, it is to the method that `super(after, object)` has.
    """

    name: str
    after: type | None = None

    def __call__(self, owner: Any) -> Any:
        kind = type(owner)
        member = getattr(super(self.after, kind) if self.after else kind, self.name, None)
        if isinstance(member, property):
            return member.fget
        return member if self.after else None


@dataclass(frozen=True)
class Outcome:
    """A path's step from the env to a function of other paths' values. Equal `identity` means equal steps."""

    identity: Any
    function: Callable[..., Any] = field(compare=False)
    operands: tuple[Path, ...] = field(compare=False)
    shown: str = field(compare=False)

    def __call__(self, env: Any) -> Any:
        return self.function(*(operand.read(env) for operand in self.operands))


def outcome_of(function: Callable[..., Any], operands: Sequence[Path], text: str = "") -> Path:
    """A function that is made again each time is known by its `text`."""
    identity = (text or function, *(one.key for one in operands))
    return Path(ENV).then("(", Outcome(identity, function, tuple(operands), text or "a value"))


def holds_no_numbers(value: Any) -> bool:
    """Then no step of translated code can change what it is equal to."""
    if isinstance(value, list | tuple | set | frozenset):
        return all(holds_no_numbers(item) and not isinstance(item, int | float) for item in value)
    return isinstance(value, _ATOMS) or callable(value)
