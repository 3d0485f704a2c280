"""What translated code reads: data, which is loaded into fields, and all else, which is fixed in the code."""

import collections
import enum
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_envs.cloning.copying.lending import Lent
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.text import number_for

ABSENT: Any = type("Absent", (), {})()
ENV: Any = type("Env", (), {})()
_NUMBERS = (bool, int, float, np.bool_, np.integer, np.floating)
_LONGEST_RANGE = 10**6
_OF_WRAPPERS = re.compile(r"^(\.env)+(?=\.)")
_TYPE_NAMES = {"b": "boolean", "i": "int64", "u": "int64", "f": "float64"}
_CASTS = {"boolean": bool, "int64": int, "float64": float}
_DTYPES = {"boolean": np.bool_, "int64": np.int64, "float64": np.float64}


@dataclass(frozen=True, eq=False)
class Path:
    """It leads from `root`, which is `ENV` or a fixed object, by attributes ("."), items ("[") and calls
    ("(").
    """

    root: Any
    steps: tuple[tuple[str, Any], ...] = ()

    def then(self, how: str, name: Any) -> "Path":
        return Path(self.root, (*self.steps, (how, name)))

    @property
    def owner(self) -> "Path":
        return Path(self.root, self.steps[:-1])

    @property
    def key(self) -> Any:
        return id(self.root), self.steps

    @property
    def names(self) -> set[str]:
        """The names of the attributes and globals on its way."""
        own = [getattr(name, "name", None) if how == "(" else name for how, name in self.steps]
        operands = [one.names for _, step in self.steps for one in getattr(step, "operands", ())]
        return {name for name in own if isinstance(name, str)}.union(*operands)

    def lies_within(self, other: "Path") -> bool:
        return self.root is other.root and self.steps[: len(other.steps)] == other.steps

    def read(self, env: Any) -> Any:
        value = env if self.root is ENV else self.root
        try:
            for how, name in self.steps:
                value = getattr(value, name) if how == "." else value[name] if how == "[" else name(value)
        except (AttributeError, LookupError, TypeError, ValueError):
            return ABSENT
        return value.method if type(value) is Lent else value

    def __str__(self) -> str:
        if self.steps and hasattr(self.steps[0][1], "operands"):
            return str(getattr(self.steps[0][1], "shown", "a value"))
        text = "".join(
            f".{name}" if how == "." else f"[{name!r}]" if how == "[" else getattr(name, "shown", "")
            for how, name in self.steps
        )
        return (
            f"self{_OF_WRAPPERS.sub('', text)}"
            if self.root is ENV
            else text.replace("['", "", 1).replace("']", "", 1).lstrip(".")
        )


def is_number(value: Any) -> bool:
    return isinstance(value, _NUMBERS) or (
        type(value) is np.ndarray and value.shape == () and is_data(value[()])
    )


def is_data(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in _TYPE_NAMES
    if type(value) in (list, tuple, collections.deque):
        return all(map(is_data, value))
    return is_number(value)


def is_rectangular(value: Any) -> bool:
    try:
        return is_data(value) and np.shape(value) is not None
    except ValueError:
        return False


def encoded(value: Any) -> Any:
    """Each string and each member of an `Enum` becomes a number, and each set or range a list."""
    if isinstance(value, enum.Enum):
        return encoded(value.value)
    if isinstance(value, str | bytes):
        return number_for(value)
    if type(value) is np.ndarray and value.dtype.kind in "SU":
        return np.array(encoded(value.tolist()))
    if type(value) is range and len(value) <= _LONGEST_RANGE:
        return list(value)
    if type(value) is collections.deque:
        return collections.deque(map(encoded, value), value.maxlen)
    if type(value) in (list, tuple):
        return type(value)(map(encoded, value))
    if isinstance(value, set | frozenset) and is_data(items := encoded(list(value))):
        return sorted(items)
    return value


def has_text(value: Any) -> bool:
    if type(value) in (list, tuple, set, frozenset, collections.deque):
        return any(map(has_text, value))
    return isinstance(value, str | bytes) and not isinstance(value, enum.Enum)


def _widest(values: Sequence[Any]) -> str:
    kinds = {_TYPE_NAMES[np.asarray(value).dtype.kind] for value in values} or {"float64"}
    return next(name for name in ("float64", "int64", "boolean") if name in kinds)


@dataclass(frozen=True)
class Kind:
    """A field's type.

    Attributes:
        form: "number", "tuple", "array", "list", "rows", which is a list of tuples, or "packed".
        types: numba's name for its numbers' type; for tuples, for each one's. If it is packed, these are the
            source of its own type and that of its items'.
    """

    form: str
    types: tuple[str, ...]
    dimensions: int = 0

    @classmethod
    def of(cls, values: Sequence[Any]) -> "Kind":
        """The narrowest that holds them all."""
        if all(map(is_number, values)):
            return cls("number", (_widest(values),))
        if any(map(is_number, values)):
            raise NotCompilable("It holds a number at one time and several at another: keep it to one form.")
        items = [item for value in values for item in value]
        if all(type(value) is tuple for value in values) and all(map(is_number, items)):
            if len(set(map(len, values))) == 1 and 0 < len(values[0]) <= 16:
                return cls("tuple", tuple(map(_widest, zip(*values, strict=True))))
        elif not any(type(value) is np.ndarray for value in values):
            if all(map(is_number, items)):
                return cls("list", (_widest(items),))
            if all(type(item) is tuple for item in items) and (row := cls.of(items)).form == "tuple":
                return cls("rows", row.types)
        try:
            arrays = [np.asarray(value) for value in values]
        except ValueError:
            arrays = []
        if len({array.ndim for array in arrays}) != 1:
            raise NotCompilable(
                "Its rows differ in length: keep them in a numpy array, with a count for each."
            )
        dtypes = {array.dtype.name for array in arrays}
        return cls(
            "array",
            (dtypes.pop().replace("bool", "boolean") if len(dtypes) == 1 else _widest(arrays),),
            arrays[0].ndim,
        )

    @property
    def item(self) -> str:
        """The source of the type of one number, or one tuple."""
        if self.form == "packed":
            return self.types[1]
        if self.form in ("tuple", "rows"):
            return f"types.Tuple([{', '.join(f'types.{name}' for name in self.types)}])"
        return f"types.{self.types[0]}"

    def source(self, changes: bool) -> str:
        if self.form == "packed":
            return self.types[0]
        if self.form == "array":
            return f"types.Array({self.item}, {self.dimensions}, 'C', readonly={not changes})"
        return f"types.List({self.item})" if self.form in ("list", "rows") else self.item

    def converter(self) -> Callable[[Any], Any]:
        """A function that gives what compiled code takes in its place.

        That raises an `ArithmeticError` if it does not fit.
        """
        if self.form in ("number", "tuple"):
            casts = [_CASTS[name] for name in self.types]

            def numbers(value: Any) -> Any:
                found = casts[0](value) if self.form == "number" else tuple(map(operator.call, casts, value))
                if found != value and value == value:
                    raise ArithmeticError
                return found

            return numbers
        dtype = np.dtype(float if self.form == "rows" else _DTYPES.get(self.types[0], self.types[0]))
        dimensions = self.dimensions or 1 + (self.form == "rows")

        def array(value: Any) -> Any:
            given = np.asarray(value)
            if self.form == "rows":
                given = given.reshape(len(given), len(self.types))
            found = np.asarray(given, dtype, "C").view()
            if found.ndim != dimensions or (given.dtype != dtype and not np.array_equal(found, given, True)):
                raise ArithmeticError
            found.flags.writeable = False
            return found

        return array

    def blank(self) -> Any:
        if self.form == "array":
            return np.zeros((0,) * self.dimensions)
        return {"number": 0, "tuple": (0,) * len(self.types)}.get(self.form, [])


@dataclass
class Field:
    """
    Attributes:
        optional: whether it may be None, which a second field then tells.
        changes: whether a step may change it in place, so that each simulation needs its own.
        assigned: whether some statement was seen to change it.
        written_at: the line of one that changes an item of it in place, if any.
    """

    name: str
    path: Path
    kind: Kind
    optional: bool
    changes: bool
    assigned: bool = False
    written_at: Line | None = None

    @property
    def is_packed(self) -> bool:
        return self.kind.form == "packed"

    @property
    def fit(self) -> str:
        """The function that brings a value to its type, or to its items'."""
        return "packed.fit" if self.is_packed else "lib.fit"
