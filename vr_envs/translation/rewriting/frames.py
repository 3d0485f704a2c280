"""Rows of pandas's tables that never change.

To choose columns and to choose rows commute. So Python chooses the columns and makes them an array, once, and
compiled code indexes that.
"""

import ast
import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.translation.fields import Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting.effects import package_of
from vr_envs.translation.rewriting.names import Lookup, Names
from vr_envs.translation.rewriting.simplifying import code

_BY_PLACE, _BY_LABEL = ("iloc", "iat"), ("loc", "at")
_AS_ARRAYS = {"to_numpy": "{}", "values": "{}", "tolist": "list({})", "to_list": "list({})"}
_LIKE_NUMPYS = ("sum", "mean", "min", "max")  # But pandas skips NaN.


def _numbers(table: Any) -> Any:
    array = np.asarray(table)
    return np.array(array.tolist()) if array.dtype == object else array


def _without_nan(table: Any) -> Any:
    if np.isnan(array := _numbers(table)).any():
        raise ValueError
    return array


def _labels(table: Any) -> Any:
    if not table.index.is_unique:
        raise ValueError
    return _numbers(table.index)


class Frames:
    def __init__(
        self, names: Names, visit: Callable[[ast.AST], Any], value_of: Callable[[Path], Any]
    ) -> None:
        self._names, self._value_of = names, value_of
        self._visit = lambda node: visit(copy.deepcopy(node))

    def _table(self, node: ast.AST) -> Any:
        path = self._names.path_of(node) or self._names.constant(node)
        value = path and self._names.unit.values(path)[0]
        return value if package_of(value) == "pandas" and hasattr(value, "to_numpy") else None

    def _array(self, table: ast.expr, reader: Any = _numbers) -> Any:
        path = self._names.path_of(table) or self._names.constant(table)
        if path is None or not self._names.unit.holds_data(path := path.then("(", reader)):
            raise NotCompilable(
                f"{ast.unparse(table)} must hold numbers, with no label twice, and no NaN in a sum."
            )
        return self._value_of(path)

    def lookup(self, node: ast.AST) -> Lookup | None:
        """It gives None for what is no choice of rows that only the running code knows."""
        if isinstance(node, ast.Name):
            return self._names.lookups.get(node.id)
        if not isinstance(node, ast.Attribute | ast.Subscript) or self._names.path_of(node):
            return None
        if inner := self.lookup(node.value):
            table = self._table(inner.table)
            if getattr(node, "attr", "") in (*_AS_ARRAYS, *_LIKE_NUMPYS) or (
                table.ndim < 2 and hasattr(table, "iloc")
            ):
                return None
            if getattr(node, "attr", "") == "name" and self.is_a_row(inner) and table.ndim > 1:
                return inner._replace(table=code("{}.index", inner.table))
            (outer := copy.copy(node)).value = inner.table
            selects = table.ndim < 2 or isinstance(node, ast.Subscript) or node.attr in table.columns
            slices = isinstance(getattr(node, "slice", None), ast.Slice)
            return (
                inner._replace(table=outer)
                if selects and not slices and self._table(outer) is not None
                else None
            )
        if not isinstance(node, ast.Subscript):
            return None
        how, rows = getattr(node.value, "attr", ""), node.slice
        chosen: Any = node.value.value if how in (*_BY_PLACE, *_BY_LABEL) else node.value  # type: ignore[attr-defined]
        if (table := self._table(chosen)) is None or (chosen is node.value and table.ndim > 1):
            return None
        if isinstance(rows, ast.Tuple) and len(rows.elts) == 2:
            rows, columns = rows.elts
            chosen = code("{}.{}[:, {}]", chosen, "iloc" if how in _BY_PLACE else "loc", ast.unparse(columns))
            if self._table(chosen) is None:
                raise NotCompilable(
                    "Which columns it reads must be known beforehand: index .to_numpy() instead."
                )
        plain = chosen is node.value and hasattr(table, "iloc") and not isinstance(rows, ast.Slice)
        return Lookup(chosen, self._place(chosen, rows, how in _BY_LABEL or plain))

    def _place(self, table: ast.expr, rows: ast.expr, by_label: bool) -> Any:
        if not by_label:
            return self._visit(rows)
        labels = self._array(table, _labels)

        def found(label: Any) -> Any:
            return label and code("lib.place_of_label({}, {})", labels, self._visit(label))

        if not isinstance(rows, ast.Slice):
            return found(rows)
        upper = rows.upper and code("{} + 1", found(rows.upper))  # A slice of labels holds its last.
        return ast.Slice(found(rows.lower), upper, rows.step and self._visit(rows.step))

    def value(self, node: ast.AST) -> Any:
        """Its translation, if it reads a table."""
        member: Any = node.func if isinstance(node, ast.Call) and not (node.args or node.keywords) else node
        name = getattr(member, "attr", "")
        if name in (*_AS_ARRAYS, *_LIKE_NUMPYS) and (member is node) == (name == "values"):
            if not (found := self.lookup(member.value)):
                return None
            if name in _AS_ARRAYS:
                return code(_AS_ARRAYS[name], self.numbers(found))
            if self._dimensions(found) == 1:
                return code("{}.{}()", self.numbers(found, _without_nan), name)
        if not (found := self.lookup(node)):
            return None
        if self._dimensions(found):
            raise NotCompilable("It is several of a table's numbers: add .to_numpy(), or choose one column.")
        return code("lib.one_number({})", self.numbers(found))

    def _dimensions(self, found: Lookup) -> int:
        return int(self._table(found.table).ndim - (not isinstance(found.place, ast.Slice)))

    def numbers(self, found: Lookup, reader: Any = _numbers) -> Any:
        return ast.Subscript(self._array(found.table, reader), found.place)

    def is_a_row(self, found: Lookup) -> bool:
        """Whether a variable that holds it can hold its place instead."""
        table = self._table(found.table)
        return not isinstance(found.place, ast.Slice) and (table.ndim > 1 or hasattr(table, "hour"))
