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

from vr_envs.translation.fields import ABSENT, ENV, Field, Path, is_data
from vr_envs.translation.names import Names
from vr_envs.translation.refusal import NotCompilable

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda one, many: one in many,
    ast.NotIn: lambda one, many: one not in many,
}
TOLD = {"action_mask": "tell_mask", "control_variate": "tell_luck"}


def code(template: str, *parts: Any) -> Any:
    texts = [f"({ast.unparse(part)})" if isinstance(part, ast.AST) else part for part in parts]
    return ast.parse(template.format(*texts), mode="eval").body


def _keys(table: dict[Any, Any]) -> Any:
    return np.array(list(table))


def _values(table: dict[Any, Any]) -> Any:
    return list(table.values())


class Expressions(ast.NodeTransformer, abc.ABC):
    """All but calls, which `Calls` adds."""

    def __init__(self, names: Names) -> None:
        self.names, self.unit = names, names.unit
        self.may_be_none: set[str] = set()

    def generic_visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.JoinedStr | ast.Set | ast.SetComp | ast.DictComp | ast.Lambda | ast.Yield):
            raise NotCompilable(
                "Strings, sets, dicts and lambdas cannot be made there: use numbers and arrays."
            )
        return super().generic_visit(node)

    @abc.abstractmethod
    def _call_own(self, function: Path, owner: Path | None, node: ast.Call) -> Any: ...

    def field_in(self, node: ast.AST) -> Field | None:
        path = self.names.path_of(node)
        return (
            self.unit.field(path)
            if path and not self.names.getter_of(path) and self.unit.holds_data(path)
            else None
        )

    def changed(self, node: ast.AST) -> Field | None:
        """The field that a store to `node`, or to an item of it, would change."""
        while (field := self.field_in(node)) is None and isinstance(node, ast.Subscript):
            node = node.value
        if field and field.path.root is not ENV:
            raise NotCompilable(f"It changes {field.path}, which is no attribute of the env: make it one.")
        if field:
            field.changes = True
        return field

    def _reference(self, node: Any) -> Any:
        if (path := self.names.path_of(node)) is None:
            return self.generic_visit(node)
        if getter := self.names.getter_of(path):
            return self._call_own(*getter, ast.Call(node, [], []))
        return self.value_of(path)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return self.value_of(Path(node.value)) if isinstance(node.value, np.dtype) else node

    visit_Name = visit_Attribute = _reference

    def value_of(self, path: Path) -> Any:
        if path.root in (np, math) if inspect.ismodule(path.root) else False:
            return code(f"{path.root.__name__.replace('numpy', 'np')}.{path.steps[0][1]}")
        if self.unit.holds_data(path):
            field = self.unit.field(path)
            return code("lib.present(_s.{0}_none, _s.{0})" if field.optional else "_s.{0}", field.name)
        value = self.unit.fixed(path)
        if value is None or isinstance(value, str):
            return ast.Constant(value)
        if isinstance(value, np.dtype) or value in (bool, int, float):
            return code(f"np.{np.dtype(value).name.replace('bool', 'bool_')}")
        if value is ABSENT:
            raise NotCompilable(f"{path} does not exist after reset().")
        raise NotCompilable(
            f"{path} is a {type(value).__name__}. Only numbers can be used so, and tuples, lists, deques and "
            "numpy arrays of them."
        )

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if self.names.path_of(node) is not None:
            return self._reference(node)
        if self.names.is_fixed(owner := self.names.path_of(node.value)) and owner:
            table = self.unit.fixed(owner)
            if (
                isinstance(table, dict)
                and is_data(_values(table))
                and _keys(table).dtype.kind in "iub"
                and _keys(table).ndim == 1
            ):
                keys, values = (self.value_of(owner.then("(", one)) for one in (_keys, _values))
                return code("{}[lib.place_in({}, {})]", values, keys, self.visit(node.slice))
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
        return self.generic_visit(node)

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        return self.generic_visit(ast.ListComp(node.elt, node.generators))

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
        if isinstance(other, ast.Tuple | ast.List | ast.Set) and self.names.is_fixed(left):
            right = Path(ast.literal_eval(other))
        elif not (self.names.is_fixed(right) and right):
            return self.generic_visit(node)
        assert right is not None
        value = self.unit.fixed(right)
        if self.names.is_fixed(left) and left:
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
        if isinstance(value, dict) and kind in (ast.In, ast.NotIn):
            node = ast.Compare(self.visit(node.left), node.ops, [self.value_of(right.then("(", _keys))])
            return node
        return self.generic_visit(node)
