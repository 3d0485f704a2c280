"""Rewrites the user's expressions: attributes become fields of `_s`, and calls go to their translations."""

import ast
import collections
import heapq
import inspect
import logging
import math
import operator
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import gymnasium
import numpy as np

from vr_envs.translation import draws
from vr_envs.translation.fields import ABSENT, ENV, Field, Path, is_data
from vr_envs.translation.names import LIBRARIES, Names, package_of
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.standins import BY_ORIGINAL

_MODULES = {"np": np, "np.linalg": np.linalg, "math": math, "heapq": heapq, "operator": operator}
_BUILTINS = (abs, bool, divmod, enumerate, len, list, max, min, pow, range, reversed, round, sorted, sum, zip)
_TAKING_SHAPES = ("zeros", "ones", "empty", "full", "stack", "vstack")
_GROWING = ("append", "appendleft", "insert", "remove", "extend")
_CHANGING = (*_GROWING, "pop", "popleft", "clear", "sort", "reverse", "fill")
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


class Expressions(ast.NodeTransformer):
    """`translate(function, bound, is_step)` gives the name of a function's translation."""

    def __init__(self, names: Names, translate: Callable[..., str]) -> None:
        self.names, self.unit, self._translate = names, names.unit, translate
        self.may_be_none: set[str] = set()

    def generic_visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.JoinedStr | ast.Set | ast.SetComp | ast.DictComp | ast.Lambda | ast.Yield):
            raise NotCompilable(
                "Strings, sets, dicts and lambdas cannot be made there: use numbers and arrays."
            )
        return super().generic_visit(node)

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

    def visit_Call(self, node: ast.Call, is_step: bool = False) -> Any:
        function = node.func
        if any(isinstance(one, ast.Starred) for one in node.args) or not all(
            one.arg for one in node.keywords
        ):
            raise NotCompilable("A call cannot unpack its arguments: write each one out.")
        if isinstance(function, ast.Attribute) and ast.unparse(function.value) == "super()":
            own, cell = (
                self.names.bound[self.names.definition.args.args[0].arg],
                self.names.path_of(ast.Name("__class__")),
            )
            inherited = getattr(super(cell.read(None), self.unit.values(own)[0]), function.attr)  # type: ignore[union-attr]
            return self._call_own(Path(inherited.__func__), own, node, is_step)
        if (path := self.names.path_of(function)) is None:
            return self._call_method(node)
        owner = Path(path.root, path.steps[:-1])
        holder, name = self.unit.values(owner)[0], path.steps[-1][1] if path.steps else ""
        if isinstance(holder, np.random.Generator):
            return self._draw(owner, name, node)
        value = self.unit.fixed(path)
        if isinstance(holder, gymnasium.Space) and name == "contains":
            return ast.Constant(True)
        if (
            value is print
            or isinstance(holder, logging.Logger)
            or getattr(value, "__module__", "") in ("gymnasium.logger", "_warnings", "logging")
        ):
            return ast.Constant(0)
        source = getattr(value, "__self__", value)
        if (
            "random" in (package_of(source), package_of(value))
            or isinstance(source, np.random.RandomState | gymnasium.Space)
            or value is np.random.default_rng
        ):
            raise NotCompilable(
                "Only a numpy Generator that the env holds can be compiled: draw from self.np_random."
            )
        if package_of(value) in LIBRARIES or not isinstance(value, FunctionType | MethodType):
            return self._call_library(value, node)
        if isinstance(value, MethodType):
            return self._call_own(
                Path(value.__func__),
                path.then(".", "__self__") if holder is not value.__self__ else owner,
                node,
                is_step,
            )
        return self._call_own(Path(value), None, node, is_step)

    def _draw(self, generator: Path, name: str, node: ast.Call) -> Any:
        if generator.root is not ENV or name not in draws.FUNCTIONS:
            raise NotCompilable(f"Draw from self.np_random, by one of: {', '.join(sorted(draws.FUNCTIONS))}.")

        def rewritten(argument: ast.AST) -> Any:
            found = self.visit(argument)
            return None if isinstance(found, ast.Constant) and found.value is None else found

        try:
            arguments = draws.arguments_for(
                name,
                list(map(rewritten, node.args)),
                {str(one.arg): rewritten(one.value) for one in node.keywords},
            )
        except TypeError as error:
            raise NotCompilable(f"{error}.") from None
        self.unit.places += 1
        return code(
            "draw_{}(_s.chance, {}" + ", {}" * len(arguments) + ")", name, self.unit.places, *arguments
        )

    def _call_own(self, function: Path, owner: Path | None, node: ast.Call, is_step: bool = False) -> Any:
        """An argument that is not data, such as a function, is fixed in a translation of its own."""
        plain, given = function.read(None), [owner] * (owner is not None) + list(node.args)
        try:
            call = inspect.signature(plain, follow_wrapped=False).bind(
                *given, **{str(one.arg): one.value for one in node.keywords}
            )
        except TypeError as error:
            raise NotCompilable(f"The call does not fit: {error}.") from None
        bound, passed, nones = {}, [], set()
        for name, parameter in call.signature.parameters.items():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                raise NotCompilable(f"{plain.__qualname__} takes *args or **kwargs: name each parameter.")
            argument = call.arguments.get(name, Path(parameter.default))
            path = argument if isinstance(argument, Path) else self.names.path_of(argument)
            if getattr(argument, "id", "") in self.may_be_none or (
                path and self.unit.values(path)[0] is None and self.names.is_fixed(path)
            ):
                nones.add(name)
            if path and self.names.is_fixed(path) and name not in nones:
                bound[name] = path
            else:
                passed.append(self.value_of(argument) if isinstance(argument, Path) else self.visit(argument))
        return ast.Call(
            ast.Name(self._translate(function, bound, is_step, frozenset(nones))),
            [ast.Name("_s"), *passed],
            [],
        )

    def _call_library(self, value: Any, node: ast.Call) -> Any:
        keywords = [ast.keyword(one.arg, self.visit(one.value)) for one in node.keywords]
        name, first = getattr(value, "__name__", ""), node.args[0] if node.args else None
        if value is collections.deque:
            return code("list({})", self.visit(first)) if first else ast.List([])
        if (
            value in (heapq.heappush, heapq.heappushpop, heapq.heapreplace)
            and first
            and (field := self.changed(first))
        ):
            return code(
                "heapq.{}({}, lib.fit({}_item, {}))",
                name,
                self.visit(first),
                field.name,
                self.visit(node.args[1]),
            )
        spread = value in (np.array, np.asarray) and any(
            isinstance(one, ast.Starred) for one in getattr(first, "elts", ())
        )
        if spread or (
            value in (np.concatenate, np.hstack)
            and isinstance(first, ast.List | ast.Tuple)
            and [one.arg for one in keywords] in ([], ["dtype"])
        ):
            spelled = "lib.joined"
        elif (
            callable(value)
            and value.__hash__
            and value in BY_ORIGINAL
            and (value is not np.where or len(node.args) == 3)
        ):
            spelled = f"lib.{BY_ORIGINAL[value]}"
        elif any(value is one for one in _BUILTINS):
            spelled = name
        elif not (
            spelled := next(
                (
                    f"{alias}.{name}"
                    for alias, module in _MODULES.items()
                    if getattr(module, name, None) is value
                ),
                "",
            )
        ):
            raise NotCompilable(
                f"{name or type(value).__name__} cannot be called there: "
                "use numpy, math, heapq, or a function of your own."
            )
        arguments = [
            self.literal(one) if spelled.startswith("lib.") else self.visit(one) for one in node.args
        ]
        field = self.field_in(first) if first else None
        is_list = isinstance(first, ast.List | ast.ListComp) or (field and field.kind.form == "list")
        if spelled.startswith("np.") and is_list and name not in _TAKING_SHAPES:
            arguments[0] = code("lib.array({})", arguments[0])
        return ast.Call(code(spelled), arguments, keywords)

    def _call_method(self, node: ast.Call) -> Any:
        """Of an array or a list."""
        if not isinstance(node.func, ast.Attribute):
            raise NotCompilable("Only a function that is known beforehand can be called.")
        name, owner = node.func.attr, self.visit(node.func.value)
        field = self.changed(node.func.value) if name in _CHANGING else None
        arguments = list(map(self.visit, node.args))
        if (
            field
            and field is self.field_in(node.func.value)
            and field.kind.form in ("list", "rows")
            and name in _GROWING
        ):
            arguments[-1] = code(
                "lib.fit({}_{}, {})", field.name, "type" if name == "extend" else "item", arguments[-1]
            )
            longest = getattr(self.unit.values(field.path)[0], "maxlen", None)
            if longest is not None:
                if name not in ("append", "appendleft"):
                    raise NotCompilable("A deque with a maxlen can grow only by append and appendleft.")
                return code(
                    "lib.push({}, {}, {}, {})",
                    owner,
                    arguments[0],
                    self.value_of(field.path.then(".", "maxlen")),
                    name == "appendleft",
                )
        other = {
            "popleft": "{}.pop(0)",
            "appendleft": "{}.insert(0, {})",
            "tolist": "list({})",
            "clip": "lib.clip({}, {}, {})",
        }
        if name in other and not node.keywords:
            return code(other[name], owner, *arguments)
        return ast.Call(
            ast.Attribute(owner, name),
            arguments,
            [ast.keyword(one.arg, self.visit(one.value)) for one in node.keywords],
        )
