"""Rewrites calls of Python's and numpy's functions, and of the methods of arrays and lists."""

import ast
import collections
import copy
import enum
import heapq
import inspect
import math
import operator
from typing import Any

import numpy as np

from vr_envs.translation.fields import ENV, Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting.constants import UNCOMPILED
from vr_envs.translation.rewriting.effects import CHANGING, GROWING, package_of
from vr_envs.translation.rewriting.expressions import Expressions
from vr_envs.translation.rewriting.names import LIBRARIES
from vr_envs.translation.rewriting.simplifying import code
from vr_envs.translation.runtime.standins import BY_ORIGINAL
from vr_envs.translation.unit import Fact

_MODULES = {"np": np, "np.linalg": np.linalg, "math": math, "heapq": heapq, "operator": operator}
_BUILTINS = (abs, bool, divmod, enumerate, len, list, max, min, pow, range, round, sorted, sum, zip)
_TAKING_SHAPES = ("zeros", "ones", "empty", "full", "stack", "vstack")
_TAKING_TEXT = ("searchsorted", "convolve", "correlate", "argsort", "sort")
_METHODS = {
    "popleft": "lists.pop({}, 0)",
    "pop": "lists.pop({}, {})",
    "remove": "lists.remove({}, {})",
    "clear": "lists.clear({})",
    "appendleft": "{}.insert(0, {})",
    "tolist": "list({})",
    "clip": "lib.clip({}, {}, {})",
    "count": "list({}).count({})",
    "index": "list({}).index({})",
    "add": "lib.add({}, {})",
    "discard": "lib.discard({}, {})",
}
_ROUNDING = {math.floor: "floor", math.ceil: "ceil", math.trunc: "as_int", int: "as_int", round: "nearest"}
_ARITHMETIC = {pow: ast.Pow, operator.add: ast.Add, operator.sub: ast.Sub, operator.mul: ast.Mult}


class LibraryCalls(Expressions):
    """
    Attributes:
        action_name: the parameter of `step` that is the action.
    """

    action_name = ""

    def _samples_of(self, node: ast.expr) -> list[Any]:
        """The samples of an attribute, or of the action as `step` gets it.

        There are none of anything else.
        """
        if path := self.names.path_of(node):
            return self.unit.values(path)
        return (
            [self.unit.samples.action]
            if getattr(node, "id", None) in {self.action_name} & self.given.keys()
            else []
        )

    def _length_of(self, node: ast.expr) -> int:
        """The length of an array that is always as long, or else 0."""
        shapes: set[Any] = {getattr(one, "shape", ()) for one in self._samples_of(node)}
        return shape[0] if len(shapes) == 1 and len(shape := shapes.pop()) == 1 else 0

    def _call_library(self, value: Any, node: ast.Call) -> Any:
        name, first = getattr(value, "__name__", ""), node.args[0] if node.args else None

        if any(isinstance(one, Path) for one in (*node.args, *(one.value for one in node.keywords))):
            raise NotCompilable("A partial of a library's function cannot be compiled: use a lambda.")
        if value in (np.array, np.asarray) and first and (rows := self.frames.lookup(first)):
            given = [
                self.frames.numbers(rows),
                *map(self.visit, (*node.args[1:], *(one.value for one in node.keywords))),
            ]
            return ast.Call(code("lib.array"), given, [])

        def argument(given: ast.expr) -> Any:
            return given if name in _TAKING_TEXT and isinstance(given, ast.Constant) else self.visit(given)

        keywords = [ast.keyword(one.arg, argument(one.value)) for one in node.keywords]
        if value is len and first and (path := self.names.path_of(first)) and self.names.is_fixed(path):
            method = getattr(type(self.unit.fixed(path)), "__len__", None)
            if inspect.isfunction(method) and package_of(method) not in (*LIBRARIES, *UNCOMPILED):
                return self._call_own(Path(method), path, ast.Call(node.func, [], []))
        if first and (row := self.tables.row_of(first)):
            if value is len:
                return self.tables.length(row)
            if value is dict:
                return self.visit(first)
            if value in (list, tuple) and self.tables.are(row, dict):
                return code("list({})", self.visit(code("{}.keys()", first)))
        if not keywords and (exact := self._as_python_would(value, node.args)):
            return exact
        if first and self.unit.packs and not keywords and value in (copy.copy, copy.deepcopy, dict):
            return self.records.copied(first, deep=value is copy.deepcopy)
        if value in (copy.copy, copy.deepcopy) and first:
            return code("{}.copy()", self.visit(first))
        if value is tuple and first and (length := self._length_of(first)):
            return ast.Tuple(
                [
                    code("lib.checked_item({}, {}, {})", self.visit(copy.deepcopy(first)), at, length)
                    for at in range(length)
                ]
            )
        if value is collections.deque and (keywords or node.args[1:]):
            if not (isinstance(self.statement, ast.Assign) and self.field_in(self.statement.targets[0])):
                raise NotCompilable("A deque with a maxlen must be an attribute.")
            longest = keywords[0].value if keywords else self.visit(node.args[1])
            return code("list({})[-{}:]", self.visit(first), longest) if first else ast.List([])
        if value in (collections.deque, tuple, set):
            self.unit.has_sets |= value is set
            return (
                code("lib.distinct({})" if value is set else "list({})", self.visit(first))
                if first
                else ast.List([])
            )
        if (
            value in (heapq.heappush, heapq.heappushpop, heapq.heapreplace)
            and first
            and (field := self.changed(first))
        ):
            return code(
                "heapq.{}({}, {}({}_item, {}))",
                name,
                self.visit(first),
                field.fit,
                field.name,
                self.visit(node.args[1]),
            )
        spread = value in (np.array, np.asarray) and any(
            isinstance(one, ast.Starred) for one in getattr(first, "elts", ())
        )
        if spread or (
            value in (np.concatenate, np.hstack, np.vstack)
            and isinstance(first, ast.List | ast.Tuple | ast.ListComp)
            and [one.arg for one in keywords] in ([], ["dtype"])
        ):
            spelled = f"lib.{'joined' if spread else name}"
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
                (f"{alias}.{name}" for alias, module in _MODULES.items() if vars(module).get(name) is value),
                "",
            )
        ):
            raise NotCompilable(
                f"{name or type(value).__name__} cannot be called there: "
                "use numpy, math, heapq, or a function of your own."
            )
        arguments = [self.literal(one) if spelled.startswith("lib.") else argument(one) for one in node.args]
        field = self.field_in(first) if first else None
        if value in (list, sorted, min, max, enumerate) and field and len(arguments) == 1:
            arguments[0] = self.tables.iterated(arguments[0])
        is_list = isinstance(first, ast.List | ast.ListComp) or (field and field.kind.form == "list")
        if spelled.startswith("np.") and is_list and name not in _TAKING_SHAPES:
            arguments[0] = code("lib.array({})", arguments[0])
        if spelled.startswith("math.") and not name.startswith(("is", "gcd", "frexp", "nextafter")):
            checked = "ops.math_of_one" if len(arguments) == 1 else "ops.math_of_two"
            return ast.Call(code(checked), [code(spelled), *arguments], keywords)
        return ast.Call(code(spelled), arguments, keywords)

    def _as_python_would(self, function: Any, arguments: list[ast.expr]) -> Any:
        """A call of one of the functions whose compiled forms differ for some values; else None."""
        if function is collections.Counter and len(arguments) == 1:
            self.unit.require(ENV, Fact.COUNTS)
            return code("mappings.counted(list({}))", self.visit(arguments[0]))
        if not callable(function) or not function.__hash__ or not 0 < len(arguments) < 3:
            return None
        if function in (any, all, next) and isinstance(arguments[0], ast.GeneratorExp):
            # All the items are found here, where Python stops at the first that decides.
            site = self.names.site_of(self.statement), ast.dump(arguments[0])
            if self.unit.knows(site, Fact.NEEDED):
                raise NotCompilable("Its items change something, so write it as a loop.")
            self.leave_out(site, self.effects_of(arguments[0]))
            if function is next:
                first = "_all[0] if len(_all) else _default" if arguments[1:] else "_all[0]"
                parts = [*map(self.visit, arguments), 0][:2]
                return code("(lambda _all, _default: {})({}, {})", first, *parts)
        if function in (any, all) and self.unit.packs and len(arguments) == 1:
            items = self.tables.iterated(self.visit(arguments[0]))
            return code(
                "lib.{}([{} for _item in {}])", BY_ORIGINAL[function], self.truth(code("_item")), items
            )
        if function in _ARITHMETIC and len(arguments) == 2:
            return self.arithmetic(
                self.visit(arguments[0]), _ARITHMETIC[function](), self.visit(arguments[1])
            )
        if function is sum:
            return code("ops.total(_m, {}, {})", *[*map(self.visit, arguments), 0][:2])
        if function is round and len(arguments) == 2:
            return code("ops.rounded({}, {})", *map(self.visit, arguments))
        if function in _ROUNDING and len(arguments) == 1:
            return code("ops.{}({})", _ROUNDING[function], self.visit(arguments[0]))
        if function is np.argsort and len(arguments) == 1:
            return code("ops.argsort(_m, {})", self.visit(arguments[0]))
        return None

    def _call_method(self, node: ast.Call) -> Any:
        """It translates a method of an array or a list."""
        if not isinstance(node.func, ast.Attribute):
            raise NotCompilable("Only a function that is known beforehand can be called.")
        name, receiver = node.func.attr, node.func.value
        kinds = {type(one) for one in self._samples_of(receiver) if one is not None}
        if (
            len(kinds) == 1
            and issubclass(kind := kinds.pop(), enum.Enum)
            and inspect.isfunction(own := getattr(kind, name, None))
        ):
            return self._call_own(Path(own), receiver, node)
        if (found := self.records.function_of(name)) and inspect.isfunction(found[1]) and name != "_replace":
            return self._call_own(Path(found[1]), self.records.instance(receiver, found[0]), node)
        if of_a_record := self.records.method(node):
            return of_a_record
        owner = self.visit(receiver)
        field = self.changed(node.func.value) if name in CHANGING else None
        if name == "update":
            raise NotCompilable("Assign or add each item by itself.")
        if name == "pop" and field and any(isinstance(one, set) for one in self._samples_of(node.func.value)):
            raise NotCompilable("Which item a set gives up is not defined: remove the one that you mean.")
        if name == "argsort" and not node.args and not node.keywords:
            return code("ops.argsort(_m, {})", owner)
        last: Any = copy.deepcopy(node.args[-1]) if node.args else None
        arguments = list(map(self.visit, node.args))
        if (
            field
            and field is self.field_in(node.func.value)
            and field.kind.form in ("list", "rows", "packed")
            and name in GROWING
        ):
            arguments[-1] = self.records.member(last) if field.is_packed else arguments[-1]
            arguments[-1] = code(
                "{}({}_{}, {})", field.fit, field.name, "type" if name == "extend" else "item", arguments[-1]
            )
            longest = getattr(self.unit.values(field.path)[0], "maxlen", None)
            if longest is not None:
                if name not in ("append", "appendleft"):
                    raise NotCompilable("A deque with a maxlen can grow only by append and appendleft.")
                return code(
                    "lists.push({}, {}, {}, {})",
                    owner,
                    arguments[0],
                    self.value_of(field.path.then(".", "maxlen")),
                    name == "appendleft",
                )
        if name in _METHODS and not node.keywords and _METHODS[name].count("{}") == 1 + len(arguments):
            return code(_METHODS[name], owner, *arguments)
        return ast.Call(
            ast.Attribute(owner, name),
            arguments,
            [ast.keyword(one.arg, self.visit(one.value)) for one in node.keywords],
        )
