"""What a name, an attribute or a constant subscript stands for in the user's function."""

import ast
import builtins
import collections
import inspect
import textwrap
from types import FunctionType, ModuleType
from typing import Any

from vr_envs.translation.fields import ABSENT, Path
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.simplifying import simplified
from vr_envs.translation.unit import SPREAD, Unit

LIBRARIES = ("numpy", "math", "heapq", "_heapq", "builtins", "collections", "operator", "copy")


def package_of(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return (name or type(value).__module__).partition(".")[0]


def parse(function: FunctionType) -> ast.FunctionDef:
    """With the line numbers of its file."""
    code = function.__code__
    try:
        lines = inspect.findsource(code)[0]
        found = [
            node
            for node in ast.walk(ast.parse(textwrap.dedent("".join(lines))))
            if isinstance(node, ast.FunctionDef | ast.Lambda)
            and getattr(node, "name", "<lambda>") == code.co_name
            and min(one.lineno for one in [node, *getattr(node, "decorator_list", ())]) == code.co_firstlineno
        ]
    except (OSError, SyntaxError):
        found = []
    if len(found) != 1:
        raise NotCompilable(
            f"The source of {code.co_qualname} cannot be found: "
            "define it with def, in a file or a notebook's cell."
        )
    if isinstance(node := found[0], ast.FunctionDef):
        return node
    body: list[ast.stmt] = [ast.copy_location(ast.Return(node.body), node)]
    return ast.copy_location(ast.FunctionDef("rule", node.args, body, [], None, None), node)


class Names:
    """
    Attributes:
        bound: the local names that stand for a `Path`: `self`, and any other that is not data.
        rows: the local names that stand for an object in a container. Each holds a place in that column.
        inner: the names of the functions that are defined within this one.
    """

    def __init__(self, unit: Unit, function: Path, bound: dict[str, Path]) -> None:
        self.unit, self.bound, self._path = unit, bound, function
        self.function = unit.values(function)[0]
        self.definition = simplified(parse(self.function))
        self.rows: dict[str, Path] = {}
        nodes = list(ast.walk(self.definition))
        self.stores = collections.Counter(
            node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        )
        self.inner = {node.name for node in nodes[1:] if isinstance(node, ast.FunctionDef)}
        self.locals = {*self.stores, *self.inner, *(node.arg for node in nodes if isinstance(node, ast.arg))}

    def line_of(self, node: Any) -> Line:
        return Line(self.function.__code__.co_filename, node.lineno)

    def path_of(self, node: ast.AST) -> Path | None:
        """None for what only the running code knows. A path stops at data."""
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
        if (owner.key, SPREAD) in self.unit.written:
            return None
        key = self.path_of(node.slice)
        if key is not None and not self.unit.holds_data(key):
            return owner.then("[", self.unit.fixed(key))
        return owner.then("[", node.slice.value) if isinstance(node.slice, ast.Constant) else None

    def _named(self, name: str) -> Path | None:
        if name in self.locals:
            return self.bound.get(name)
        if name in (free := self.function.__code__.co_freevars):
            return Path(self.function.__closure__[free.index(name)]).then(".", "cell_contents")
        if name in self.function.__globals__:
            return Path(self.function.__globals__).then("[", name)
        return Path(getattr(builtins, name, ABSENT))

    def getter_of(self, path: Path) -> tuple[Path, Path] | None:
        """If it is a property of the user's: its function, and its object."""
        if not path.steps or path.steps[-1][0] != ".":
            return None
        owner = Path(path.root, path.steps[:-1])
        member = inspect.getattr_static(type(self.unit.values(owner)[0]), path.steps[-1][1], None)
        if not isinstance(member, property) or package_of(member.fget) in ("gymnasium", *LIBRARIES):
            return None
        return Path(member.fget), owner

    def is_fixed(self, path: Path | None) -> bool:
        return path is not None and not self.getter_of(path) and not self.unit.holds_data(path)
