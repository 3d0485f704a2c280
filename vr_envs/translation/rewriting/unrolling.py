"""Writes out each turn of a loop over a few items that are no numbers, such as functions or a dict's keys."""

import ast
import copy
from typing import Any

from vr_envs.translation.rewriting.effects import is_store, jumps_out
from vr_envs.translation.rewriting.names import Names
from vr_envs.translation.rewriting.simplifying import code, is_call_of

_MOST_TURNS = 64


def keys_of(names: Names, container: ast.expr) -> list[Any] | None:
    """A fixed dict's keys, or a fixed list's places, if it has few."""
    if isinstance(container, ast.Name) and container.id in names.keys:
        return names.keys[container.id]
    path = names.path_of(container)
    if not (path and names.is_fixed(path) and isinstance(names.unit.values(path)[0], dict | list | tuple)):
        return None
    if len(set(names.unit.values(listed := path.then("(", _listed_keys)))) > 1:
        return None
    keys = ast.literal_eval(names.unit.fixed(listed))
    return keys if 0 < len(keys) <= _MOST_TURNS else None


def _listed_keys(container: Any) -> str:
    keys = list(container if isinstance(container, dict) else range(len(container)))
    return repr(keys if all(type(key) in (str, int) for key in keys) else [])


def _items(names: Names, items: ast.expr) -> list[ast.expr] | None:
    """An expression for each."""
    if isinstance(items, ast.Tuple | ast.List):
        fixed = all(isinstance(one, ast.Constant) or names.is_fixed(names.path_of(one)) for one in items.elts)
        return items.elts if fixed else None
    if isinstance(items, ast.Call) and is_call_of(items, "enumerate") and len(items.args) == 1:
        inner = None if items.keywords else _items(names, items.args[0])
        return inner and [ast.Tuple([ast.Constant(at), one], ast.Load()) for at, one in enumerate(inner)]
    how: Any = getattr(getattr(items, "func", None), "attr", "")
    container = items.func.value if how in ("keys", "values", "items") else items  # type: ignore[attr-defined]
    if not (keys := keys_of(names, container)):
        return None
    path = names.path_of(container)
    how = (
        how
        if container is not items
        else "values"
        if path and not hasattr(names.unit.values(path)[0], "keys")
        else "keys"
    )
    form = {"keys": "{1!r}", "values": "{0}[{1!r}]", "items": "({1!r}, {0}[{1!r}])"}[how]
    return [code(form, container, key) for key in keys]


def _pairs(target: Any, item: Any) -> dict[str, ast.expr]:
    if isinstance(target, ast.Name):
        return {target.id: item}
    parts = getattr(item, "elts", None) or [code("{}[{}]", item, at) for at in range(len(target.elts))]
    return {
        name: own for pair in zip(target.elts, parts, strict=False) for name, own in _pairs(*pair).items()
    }


class _Substitution(ast.NodeTransformer):
    def __init__(self, values: dict[str, ast.expr]) -> None:
        self._values = values

    def visit_Name(self, node: ast.Name) -> Any:
        return copy.deepcopy(self._values.get(node.id, node))


def turns(names: Names, target: ast.expr, items: ast.expr, body: list[Any]) -> list[list[Any]] | None:
    """The `body` again for each item, with that in place of the `target`; or None if that may differ."""
    own = {one.id for one in ast.walk(target) if isinstance(one, ast.Name)}
    nodes = [one for part in body for one in ast.walk(part)]
    leaves = any(isinstance(one, ast.Break | ast.Continue) for one in nodes) and any(map(jumps_out, body))
    if leaves or any(is_store(one) and one.id in own for one in nodes) or not (found := _items(names, items)):
        return None
    copies = [
        [_Substitution(_pairs(target, item)).visit(copy.deepcopy(part)) for part in body] for item in found
    ]
    for turn, parts in enumerate(copies):
        for one in (one for part in parts for one in ast.walk(part) if isinstance(one, ast.stmt)):
            one.turn = (*getattr(one, "turn", ()), turn)  # type: ignore[attr-defined]
    return copies


def comprehension(names: Names, node: ast.ListComp | ast.GeneratorExp | ast.DictComp) -> Any:
    """It written out as a list or a dict, or None."""
    (loop, *others), is_dict = node.generators, isinstance(node, ast.DictComp)
    body = [node.key, node.value] if isinstance(node, ast.DictComp) else [node.elt]
    if others or loop.ifs or not (found := turns(names, loop.target, loop.iter, body)):
        return None
    columns = [list(column) for column in zip(*found, strict=True)]
    return ast.Dict(*columns) if is_dict else ast.List(columns[0], ast.Load())
