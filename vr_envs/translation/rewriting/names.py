"""What a name, an attribute or a constant subscript stands for in the user's function."""

import ast
import builtins
import collections
from types import FunctionType, ModuleType
from typing import Any

from vr_envs.translation.fields import ABSENT, Path
from vr_envs.translation.guards import ClassMember
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.rewriting.effects import package_of
from vr_envs.translation.rewriting.simplifying import simplified
from vr_envs.translation.rewriting.sources import parse
from vr_envs.translation.unit import Fact, Unit

LIBRARIES = ("numpy", "math", "heapq", "_heapq", "builtins", "collections", "operator", "copy")


class Names:
    """
    Attributes:
        bound: the local names that stand for a `Path`: `self`, and any other that is not data.
        rows: the local names that stand for an object in a container. Each holds a place in that column.
        inner: the names of the functions that are defined within this one.
    """

    def __init__(self, unit: Unit, function: Path, bound: dict[str, Path]) -> None:
        self.unit, self.bound = unit, bound
        self.function: FunctionType = unit.fixed(function)
        self.definition = simplified(parse(self.function))
        self.rows: dict[str, Path] = {}
        nodes = list(ast.walk(self.definition))
        self.stores = collections.Counter(
            node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        )
        self.inner = {node.name for node in nodes[1:] if isinstance(node, ast.FunctionDef)}
        self.parameters = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.locals = {*self.stores, *self.inner, *self.parameters}

    def line_of(self, node: Any) -> Line:
        return Line(self.function.__code__.co_filename, node.lineno)

    def site_of(self, node: Any) -> Any:
        """What tells a statement or an expression from all others, in every attempt at a translation."""
        return self.function.__code__, node.lineno, node.col_offset, type(node)

    def path_of(self, node: ast.AST) -> Path | None:
        """It gives None for what only the running code knows. A path stops at data."""
        if isinstance(node, ast.Name):
            return self._named(node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes | None):
            return Path(node.value)
        if not isinstance(node, ast.Attribute | ast.Subscript):
            return None
        if (owner := self.path_of(node.value)) is None or self.unit.holds_data(owner):
            return None
        value = self.unit.values(owner)[0]
        if package_of(value) in ("pandas", "polars", "torch", "scipy", "jax"):
            raise NotCompilable(
                f"{owner} belongs to {package_of(value)}, which cannot be compiled. Keep its numbers in a "
                "numpy array, as .to_numpy() gives, and draw chance from self.np_random."
            )
        if isinstance(node, ast.Attribute):
            return (
                Path(value).then(".", node.attr)
                if isinstance(value, ModuleType)
                else owner.then(".", node.attr)
            )
        if self.unit.knows(owner.key, Fact.IN_COLUMNS):
            return None
        key = self.path_of(node.slice)
        if key is not None and not self.unit.holds_data(key):
            return owner.then("[", self.unit.fixed(key))
        return owner.then("[", node.slice.value) if isinstance(node.slice, ast.Constant) else None

    def _named(self, name: str) -> Path | None:
        if name in self.locals:
            return self.bound.get(name)
        if name in (free := self.function.__code__.co_freevars):
            return Path((self.function.__closure__ or ())[free.index(name)]).then(".", "cell_contents")
        if name in self.function.__globals__:
            return Path(self.function.__globals__).then("[", name)
        return Path(getattr(builtins, name, ABSENT))

    def getter_of(self, path: Path) -> tuple[Path, Path] | None:
        """The function and the object of a user's property, if the path leads to one."""
        if not path.steps or path.steps[-1][0] != ".":
            return None
        owner = Path(path.root, path.steps[:-1])
        member = owner.then("(", ClassMember(path.steps[-1][1]))
        getter = self.unit.fixed(member)
        return (
            None
            if getter is None or package_of(getter) in ("gymnasium", *LIBRARIES)
            else (Path(getter), owner)
        )

    def is_fixed(self, path: Path | None) -> bool:
        return path is not None and not self.getter_of(path) and not self.unit.holds_data(path)
