"""What a piece of the user's code may change, told by names alone, for code that is to be left out."""

import ast
import contextlib
import inspect
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any, TypeGuard

import numpy as np

from vr_envs.cloning.copying.contents import reachable
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting.sources import parse

ANYTHING = "*"
GROWING = ("append", "appendleft", "insert", "remove", "extend", "add", "discard")
CHANGING = (*GROWING, "pop", "popleft", "clear", "sort", "reverse", "fill")
# Any other method of another package's object is taken to change that object.
_READING = {
    name for kind in (str, tuple, frozenset, float, MappingProxyType, np.ndarray) for name in dir(kind)
} - {"fill", "sort", "put", "resize", "partition", "itemset", "setfield", "byteswap"}
_READING = {name for name in _READING if not name.startswith("__")} | {"_asdict", "_replace", "to_dict"}
# These functions change their first argument, as does any of these modules'.
_CHANGING_AN_ARGUMENT = ("next", "shuffle", "copyto", "put", "put_along_axis", "putmask", "place", "at")
_CHANGING_MODULES = ("bisect", "heapq", "operator")
_SHOWING_THE_SAME_ITEMS = [
    "values",
    "items",
    "get",
    "setdefault",
    "enumerate",
    "zip",
    "reversed",
    "iter",
    "next",
]
_SHOWING_THE_SAME_ITEMS += ["ravel", "reshape", "view", "transpose", "squeeze", "asarray"]


@dataclass
class Effects:
    """
    Attributes:
        attributes: the attributes and globals that it may assign, or change in place.
        variables: the same of its own function's variables.
        raises: whether it holds a `raise` or an `assert`.
        indirect: the attributes that it changes by way of a variable or an argument, under that one's name.
    """

    attributes: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)
    raises: bool = False
    indirect: dict[str, set[str]] = field(default_factory=dict)


def package_of(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return (name or type(value).__module__).partition(".")[0]


def jumps_out(node: ast.AST, in_loop: bool = False) -> bool:
    """Whether it holds a `return`, or a `break` or `continue` of a loop outside it."""
    if isinstance(node, ast.Return) or (isinstance(node, ast.Break | ast.Continue) and not in_loop):
        return True
    return not isinstance(node, ast.FunctionDef) and any(
        jumps_out(part, in_loop or part in getattr(node, "body", ()) if _is_loop(node) else in_loop)
        for part in ast.iter_child_nodes(node)
    )


def _is_loop(node: ast.AST) -> bool:
    return isinstance(node, ast.For | ast.While)


class Analysis:
    """A method is taken to be any of that name among the objects that `env` holds."""

    def __init__(self, env: Any) -> None:
        self._package, self._methods = package_of(type(env)), dict[str, set[FunctionType]]()
        self._of_functions: dict[FunctionType, Effects] = {}
        objects = [one for one in reachable([env], set()) if hasattr(one, "__dict__")]
        for holder in (*objects, *{base for one in objects for base in type(one).__mro__}):
            for name, member in vars(holder).items():
                function = (
                    member.fget if isinstance(member, property) else getattr(member, "__func__", member)
                )
                if isinstance(function, FunctionType):
                    self._methods.setdefault(name, set()).add(function)

    def effects(self, node: ast.AST, function: FunctionType) -> Effects:
        """The effects of a statement or an expression within that function."""
        found, definition = Effects(), parse(function)
        looped = [one.target for one in ast.walk(node) if isinstance(one, ast.comprehension)]
        private = {name for target in looped for name in ast.walk(target)}
        for part in ast.walk(node):
            found.raises |= isinstance(part, ast.Raise | ast.Assert)
            if isinstance(part, ast.Global | ast.Nonlocal):
                found.attributes.update(part.names)
            if isinstance(getattr(part, "ctx", None), ast.Store | ast.Del) and part not in private:
                if isinstance(part, ast.Name):
                    found.variables.add(part.id)
                elif isinstance(part, ast.Attribute):
                    found.attributes.add(part.attr)
            for changed in self._changed_by(part, function, found):
                self._note_change(changed, definition, function, own := Effects(), set())
                found.attributes |= own.attributes
                found.variables |= own.variables
                root = changed
                while isinstance(root, ast.Subscript):
                    root = root.value
                if isinstance(root, ast.Name) or changed in getattr(part, "args", ()):
                    found.indirect.setdefault(getattr(root, "id", ""), set()).update(own.attributes)
        return found

    def _changed_by(self, node: ast.AST, function: FunctionType, found: Effects) -> Iterator[ast.expr]:
        """What this one node changes in place. What its callees assign joins `found`."""
        if isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load):
            yield node.value
        if isinstance(node, ast.AugAssign) and isinstance(node.value, ast.List | ast.ListComp):
            yield node.target
        called = node.func if isinstance(node, ast.Call) else node
        arguments = [*node.args, *(one.value for one in node.keywords)] if isinstance(node, ast.Call) else []
        for callee in (callees := self._callees(called, function)):
            inner = self._of_function(callee)
            found.attributes |= inner.attributes
            found.raises |= inner.raises
            yield from arguments if inner.variables else ()
        if isinstance(node, ast.Call):
            name, owner = getattr(called, "attr", getattr(called, "id", "")), getattr(called, "value", None)
            holder = _global(owner, function) if owner else None
            changes = name not in _READING and (not callees or name in CHANGING)
            if owner and changes and not isinstance(holder, ModuleType | type):
                yield owner
            first = name in (*_CHANGING_AN_ARGUMENT, "fill_diagonal") or (
                isinstance(holder, type) and changes
            )
            yield from node.args[
                : first or package_of(_global(called, function)).lstrip("_") in _CHANGING_MODULES
            ]
            yield from (one.value for one in node.keywords if one.arg == "out")
            found.attributes.update([ANYTHING] * (name in ("setattr", "delattr", "exec", "eval")))

    def _callees(self, node: ast.AST, caller: FunctionType) -> list[FunctionType]:
        """Other packages' functions are trusted to change only what their names say."""
        named = _global(node, caller)
        named = getattr(named, "__init__", None) if isinstance(named, type) else named
        candidates = [named, *self._methods.get(getattr(node, "attr", ""), ())]
        return [
            one
            for one in candidates
            if isinstance(one, FunctionType)
            and package_of(one) not in sys.stdlib_module_names
            and (package_of(one) in (self._package, package_of(caller)) or not _is_installed(one))
        ]

    def _of_function(self, function: FunctionType) -> Effects:
        """Its `variables` are the parameters whose values it changes in place."""
        if function not in self._of_functions:
            self._of_functions[function] = Effects()  # A function that calls itself finds this.
            with contextlib.suppress(NotCompilable):
                definition = parse(function)
                found = self.effects(definition, function)
                assigned = {one.id for one in ast.walk(definition) if is_store(one)}
                found.variables -= assigned
                if function.__name__ in ("__init__", "__post_init__"):  # It fills a new object.
                    found.attributes.clear()
                self._of_functions[function] = found
        return self._of_functions[function]

    def _note_change(
        self,
        node: ast.AST,
        definition: ast.FunctionDef,
        function: FunctionType,
        found: Effects,
        seen: set[Any],
    ) -> None:
        """A variable may stand for all that was assigned to it, and a call for all that it returns."""
        sources: list[ast.AST] = []
        for callee in set(self._callees(getattr(node, "func", node), function)) - seen:
            seen.add(callee)
            with contextlib.suppress(NotCompilable):
                inner = Effects(found.attributes)
                for one in ast.walk(source := parse(callee)):
                    if isinstance(one, ast.Return) and one.value:
                        self._note_change(one.value, source, callee, inner, seen)
                sources += getattr(node, "args", []) if inner.variables else []
        match node:
            case ast.Attribute(owner, name):
                found.attributes.add(ANYTHING if name == "__dict__" else name)
                sources += [owner] if name in ("T", "flat", "loc", "iloc", "at", "iat", "values") else []
            case ast.Name(name) if name not in (
                *function.__code__.co_varnames,
                *function.__code__.co_cellvars,
            ):
                found.attributes.add(name)
            case ast.Name(name) if (function, name) not in seen:
                seen.add((function, name))
                found.variables.add(name)
                for one in ast.walk(definition):
                    targets = getattr(one, "targets", [getattr(one, "target", ast.Pass())])
                    if any(is_store(part) and part.id == name for own in targets for part in ast.walk(own)):
                        sources.append(
                            getattr(one, "iter", None) or getattr(one, "value", None) or ast.Pass()
                        )
            case ast.Subscript(value) | ast.NamedExpr(_, value):
                sources += [value]
            case ast.IfExp(_, one, other):
                sources += [one, other]
            case ast.Tuple(parts) | ast.BoolOp(_, parts):
                sources += parts
            case ast.Call(ast.Name("getattr")):
                found.attributes.add(ANYTHING)
            case ast.Call(ast.Attribute(owner, name), arguments) if name in _SHOWING_THE_SAME_ITEMS:
                sources += arguments[:1] if inspect.ismodule(_global(owner, function)) else [owner]
            case ast.Call(ast.Name(name), arguments) if name in _SHOWING_THE_SAME_ITEMS:
                sources += arguments
        for one in sources:
            self._note_change(one, definition, function, found, seen)


def is_store(node: ast.AST) -> TypeGuard[ast.Name]:
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)


def _is_installed(function: FunctionType) -> bool:
    return any(folder in function.__code__.co_filename for folder in ("site-packages", "dist-packages"))


def _global(node: ast.AST, function: FunctionType) -> Any:
    """The global, or the member of a module or a class, that this names; or else None."""
    if isinstance(node, ast.Attribute):
        owner = _global(node.value, function)
        return getattr(owner, node.attr, None) if isinstance(owner, ModuleType | type) else None
    return function.__globals__.get(node.id) if isinstance(node, ast.Name) else None
