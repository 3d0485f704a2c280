"""What a name, an attribute or a constant subscript stands for in the user's function."""

import ast
import builtins
import collections
from collections.abc import Hashable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from vr_envs.translation.fields import ABSENT, Path
from vr_envs.translation.guards import ClassMember, holds_no_numbers, outcome_of
from vr_envs.translation.refusal import Line
from vr_envs.translation.rewriting.constants import UNCOMPILED, folded
from vr_envs.translation.rewriting.effects import package_of
from vr_envs.translation.rewriting.simplifying import is_call_of, simplified
from vr_envs.translation.rewriting.sources import parse
from vr_envs.translation.runtime import dialects, equivalents
from vr_envs.translation.unit import Fact, Unit

LIBRARIES = ("numpy", "math", "heapq", "_heapq", "builtins", "collections", "operator", "copy")
_OURS = (dialects.__name__, equivalents.__name__)  # Their lines count as the user's that calls them.


class Lookup(NamedTuple):
    """Some rows of a table of pandas's: that table as it is written, and their translated place."""

    table: ast.expr
    place: Any


def _as_tuple(*items: Any) -> tuple[Any, ...]:
    return items


class Names:
    """
    Attributes:
        bound: the local names that stand for a `Path`: `self`, and any other that is not data.
        rows: the local names that stand for an object in a container. Each holds a place in that column.
        lookups: the local names that stand for a row of one of pandas's tables. Each holds its place.
        keys: the keys of the dicts in some local names.
        shared: the local names whose values another name, or a container, may hold too.
        specialised: whether the statement at hand is `Fact.SPECIALISED`.
        inner: the names of the functions that are defined within this one.
    """

    def __init__(self, unit: Unit, function: Path, bound: dict[str, Path]) -> None:
        self.unit, self.bound, self._path = unit, bound, function
        self.function: FunctionType = unit.fixed(function)
        self.definition = simplified(parse(self.function))
        self.rows, self.lookups, self.keys = dict[str, Path](), dict[str, Lookup](), dict[str, list[Any]]()
        self.is_dialect, self.specialised = self.function.__module__ in _OURS, False
        nodes = list(ast.walk(self.definition))
        self.stores = collections.Counter(
            node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        )
        self.inner = {node.name for node in nodes[1:] if isinstance(node, ast.FunctionDef)}
        self.parameters = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.locals = {*self.stores, *self.inner, *self.parameters}
        plain = [node for node in nodes if isinstance(node, ast.Assign)]
        held = [
            (node.value, *node.targets)
            for node in plain
            if isinstance(node.value, ast.Name) or node.targets[1:]
        ]
        self.shared = {one.id for names in held for one in names if isinstance(one, ast.Name)}

    def line_of(self, node: Any) -> Line:
        if self.is_dialect and self.unit.caller:
            return self.unit.caller.line
        return Line(self.function.__code__.co_filename, node.lineno)

    def site_of(self, node: Any) -> Any:
        """What tells a statement or an expression from all others, in every attempt at a translation."""
        if self.is_dialect and self.unit.caller:
            return self.unit.caller.site
        return self.function.__code__, node.lineno, node.col_offset, type(node), getattr(node, "turn", ())

    def constant(self, node: ast.AST) -> Path | None:
        """The path to an expression's value, if that stays the same throughout an episode."""

        def operand(part: ast.AST) -> Path | None:
            return path if (path := self.path_of(part)) and not self.getter_of(path) else None

        if isinstance(node, ast.Constant):
            return Path(node.value)
        if path := not isinstance(node, ast.Call) and operand(node):
            return path if self.unit.is_steady(path) else None
        return folded(node, self.unit, operand)

    def text_of(self, node: ast.AST) -> str | None:
        """Its value, if that is always the same string."""
        path = self.path_of(node)
        return value if path and self.is_fixed(path) and type(value := self.unit.fixed(path)) is str else None

    def path_of(self, node: ast.AST) -> Path | None:
        """It gives None for what only the running code knows. A path stops at data."""
        if isinstance(node, ast.Name):
            return self._named(node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes | None):
            return Path(node.value)
        if isinstance(node, ast.Call):
            return self._called(node)
        if isinstance(node, ast.Tuple | ast.List | ast.Dict) and isinstance(
            getattr(node, "ctx", ast.Load()), ast.Load
        ):
            return self.written_container(node, self.specialised)
        if not isinstance(node, ast.Attribute | ast.Subscript):
            return None
        if (owner := self.path_of(node.value)) is None or self.unit.holds_data(owner):
            return None
        value = self.unit.values(owner)[0]
        if isinstance(node, ast.Attribute):
            if isinstance(value, ModuleType):
                return Path(value).then(".", node.attr)
            return self.unit.canonical(owner.then(".", node.attr))
        if self.unit.knows(owner.key, Fact.IN_COLUMNS) and not holds_no_numbers(value):
            return None
        key = self.path_of(node.slice)
        if (
            key is not None
            and not self.unit.holds_data(key)
            and isinstance(self.unit.values(key)[0], Hashable)
        ):
            return owner.then("[", self.unit.fixed(key))
        if isinstance(node.slice, ast.Constant):
            return owner.then("[", node.slice.value)
        return self._worked_out(node) if package_of(value) == "pandas" else None

    def _worked_out(self, node: ast.Subscript) -> Path | None:
        """An item of a table of pandas's. An indexer is made anew each time, so the operand is its table."""
        indexer = node.value if getattr(node.value, "attr", "") in ("loc", "iloc", "at", "iat") else None

        def operand(part: ast.AST) -> Path | None:
            path = None if part is indexer else self.path_of(part)
            return path if path and not self.getter_of(path) else None

        return folded(node, self.unit, operand)

    def _called(self, node: ast.Call) -> Path | None:
        if is_call_of(node, "getattr") and len(node.args) == 2 and (name := self.text_of(node.args[1])):
            return self.path_of(ast.Attribute(node.args[0], name, ast.Load()))
        callee = self.path_of(node.func)
        function = callee and self.unit.values(callee)[0]
        always = package_of(getattr(function, "__self__", function)) in UNCOMPILED
        return self.constant(node) if always or self.specialised else None

    def written_container(self, node: ast.Tuple | ast.List | ast.Dict, of_text: bool) -> Path | None:
        """The path to one whose items are functions, or if `of_text` strings."""
        items, keys = (node.values, node.keys) if isinstance(node, ast.Dict) else (node.elts, None)
        paths = [self.path_of(one) for one in items]
        if (
            not paths
            or not all(map(self.is_fixed, paths))
            or not all(isinstance(key, ast.Constant) for key in keys or ())
        ):
            return None
        values = [self.unit.values(path)[0] for path in paths]  # type: ignore[arg-type]
        if not all(
            (callable(one) and not isinstance(one, type)) or (of_text and type(one) is str) for one in values
        ):
            return None
        if keys is None:
            return outcome_of(_as_tuple, paths)  # type: ignore[arg-type]
        own = [key.value for key in keys]  # type: ignore[union-attr]
        return outcome_of(lambda *found: dict(zip(own, found, strict=True)), paths, repr(own))  # type: ignore[arg-type]

    def _named(self, name: str) -> Path | None:
        if name in self.locals:
            return self.bound.get(name)
        if name in (free := self.function.__code__.co_freevars):
            cell = self._path.then(".", "__closure__").then("[", free.index(name))
            return self.unit.canonical(cell.then(".", "cell_contents"))
        if name in self.function.__globals__:
            return Path(self.function.__globals__).then("[", name)
        return Path(getattr(builtins, name, ABSENT))

    def getter_of(self, path: Path) -> tuple[Path, Path] | None:
        """The function and the object of a user's property, if the path leads to one."""
        if not path.steps or path.steps[-1][0] != ".":
            return None
        owner = path.owner
        member = owner.then("(", ClassMember(path.steps[-1][1]))
        getter = self.unit.fixed(member)
        return (
            None
            if getter is None or package_of(getter) in ("gymnasium", "gym", *LIBRARIES, *UNCOMPILED)
            else (Path(getter), owner)
        )

    def is_fixed(self, path: Path | None) -> bool:
        return path is not None and not self.getter_of(path) and not self.unit.holds_data(path)
