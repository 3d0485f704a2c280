"""Rewrites the user's expressions: attributes become fields of `_s`."""

import abc
import ast
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from vr_envs.translation.fields import ABSENT, ENV, Field, Path, encoded
from vr_envs.translation.names import Names
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.simplifying import code, is_call_of
from vr_envs.translation.tables import Row, Tables

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda one, many: one in many,
    ast.NotIn: lambda one, many: one not in many,
}
TOLD = {"action_mask": "tell_mask", "control_variate": "tell_luck"}


class Expressions(ast.NodeTransformer, abc.ABC):
    """All but calls, which `Calls` adds."""

    def __init__(self, names: Names) -> None:
        self.names, self.unit = names, names.unit
        self.may_be_none: set[str] = set()
        self.tables = Tables(names, self.visit, self.value_of)

    def generic_visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.JoinedStr | ast.Set | ast.SetComp | ast.DictComp | ast.Lambda | ast.Yield):
            raise NotCompilable("Text, sets, dicts and lambdas cannot be made so: use numbers and arrays.")
        if isinstance(node, ast.Starred):
            raise NotCompilable("It cannot be unpacked with a star there: write each item out.")
        return super().generic_visit(node)

    @abc.abstractmethod
    def _call_own(self, function: Path, owner: Path | Row | None, node: ast.Call) -> Any: ...

    def field_in(self, node: ast.AST) -> Field | None:
        path = self.names.path_of(node)
        return (
            self.unit.field(path)
            if path and not self.names.getter_of(path) and self.unit.holds_data(path)
            else None
        )

    def changed(self, node: ast.AST) -> Field | None:
        """The field that a store to `node`, or to an item of it, would change."""
        while (field := self.field_in(node)) is None:
            if row := self.tables.row_of(node):
                if (field := self.tables.field(row)) is None:
                    raise NotCompilable(
                        f"{row.column} cannot change so, as it is no number or array. If its rows differ in "
                        "length, keep them in a numpy array, with a count for each."
                    )
                break
            if not isinstance(node, ast.Subscript):
                break
            node = node.value
        if field and field.path.root is not ENV:
            raise NotCompilable(f"It changes {field.path}, which is no attribute of the env: make it one.")
        if field:
            field.changes = True
        return field

    def _reference(self, node: Any) -> Any:
        if (row := self.tables.row_of(node)) and self.tables.are(row, dict):
            keys = list(next(iter(self.tables.entries(row)), ()))
            if any(set(keys) == set(known) for known in self.unit.keys):  # An observation.
                return self.visit(
                    ast.Dict(list(map(ast.Constant, keys)), [code("{}[{!r}]", node, key) for key in keys])
                )
        if path := self.names.path_of(node):
            getter = self.names.getter_of(path)
            return self._call_own(*getter, ast.Call(node, [], [])) if getter else self.value_of(path)
        if row:
            return self.tables.value(row)
        if isinstance(node, ast.Attribute):
            owner = self.tables.row_of(node.value)
            if owner and isinstance(member := self.tables.function_of(owner, node.attr), property):
                return self._call_own(Path(member.fget), owner, ast.Call(node, [], []))
            if node.attr == "value":  # A member of an Enum is its value already.
                return self.visit(node.value)
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return self.value_of(Path(node.value)) if isinstance(node.value, np.dtype | str | bytes) else node

    visit_Name = visit_Attribute = _reference

    def value_of(self, path: Path) -> Any:
        if path.root in (np, math) if inspect.ismodule(path.root) else False:
            return code(f"{path.root.__name__.replace('numpy', 'np')}.{path.steps[0][1]}")
        if self.unit.holds_data(path):
            field = self.unit.field(path)
            return code("lib.present(_s.{0}_none, _s.{0})" if field.optional else "_s.{0}", field.name)
        value = self.unit.fixed(path)
        if value is None or isinstance(value, str | bytes):
            return ast.Constant(encoded(value))
        if row := self.tables.whole(path):
            return self.tables.value(row)
        if isinstance(value, np.dtype) or value in (bool, int, float):
            return code(f"np.{np.dtype(value).name.replace('bool', 'bool_')}")
        if value is ABSENT:
            raise NotCompilable(f"{path} does not exist after reset().")
        raise NotCompilable(
            f"{path} is a {type(value).__name__}. Only numbers can be used so, and tuples, lists, deques and "
            "numpy arrays of them."
        )

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if self.names.path_of(node) or self.tables.row_of(node):
            return self._reference(node)
        if isinstance(node.slice, ast.Call) and is_call_of(node.slice, "tuple"):
            return code("{0}[lib.index_in({0}, {1})]", self.visit(node.value), self.visit(node.slice.args[0]))
        if isinstance(node.slice, ast.Constant) and isinstance(key := node.slice.value, str):
            if len(places := {keys.index(key) for keys in self.unit.keys if key in keys}) != 1:
                raise NotCompilable(
                    "Only attributes, observations and actions can be dicts: use a variable for each entry."
                )
            return code("{}[{}]", self.visit(node.value), places.pop())
        return self.generic_visit(node)

    def visit_Dict(self, node: ast.Dict) -> Any:
        """An observation or an action becomes a tuple. Of an `info`, only what planners read is kept."""
        given = {
            getattr(key, "value", None): value for key, value in zip(node.keys, node.values, strict=True)
        }
        if order := next((keys for keys in self.unit.keys if set(keys) == given.keys()), None):
            values = {key: self.visit(value) for key, value in given.items()}
            if "action_mask" in values:
                values["action_mask"] = code("serving.tell_mask(_s, {})", values["action_mask"])
            return ast.Tuple([values[key] for key in order])
        told = [
            code("serving.{}(_s, {})", TOLD[key], self.visit(given[key]))
            for key in given
            if key in self.unit.told
        ]
        return code("({}, 0)[1]", ast.Tuple(told)) if told else ast.Constant(0)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.MatMult):
            return code("lib.dot({}, {})", self.visit(node.left), self.visit(node.right))
        if any(isinstance(getattr(one, "value", None), str) for one in (node.left, node.right)):
            raise NotCompilable("Strings can be stored and compared, but not joined.")
        return self.generic_visit(node)

    def visit_ListComp(self, node: ast.ListComp | ast.GeneratorExp) -> Any:
        outer = dict(self.names.rows)
        loops = [
            ast.comprehension(
                one.target, self.tables.loop(one.target, one.iter), list(map(self.test, one.ifs)), 0
            )
            for one in node.generators
        ]
        found, self.names.rows = ast.ListComp(self.visit(node.elt), loops), outer
        return found

    visit_GeneratorExp = visit_ListComp

    def visit_List(self, node: ast.List) -> Any:
        if any(isinstance(item, ast.Starred) for item in node.elts):
            return code("list(lib.joined({}))", self.literal(node))
        return self.generic_visit(node)

    def literal(self, node: ast.AST) -> Any:
        """A list as it is written becomes a tuple, which may mix types, and takes no memory."""
        if not isinstance(node, ast.List | ast.Tuple):
            return self.visit(node.value if isinstance(node, ast.Starred) else node)
        return ast.Tuple([self.literal(item) for item in node.elts])

    def test(self, node: ast.AST) -> Any:
        """A condition. It is a constant if that can be told now."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            inner = self.test(node.operand)
            return ast.Constant(not inner.value) if isinstance(inner, ast.Constant) else code("not {}", inner)
        if isinstance(node, ast.BoolOp):
            parts, decisive = [], isinstance(node.op, ast.Or)
            for part in map(self.test, node.values):
                if not isinstance(part, ast.Constant) or bool(part.value) == decisive:
                    parts.append(part)
                    if isinstance(part, ast.Constant):
                        break
            return (
                ast.BoolOp(node.op, parts) if len(parts) > 1 else (parts or [ast.Constant(not decisive)])[0]
            )
        if self.names.is_fixed(path := self.names.path_of(node)) and path:
            return ast.Constant(bool(self.unit.fixed(path)))
        if (row := self.tables.row_of(node)) and self.tables.are(row, list | dict):
            return code("{} > 0", self.tables.length(row))
        found = self.visit(node)
        return found if isinstance(found, ast.Constant) else code("bool({})", found)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self.test(node) if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        if isinstance(test := self.test(node.test), ast.Constant):
            return self.visit(node.body if test.value else node.orelse)
        return ast.IfExp(test, self.visit(node.body), self.visit(node.orelse))

    def visit_Compare(self, node: ast.Compare) -> Any:
        kind, other = type(node.ops[0]), node.comparators[0]
        if len(node.ops) > 1 or kind not in _COMPARISONS:
            return self.generic_visit(node)
        left, right = self.names.path_of(node.left), self.names.path_of(other)
        if isinstance(other, ast.Tuple | ast.List) and self.names.is_fixed(left):
            paths = list(map(self.names.path_of, other.elts))
            if all(map(self.names.is_fixed, paths)):
                own, *listed = (self.unit.fixed(one) for one in (left, *paths) if one)
                return ast.Constant(
                    _COMPARISONS[kind](own, listed if isinstance(other, ast.List) else tuple(listed))
                )
        if not (self.names.is_fixed(right) and right):
            return self._compare_as_it_runs(node.left, kind, other)
        value = self.unit.fixed(right)
        if self.names.is_fixed(left) and left:
            if isinstance(value, dict) and kind in (ast.In, ast.NotIn):  # So that a new key is noticed.
                self.unit.fixed(right.then("(", list))
            return ast.Constant(_COMPARISONS[kind](self.unit.fixed(left), value))
        if isinstance(value, gymnasium.Space):
            return ast.Constant(kind is ast.In)
        if value is None and getattr(node.left, "id", "") not in self.may_be_none:
            field, equal = self.field_in(node.left), kind in (ast.Is, ast.Eq)
            return (
                code("_s.{}_none == {}", field.name, equal)
                if field and field.optional
                else ast.Constant(not equal)
            )
        if value is None:
            return self.generic_visit(node)
        return self._compare_as_it_runs(node.left, kind, other)

    def _compare_as_it_runs(self, left: ast.expr, kind: type, right: ast.expr) -> Any:
        own, row = self.tables.row_of(left), self.tables.row_of(right)
        within, negated = kind in (ast.In, ast.NotIn), kind in (ast.NotIn, ast.IsNot, ast.NotEq)
        if within and row and self.tables.are(row, dict):
            found = code("{} >= 0", self.tables.place_of(row, left))
        elif within and row and self.tables.are(row, str):
            found = code("{} in {}", self.visit(left), self.tables.sequence(row)[0])
        elif (
            kind in (ast.Is, ast.IsNot)
            and own
            and row
            and own.column.key == row.column.key
            and self.tables.form(row) == "object"
        ):
            found = code("{} == {}", own.place, row.place)
        elif is_call_of(left, "tuple") or is_call_of(right, "tuple"):
            found = code(
                "lib.is_among({}, {})" if within else "lib.equal({}, {})", self.visit(left), self.visit(right)
            )
        else:
            return code(
                "{} {} {}",
                self.visit(left),
                ("not " * negated + "in") if within else "!=" if negated else "==",
                self.visit(right),
            )
        return code("not {}", found) if negated else found
