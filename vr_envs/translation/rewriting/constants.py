"""Expressions that depend only on what no step changes. Python works them out when the fields are loaded."""

import ast
import builtins
import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import is_generator, key_of, state_key
from vr_envs.translation.fields import ABSENT, ENV, Path
from vr_envs.translation.guards import outcome_of
from vr_envs.translation.rewriting.effects import CHANGING, package_of
from vr_envs.translation.unit import Unit

UNCOMPILED = ("pandas", "scipy", "statistics")  # Their functions are always worked out, and others at need.
_COMPUTING = (*UNCOMPILED, "numpy", "math", "itertools", "operator", "_operator", "builtins")
_ACTING = {
    "rvs",
    "sample",
    "resample",
    "shuffle",
    "update",
    "setdefault",
    "popitem",
    "now",
    "today",
    *CHANGING,
}
_ACTING |= {"print", "open", "input", "next", "exec", "eval", "setattr", "delattr", "id", "hash", "empty"}
_COMPOSITE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Tuple, ast.List, ast.Slice, ast.Subscript, ast.Call)


class _Varies(Exception):
    pass


def only_computes(function: Any) -> bool:
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    source = function if owner is None or owner is builtins else owner
    writes = name.startswith("to_") and name not in ("to_numpy", "to_list", "to_dict")
    return package_of(source) in _COMPUTING and not (name in _ACTING or writes or is_generator(owner))


def folded(node: ast.AST, unit: Unit, path_of: Callable[[ast.AST], Path | None]) -> Path | None:
    """The path to its value, if it has the same one throughout an episode. `path_of` finds its operands."""
    operands, calls = list[Path](), list[ast.AST]()

    def with_operands(part: Any, is_callee: bool = False) -> Any:
        if isinstance(part, ast.Constant) or not isinstance(part, ast.expr | ast.keyword):
            return part
        path = path_of(part) if part is not node else None
        if is_callee and not (
            only_computes(unit.values(path)[0]) if path else isinstance(part, ast.Attribute)
        ):
            raise _Varies
        if is_callee and isinstance(part, ast.Attribute) and part.attr in _ACTING:
            raise _Varies
        if path and not (is_callee and path.root is ENV and isinstance(part, ast.Attribute)):
            if not unit.is_steady(path) or is_generator(unit.values(path)[0]):
                raise _Varies
            operands.append(path)
            return ast.Name(f"_{len(operands) - 1}", ast.Load())
        if getattr(part, "arg", "") in ("out", "inplace", None) or not isinstance(
            part, (*_COMPOSITE, ast.Attribute, ast.keyword)
        ):
            raise _Varies
        twin = copy.copy(part)
        for name, value in ast.iter_fields(part):
            own = functools.partial(with_operands, is_callee=name == "func")
            setattr(twin, name, list(map(own, value)) if isinstance(value, list) else own(value))
        calls.extend([twin] * isinstance(twin, ast.Call))
        return twin

    def outcome(part: ast.AST) -> Path:
        names = ", ".join(f"_{at}" for at in range(len(operands)))
        return outcome_of(eval(f"lambda {names}: {ast.unparse(part)}"), operands, ast.unparse(node))

    try:
        path = outcome(with_operands(node))
    except _Varies:
        return None
    if path.key not in unit.folded:
        # A comparison may give the same answer twice although a call within it draws.
        pure = _is_pure(path, [*map(outcome, calls)], unit)
        unit.folded[path.key] = operands if pure and unit.is_steady(path) else None
    return None if unit.folded[path.key] is None else path


def _is_pure(path: Path, calls: list[Path], unit: Unit) -> bool:
    """It will be read from the user's own env, so it is first tried on a copy."""
    env, shared = unit.samples.spare(), generators.global_generators().values()

    def state() -> list[int]:
        return [
            env is not None and state_key(env),
            *(generators.mark(generators.get_state(one)) for one in shared),
        ]

    def repeats(part: Path) -> bool:
        one, other = part.read(env), part.read(env)
        is_data = isinstance(one, float | int | np.ndarray | np.generic)
        return key_of(one) == key_of(other) if is_data else not is_generator(one)

    with generators.restored(shared), np.errstate(all="ignore"):
        before = state()
        try:
            value, repeated = path.read(env), all(map(repeats, [path, *calls]))
        except Exception:
            return False
        return value is not ABSENT and not hasattr(value, "__next__") and repeated and state() == before
