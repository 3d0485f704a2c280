"""Rewrites the user's calls: it finds what is called, and translates their own functions."""

import ast
import copy
import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any, cast

import gymnasium
import numpy as np

from vr_envs.translation.fields import ABSENT, Path, encoded
from vr_envs.translation.guards import ClassMember, outcome_of
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting.constants import UNCOMPILED
from vr_envs.translation.rewriting.drawing import Draws
from vr_envs.translation.rewriting.effects import Analysis, package_of
from vr_envs.translation.rewriting.library import LibraryCalls
from vr_envs.translation.rewriting.names import LIBRARIES, Names
from vr_envs.translation.rewriting.records import members_of
from vr_envs.translation.rewriting.simplifying import Translated, code, is_call_of
from vr_envs.translation.rewriting.tables import Row
from vr_envs.translation.runtime.equivalents import equivalent_of, one_hot_places
from vr_envs.translation.runtime.standins import REDUCTIONS
from vr_envs.translation.unit import Blocked, Caller, Fact
from vr_envs.translation.wrappers import stepping_path

_SIMPLIFIED = ("_place_of_min", "_place_of_max", "_sorted_by")


def _values_of(kind: Any) -> Any:
    return list(kind)


def _flat_dtype(space: Any) -> Any:
    return gymnasium.spaces.flatten_space(space).dtype


def _count_of(column: list[Any]) -> str:
    """A number would be data, which may change."""
    return str(len(column))


def _keys_in(table: Any) -> list[Any]:
    return list(table if isinstance(table, dict) else range(len(table)))


def _listed(arguments: tuple[Any, ...]) -> Any:
    """A path stops at a tuple of numbers."""
    return SimpleNamespace(**{f"at{at}": one for at, one in enumerate(arguments)})


def _shape_of_partial(function: Any) -> str:
    return repr((len(function.args), list(function.keywords)))


def _spell_dtypes(call: ast.Call) -> None:
    """It rewrites the dtypes that are given as strings."""
    given = [one.value for one in call.keywords if one.arg == "dtype"]
    for one in given + call.args * (getattr(call.func, "attr", "") == "astype"):
        if isinstance(one, ast.Constant) and isinstance(one.value, str):
            one.value = np.dtype(one.value)  # type: ignore[assignment]


class Calls(LibraryCalls):
    """`translate(function, bound, is_step, rows, numbers)` gives the name of a function's translation."""

    def __init__(self, names: Names, analysis: Callable[[], Analysis], translate: Callable[..., str]) -> None:
        super().__init__(names, analysis)
        self._translate, self._draws = translate, Draws(self, self._call_own)

    def visit_Call(self, node: ast.Call, is_step: bool = False) -> Any:
        function = node.func
        if constant := self.names.path_of(node):
            if is_call_of(node, "getattr"):
                return self.visit(
                    ast.Attribute(node.args[0], self.names.text_of(node.args[1]) or "", ast.Load())
                )
            found, field = self.value_of(constant), self.field_in(node)
            return code("{}.copy()", found) if field and field.kind.form not in ("number", "tuple") else found
        if found := self.frames.value(node):
            return found
        _spell_dtypes(node)
        if along := self._along_an_axis(node):
            return along
        if not all(one.arg for one in node.keywords):
            raise NotCompilable("A call cannot unpack a dict: write each argument out.")
        if is_call_of(node, *_SIMPLIFIED):
            return ast.Call(code(f"lib.{ast.unparse(function)[1:]}"), list(map(self.visit, node.args)), [])
        if is_call_of(node, "_with_items"):
            use, items = node.args
            return code("(lambda _items: {})(list({}))", self.visit(use.body), self.visit(items))  # type: ignore[attr-defined]
        if is_call_of(node, *self.names.inner) and not node.keywords:
            return ast.Call(function, list(map(self.visit, node.args)), [])
        if isinstance(function, ast.Subscript) and not self.names.path_of(function):
            return self._call_one_of(function, node)
        if isinstance(function, ast.Attribute) and (row := self.tables.row_of(function.value)):
            if self.tables.form(row) == "object":
                return self._call_on_row(row, function, node)
            return self._call_method(node)
        if isinstance(function, ast.Attribute) and ast.unparse(function.value) == "super()":
            if self.names.definition.args.args[0].arg not in self.names.bound:
                raise NotCompilable("An object in a list cannot use super(): name the class.")
            own = self.names.bound[self.names.definition.args.args[0].arg]
            cell = self.names.path_of(ast.Name("__class__"))
            inherited = self.unit.fixed(own.then("(", ClassMember(function.attr, cell.read(None))))  # type: ignore[union-attr]
            if not isinstance(inherited, FunctionType):
                raise NotCompilable("Only a plain method can be called through super().")
            return self._call_own(Path(inherited), own, node, is_step)
        if (path := self.names.path_of(function)) is None:
            return self._call_method(node)
        return self._call_path(path, node, is_step)

    def _call_one_of(self, function: ast.Subscript, node: ast.Call) -> Any:
        """A function that is chosen from a list or a dict becomes a branch for each."""
        table = self.names.path_of(function.value)
        if table is None or not isinstance(self.unit.values(table)[0], dict | list | tuple):
            raise NotCompilable("Only a function that is known beforehand can be called.")
        keys = self.unit.values(table.then("(", _keys_in))
        self.unit.fixed(table.then("(", _keys_in).then("(", repr))
        return self._call_by_key(
            {key: table.then("[", key) for key in keys[0]}, self.visit(function.slice), node
        )

    def _call_by_key(self, functions: dict[Any, Path], key: Any, node: ast.Call) -> Any:
        """The `key` is translated already."""
        calls = {
            own: self._branch(self._call_path(path, copy.deepcopy(node))) for own, path in functions.items()
        }
        found = calls.popitem()[1]
        for own, call in reversed(calls.items()):
            found = code("{} if _key == {!r} else {}", call, encoded(own), found)
        return code("(lambda _key: {})(lib.one_of({!r}, {}))", found, encoded(tuple(functions)), key)

    def _call_path(self, path: Path, node: ast.Call, is_step: bool = False) -> Any:
        name = path.steps[-1][1] if path.steps else ""
        if name == "step":
            path = stepping_path(self.unit, path.owner).then(".", name)
        holder, owner = self.unit.values(path.owner)[0], path.owner
        if name == "_replace" and isinstance(node.func, ast.Attribute):
            return self.records.replaced(node.func.value, node.keywords)
        if drawn := self._draws.call(path, node):
            return drawn
        value = self.unit.fixed(path)
        if isinstance(holder, gymnasium.Space) and name == "contains" and package_of(value) == "gymnasium":
            return self.contains(owner, *node.args, *(one.value for one in node.keywords))
        if isinstance(value, enum.EnumType) and len(node.args) == 1:
            if issubclass(value, enum.Flag):
                return self.visit(node.args[0])
            return code(
                "lib.one_of({}, {})", self.value_of(path.then("(", _values_of)), self.visit(node.args[0])
            )
        if equivalent := equivalent_of(value):
            caller = Caller(self.names.line_of(self.statement), self.names.site_of(self.statement), 0)
            return self._call_own(Path(equivalent), None, node, caller=caller)
        if (
            value is gymnasium.spaces.flatten
            and len(node.args) == 2
            and (space := self.names.path_of(node.args[0]))
        ):
            places, dtype = (self.value_of(space.then("(", one)) for one in (one_hot_places, _flat_dtype))
            return code("lib.one_hot({}, {}, {})", places, self.visit(node.args[1]), dtype)
        if value is isinstance:
            return self._is_instance(*node.args)
        if members_of(value) is not None:
            return self.records.constructed(value, node)
        if isinstance(value, type) and self.records.object_type(value):
            return self._construct(value, node)
        if value is dataclasses.replace and len(node.args) == 1:
            return self.records.replaced(node.args[0], node.keywords)
        if isinstance(value, functools.partial):
            named = [
                ast.keyword(key, cast(Any, path.then(".", "keywords").then("[", key)))
                for key in value.keywords
            ]
            given: Any = [
                path.then(".", "args").then("(", _listed).then(".", f"at{at}")
                for at in range(len(value.args))
            ]
            self.unit.fixed(path.then("(", _shape_of_partial))
            keywords = list({one.arg: one for one in (*named, *node.keywords)}.values())
            return self._call_path(
                path.then(".", "func"), ast.Call(node.func, [*given, *node.args], keywords)
            )
        if inspect.isfunction(inspect.getattr_static(type(value), "__call__", None)) and package_of(
            value
        ) not in (
            "numba",
            *UNCOMPILED,
        ):
            return self._call_path(path.then(".", "__call__"), node, is_step)
        for inner in ("py_func", "__wrapped__") if not isinstance(value, FunctionType | MethodType) else ():
            if package_of(type(value)) in ("numba", "functools") and hasattr(
                value, inner
            ):  # It only saves time.
                return self._call_path(path.then(".", inner), node)
        source = getattr(value, "__self__", value)
        if (
            "random" in (package_of(source), package_of(value))
            or isinstance(source, gymnasium.Space)
            or value is np.random.default_rng
        ):
            raise NotCompilable("This way of drawing cannot be compiled: draw from self.np_random.")
        if (package := package_of(source)) in (*UNCOMPILED, "torch", "jax", "polars"):
            raise NotCompilable(
                f"{package} cannot be compiled, and this call's arguments may change: use numpy "
                "and math, or work it out beforehand into an array."
            )
        if (
            package_of(value) in (*LIBRARIES, "logging")
            or value is gymnasium.logger.warn
            or not isinstance(value, FunctionType | MethodType)
        ):
            return self._call_library(value, node)
        if isinstance(value, MethodType):
            return self._call_own(
                Path(value.__func__),
                self.unit.canonical(path.then(".", "__self__")) if holder is not value.__self__ else owner,
                node,
                is_step,
            )
        return self._call_own(path if value.__closure__ else Path(value), None, node, is_step)

    def _construct(self, kind: Any, node: ast.Call) -> Any:
        """An object whose class has code of its own to fill it."""
        made, filler = Translated(code("_made")), kind.__init__
        if dataclasses.is_dataclass(kind) and filler.__code__.co_filename.startswith("<"):
            first = self.records.constructed(kind, node)
            filling = self._call_own(Path(kind.__post_init__), made, ast.Call(node.func, [], []))  # type: ignore[union-attr]
        else:
            first, filling = self.records.made(kind, {}), self._call_own(Path(filler), made, node)
        return code("(lambda _made: ({}, _made)[1])({})", filling, first)

    def _call_on_row(self, row: Row, function: ast.Attribute, node: ast.Call) -> Any:
        name, tables = function.attr, self.tables
        if all(package_of(one) in UNCOMPILED for one in tables.entries(row)):
            places = range(int(self.unit.fixed(row.column.then("(", _count_of))))
            functions = {at: row.column.then("[", at).then(".", name) for at in places}
            return self._call_by_key(functions, row.place, node)
        if isinstance(method := tables.function_of(row, name), FunctionType):
            is_static = isinstance(inspect.getattr_static(tables.entries(row)[0], name), staticmethod)
            return self._call_own(
                Path(method), None if is_static else self.names.path_of(function.value) or row, node
            )
        if name == "copy":
            return self.visit(function.value)
        if name == "get" and node.args:
            item = ast.Subscript(function.value, node.args[0])
            if path := self.names.path_of(item):
                absent = not self.unit.holds_data(path) and self.unit.fixed(path) is ABSENT
                return self.visit([*node.args, ast.Constant(None)][1] if absent else item)
            if len(node.args) == 1:
                return self.visit(item)
            found = tables.value(tables.within(row, ast.Name("_at")))
            place = tables.place_of(row, node.args[0])
            return code("(lambda _at: {} if _at >= 0 else {})({})", found, self.visit(node.args[1]), place)
        if name in ("keys", "values") and (items := tables.sequence(row, name == "keys"))[1] is None:
            return items[0]
        raise NotCompilable(
            f"{name} cannot be called on {row.column}, which can only be indexed and looped over. "
            "To change its length, let it be a list of numbers or of tuples of numbers."
        )

    def _is_instance(self, subject: ast.expr, kinds: ast.expr) -> Any:
        def listed(node: ast.expr) -> list[Any]:
            parts = [node.left, node.right] if isinstance(node, ast.BinOp) else getattr(node, "elts", None)
            return [one for part in parts for one in listed(part)] if parts else [self.names.path_of(node)]

        path, samples = self.names.path_of(subject), self._samples_of(subject)
        if not samples or not all(classes := listed(kinds)):
            raise NotCompilable("Each variable has one type when it is compiled: leave the test out.")
        test = outcome_of(lambda own, *kinds: isinstance(own, kinds), (path or Path(samples[0]), *classes))
        if not isinstance(found := self.unit.fixed(test), bool):
            raise NotCompilable("isinstance cannot be told beforehand here: leave the test out.")
        field = self.field_in(subject)
        return (
            code("({}, {})[1]", self.visit(subject), found)
            if field and field.optional
            else ast.Constant(found)
        )

    def _along_an_axis(self, node: ast.Call) -> Any:
        """numba takes `axis=` only in sums."""
        function, axes = node.func, [one.value for one in node.keywords if one.arg == "axis"]
        if not (
            isinstance(function, ast.Attribute)
            and function.attr in REDUCTIONS
            and len(node.keywords) == len(axes) == 1
        ):
            return None
        owner = self.names.path_of(function.value)
        arrays = node.args if owner and self.unit.values(owner)[0] is np else [function.value, *node.args]
        if len(arrays) != 1 or self.names.is_fixed(self.names.path_of(arrays[0])):
            return None
        return code("lib.{}_along({}, {})", function.attr, self.visit(arrays[0]), self.visit(axes[0]))

    def _call_own(
        self, function: Path, owner: Any, node: ast.Call, is_step: bool = False, caller: Caller | None = None
    ) -> Any:
        """An argument that is not data, such as a function, is fixed in a translation of its own.

        The `owner`, if any, is the first argument. That may be syntax, a `Path`, a `Row` or `Translated`.
        """
        plain, given = self.unit.values(function)[0], [owner] * (owner is not None) + list(node.args)
        if not isinstance(plain, FunctionType):
            raise NotCompilable(
                "It calls code that is not Python: use numpy, math, or a function of your own."
            )
        if given and isinstance(last := given[-1], ast.Starred) and not plain.__defaults__:
            count = plain.__code__.co_argcount - len(given) + 1 - len(node.keywords)
            given[-1:] = [code("{}[{}]", last.value, at) for at in range(count)]
        try:
            call = inspect.signature(plain, follow_wrapped=False).bind(
                *given, **{str(one.arg): one.value for one in node.keywords}
            )
        except TypeError as error:
            raise NotCompilable(f"The call does not fit: {error}.") from None
        bound, passed, rows, numbers = {}, [], {}, set()
        assigned = Names(self.unit, function, {}).stores
        for name, parameter in call.signature.parameters.items():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                raise NotCompilable(f"{plain.__qualname__} takes *args or **kwargs: name each parameter.")
            argument = call.arguments.get(name, Path(parameter.default))
            if isinstance(argument, Translated):
                passed.append(argument.value)
                continue
            path = argument if isinstance(argument, Path) else self.names.path_of(argument)
            if isinstance(argument, ast.List | ast.Tuple) and not assigned[name]:
                path = self.names.written_container(argument, of_text=True)
            if (
                path
                and argument is not owner
                and not isinstance(argument, Path)
                and self._is_replaced_in(node, path)
            ):
                passed.append(self.visit(argument))  # The function gets the record as it stands now.
                continue
            row = None if path else argument if isinstance(argument, Row) else self.tables.row_of(argument)
            if row and self.tables.form(row) == "object":
                rows[name] = row.column
                passed.append(row.place)
                continue
            is_value = bool(path) and isinstance(self.unit.values(path)[0], str | None)  # type: ignore[arg-type]
            if path and self.names.is_fixed(path) and not (is_value and assigned[name]):
                bound[name] = path
            else:
                numbers |= (
                    {name} if not isinstance(argument, Path) and self.is_never_none(argument) else set()
                )
                passed.append(self.value_of(argument) if isinstance(argument, Path) else self.visit(argument))
        outer, self.unit.caller = (
            self.unit.caller,
            caller or (self.unit.caller if self.names.is_dialect else None),
        )
        name, self.unit.caller = self._translate(function, bound, is_step, rows, frozenset(numbers)), outer
        if name in self.unit.blocked:
            raise Blocked(ast.unparse(ast.Call(ast.Name(name), [ast.Name("_s"), *passed], [])))
        if name in self.unit.under_way:
            return code(
                "ops.shallower(_m, {})", ast.Call(ast.Name(name), [code("ops.deeper(_m, _s)"), *passed], [])
            )
        return ast.Call(ast.Name(name), [ast.Name("_s"), *passed], [])

    def _is_replaced_in(self, node: ast.Call, path: Path) -> bool:
        return bool(
            self.unit.knows(path.key, Fact.REPLACED) and path.steps[-1][1] in self.effects_of(node).attributes
        )
