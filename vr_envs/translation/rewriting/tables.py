"""Containers that are no arrays: dicts, lists of objects, and rows of uneven length.

Each is kept by columns. `self.items[i].price` becomes `prices[i]`, where `prices` is a field that holds the
price of every item. What lies within several containers is laid end to end, beside where each one starts.
"""

import ast
import collections
import copy
import enum
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vr_envs.translation.fields import ABSENT, ENV, Field, Path, encoded, has_text, is_data, is_number
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting.names import Names
from vr_envs.translation.rewriting.simplifying import code, is_call_of
from vr_envs.translation.unit import Discovered, Fact

_CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque, str, np.ndarray, enum.EnumType)
_SAMPLES = 8  # So many of the watched envs show a column's form.


class Row(NamedTuple):
    """`column` reads as a list, and `place` is the translated expression for a place in it."""

    column: Path
    place: Any


@dataclass(frozen=True)
class _Member:
    how: str
    name: Any

    @property
    def shown(self) -> str:
        return f".{self.name}" if self.how == "." else f"[{self.name!r}]"

    def __call__(self, column: list[Any]) -> list[Any]:
        name = self.name
        return [getattr(one, name) for one in column] if self.how == "." else [one[name] for one in column]


def _alone(container: Any) -> list[Any]:
    return [container]


def _keys(column: list[Any]) -> list[Any]:
    return list(itertools.chain.from_iterable(column))


def _items(column: list[Any]) -> list[Any]:
    return _keys([one.values() if isinstance(one, dict) else one for one in column])


_items.shown = "[...]"  # type: ignore[attr-defined]


@dataclass(frozen=True)
class _Functions:
    """A path's step to the getter or the method that a column's objects have by a name, or None."""

    name: str

    def __call__(self, column: list[Any]) -> Any:
        members = [getattr(kind, self.name, None) for kind in set(map(type, column))]
        found = {one.fget if isinstance(one, property) else one if callable(one) else None for one in members}
        return next(iter(found), None) if len(found) < 2 else "several"


def _are_none(column: list[Any]) -> list[bool]:
    return [one is None for one in column]


def _starts(column: list[Any]) -> Any:
    return np.cumsum([0, *map(len, column)])


def _array(column: list[Any]) -> Any:
    return found if is_data(found := np.array(column)) else np.array(encoded(column))


class Tables:
    """`visit` translates an expression, and `value_of` a path."""

    def __init__(self, names: Names, visit: Callable[[ast.AST], Any], value_of: Callable[[Path], Any]):
        self._names, self._unit, self._value_of = names, names.unit, value_of
        # A node may be asked about more than once, and translating changes it.
        self._visit = lambda node: visit(copy.deepcopy(node))

    def entries(self, row: Row) -> list[Any]:
        if not (found := [one for one in self._unit.values(row.column) if one is not ABSENT]):
            raise NotCompilable(f"{row.column} does not exist in every item: give all the same members.")
        return _keys(found[:: max(len(found) // _SAMPLES, 1)])

    def are(self, row: Row, kinds: Any) -> bool:
        return all(isinstance(one, kinds) for one in self.entries(row))

    def form(self, row: Row) -> str:
        """Of its entries: "number", "tuple", "array", "list" if their lengths may differ, or "object"."""
        entries = encoded(self.entries(row))
        if all(map(is_number, entries)):
            return "number"
        if not all(map(is_data, entries)) or any(map(is_number, entries)):
            return "object"
        if all(type(one) is tuple for one in entries) and len(set(map(len, entries))) == 1:
            return "tuple"
        return "array" if self.are(row, np.ndarray) and len({one.shape for one in entries}) == 1 else "list"

    def whole(self, path: Path) -> Row | None:
        """A container that is no data, as the one row of a column."""
        if self._names.is_fixed(path) and all(
            isinstance(one, _CONTAINERS) for one in self._unit.values(path)
        ):
            if path.root is ENV and self._unit.varies(path, len):
                raise NotCompilable(
                    f"{path} changes its length. For that its items must be of one kind, and made of "
                    "numbers, strings, lists, dicts and plain objects."
                )
            return Row(path.then("(", _alone), ast.Constant(0))
        return None

    def row_of(self, node: ast.AST) -> Row | None:
        """It gives None for what is no container, and lies in none. Like a path, a row stops at data."""
        if isinstance(node, ast.Name) and node.id in self._names.rows:
            return Row(self._names.rows[node.id], ast.Name(node.id))
        if path := self._names.path_of(node):
            return self.whole(path)
        if isinstance(node, ast.Call) and is_call_of(node, "list") and len(node.args) == 1:
            row = self.row_of(node.args[0])
            return row if row and self.form(row) == "object" and not self.are(row, dict) else None
        if not isinstance(node, ast.Attribute | ast.Subscript) or not (owner := self.row_of(node.value)):
            return None
        if isinstance(node, ast.Attribute):
            is_member = self.form(owner) == "object" and not self.function_of(owner, node.attr)
            return self.member(owner, ".", node.attr) if is_member else None
        if isinstance(node.slice, ast.Slice) or not (
            self.form(owner) in ("object", "list") or has_text(self.entries(owner))
        ):
            return None
        key = self._names.path_of(node.slice)
        if self.are(owner, dict | tuple) and not self._is_spread(owner):
            if key and self._names.is_fixed(key):
                return self.member(owner, "[", self._unit.fixed(key))
            if isinstance(node.slice, ast.Constant):
                return self.member(owner, "[", node.slice.value)
        place = self.place_of(owner, node.slice)
        return self.within(owner, code("lib.found({})", place) if self.are(owner, dict) else place)

    def function_of(self, row: Row, name: str) -> Any:
        """The property or method of that name, if its objects have one."""
        members = [getattr(kind, name, None) for kind in set(map(type, self.entries(row)))]
        found = {one if isinstance(one, property) or callable(one) else None for one in members}
        if len(found) > 1:
            raise NotCompilable(f"The items of {row.column} are of several classes: keep a list for each.")
        if function := next(iter(found), None):
            self._unit.fixed(row.column.then("(", _Functions(name)))
        return function

    def is_none(self, row: Row) -> Any:
        return self.value(Row(row.column.then("(", _are_none), row.place))

    @staticmethod
    def member(row: Row, how: str, name: Any) -> Row:
        return Row(row.column.then("(", _Member(how, name)), row.place)

    def _key_of(self, row: Row) -> Any:
        root, steps = row.column.key
        return (root, steps[:-1]) if steps[-1][1] is _alone else (root, steps)

    def _is_spread(self, row: Row) -> bool:
        return bool(self._unit.knows(self._key_of(row), Fact.IN_COLUMNS))

    def within(self, row: Row, place: Any, keys: bool = False) -> Row:
        """Its item, or key, at a place among those of all rows. No item may be a field of its own too."""
        if not keys and not self._is_spread(row):
            raise Discovered(self._key_of(row), Fact.IN_COLUMNS)
        return Row(row.column.then("(", _keys if keys else _items), place)

    def _bounds(self, row: Row) -> Any:
        if not self.are(row, _CONTAINERS):
            raise NotCompilable(f"{row.column} is no list or dict: use one of its members.")
        return code("lib.bounds({}, {})", self._value_of(row.column.then("(", _starts)), row.place)

    def length(self, row: Row) -> Any:
        return code("len(range(*{}))", self._bounds(row))

    def place_of(self, row: Row, key: ast.AST) -> Any:
        """The place where an item lies, or -1 for a key that a dict lacks."""
        if not self.are(row, dict):
            return code("lib.place_of_item({}, {})", self._bounds(row), self._visit(key))
        keys = self._value_of(row.column.then("(", _keys).then("(", _array))
        return code("lib.place_of_key({}, {}, {})", keys, self._bounds(row), self._visit(key))

    def field(self, row: Row) -> Field | None:
        """That holds its column, if its entries are numbers or arrays of one shape."""
        if self.form(row) not in ("number", "array"):
            return None
        self._value_of(path := row.column.then("(", _array))
        return self._unit.field(path)

    def value(self, row: Row) -> Any:
        if field := self.field(row):
            return code("{}[{}]", self._value_of(field.path), row.place)
        if (form := self.form(row)) == "object":
            raise NotCompilable(f"{row.column} is not made of numbers: use its members or its items.")
        if form == "tuple":
            count, named = len(self.entries(row)[0]), Row(row.column, ast.Name("_at"))
            parts = ast.Tuple([self.value(self.member(named, "[", at)) for at in range(count)])
            return code("(lambda _at: {})({})", parts, row.place)
        items = self.sequence(row)[0]
        if self.are(row, np.ndarray):
            return items
        self._unit.copied_rows |= row.column.names
        return code("list({})", items)

    def sequence(self, row: Row, keys: bool = False) -> tuple[Any, Path | None]:
        """Its items or keys. Objects are given as their places, and their column."""
        item = self.within(row, ast.Name("_at"), keys)
        if self.form(item) == "object":
            return code("range(*{})", self._bounds(row)), item.column
        if field := self.field(item):
            return code("lib.between({}, {})", self._value_of(field.path), self._bounds(row)), None
        return code("[{} for _at in range(*{})]", self.value(item), self._bounds(row)), None

    def loop(self, target: ast.AST, items: ast.AST) -> Any:
        """What a loop runs over. A name in `target` that then stands for a row is noted as such."""
        parts, row, keys = getattr(target, "elts", []), self.row_of(items), True
        if isinstance(items, ast.Call) and not row and not items.keywords:
            if is_call_of(items, "enumerate") and len(parts) == 2:
                inner = [self.loop(parts[1], items.args[0]), *map(self._visit, items.args[1:])]
                return self.forget(parts[0], ast.Call(items.func, inner, []))
            if is_call_of(items, "zip") and len(parts) == len(items.args):
                return ast.Call(items.func, list(map(self.loop, parts, items.args)), [])
            if isinstance(items.func, ast.Attribute) and (owner := self.row_of(items.func.value)):
                if items.func.attr == "items" and len(parts) == 2:
                    return self.loop(target, code("zip({0}, {0}.values())", items.func.value))
                if items.func.attr == "values":
                    row, keys = owner, False
        if row is None or (self.form(row) in ("tuple", "array")):
            made = [
                kind
                for kind in (*self._unit.known(Fact.MADE), *self._unit.packing.objects)
                if isinstance(kind, type)
            ]
            unpacks = parts and self._names.specialised and any(issubclass(kind, tuple) for kind in made)
            return self.forget(
                target, code("records.rows({})" if unpacks else "{}", self.iterated(self._visit(items)))
            )
        found, column = self.sequence(row, keys and self.are(row, dict))
        self.forget(target, None)
        if column:
            if not isinstance(target, ast.Name):
                raise NotCompilable(f"{column} cannot be unpacked: give it one name, and use its members.")
            self._names.rows[target.id] = column
        return found

    def iterated(self, translated: Any) -> Any:
        is_held = not isinstance(translated, ast.Call) or ast.unparse(translated.func) == "records.entry"
        return code("mappings.iterated({})", translated) if self._unit.packs and is_held else translated

    def forget(self, target: ast.AST, result: Any) -> Any:
        for name in ast.walk(target):
            self._names.rows.pop(getattr(name, "id", ""), None)
        return result
