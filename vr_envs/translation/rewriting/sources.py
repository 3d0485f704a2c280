"""Finds the source of a function, and makes sure that it is the code that is running."""

import __future__

import ast
import copy
import dis
import functools
import linecache
import textwrap
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

from vr_envs.translation.refusal import NotCompilable

# A notebook compiles a statement at a time, and so may prepare a call in another way than a module does.
_PREPARING = ("PUSH_NULL", "PRECALL", "NOP", "RESUME", "EXTENDED_ARG")
_ALIKE = {"LOAD_METHOD": "LOAD_ATTR"}
_WRITTEN_OUT = {*dis.hasconst, *dis.hasname, *dis.hascompare, dis.opmap["BINARY_OP"]}


def parse(function: FunctionType) -> ast.FunctionDef:
    """The tree has the line numbers that the running code has."""
    code = function.__code__
    found, text = None, ""
    for _ in range(2):  # Python may still remember the file as it was, or may need to read it again.
        text = "".join(linecache.getlines(code.co_filename, function.__globals__))
        if found := _definition(code, text):
            break
        linecache.checkcache(code.co_filename)
    if not text:
        raise NotCompilable(
            f"The source of {code.co_qualname} cannot be found: "
            "define it with def, in a file or a notebook's cell."
        )
    if found is None:
        raise NotCompilable(
            f"{code.co_filename} no longer holds the {code.co_qualname} that is running: "
            "import it again, or start Python again."
        )
    if isinstance(node := copy.deepcopy(found), ast.FunctionDef):
        return node
    body: list[ast.stmt] = [ast.copy_location(ast.Return(node.body), node)]
    return ast.copy_location(ast.FunctionDef("rule", node.args, body, [], None, None), node)


@functools.lru_cache(maxsize=16)
def _compiled(text: str, flags: int) -> tuple[list[Any], list[CodeType]]:
    """A file's functions, as syntax and as code."""
    try:
        tree = ast.parse(textwrap.dedent(text))
        module = compile(tree, "", "exec", flags | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], []
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    return functions, list(_codes_in(module))


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _codes_in(constant)


@functools.lru_cache(maxsize=1024)
def _definition(running: CodeType, text: str) -> Any:
    nodes, codes = _compiled(text, running.co_flags & __future__.annotations.compiler_flag)
    for code in codes:
        node = _node_of(code, nodes) if code.co_name == running.co_name else None
        if node is None:
            continue
        # pytest writes its own code in place of each assertion.
        rewritten = any(name.startswith("@py") for name in (*running.co_names, *running.co_varnames))
        skipped = frozenset(
            line - code.co_firstlineno
            for one in ast.walk(node)
            if rewritten and isinstance(one, ast.Assert)
            for line in range(one.lineno, (one.end_lineno or 0) + 1)
        )
        if _instructions(code, code.co_firstlineno, skipped) == _instructions(
            running, running.co_firstlineno, skipped
        ):
            return ast.increment_lineno(copy.deepcopy(node), running.co_firstlineno - code.co_firstlineno)
    return None


def _node_of(code: CodeType, nodes: list[Any]) -> Any:
    """Of several lambdas on one line, it is the last that begins before all of the code."""
    found = [
        node
        for node in nodes
        if getattr(node, "name", "<lambda>") == code.co_name
        and min(one.lineno for one in [node, *getattr(node, "decorator_list", ())]) == code.co_firstlineno
    ]
    if len(found) > 1:
        start = min(((line, column) for line, _, column, end in code.co_positions() if end), default=(0, 0))
        found = [node for node in found if (node.lineno, node.col_offset) < start]
    return max(found, key=lambda node: node.col_offset, default=None)


def _instructions(code: CodeType, first_line: int, skipped: frozenset[int]) -> frozenset[Any]:
    """What each does, and where its source ends. If lines are `skipped`, only those that spell something."""
    found: set[Any] = {code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]}
    for step in dis.get_instructions(code):
        place, value = step.positions or dis.Positions(), step.argval
        line = (place.end_lineno or first_line) - first_line
        if step.opname in _PREPARING or (
            skipped and (line in skipped or step.opcode not in _WRITTEN_OUT or value is None)
        ):
            continue
        if isinstance(value, CodeType):
            value = _instructions(value, first_line, skipped)
        elif step.opcode in dis.hasjrel:
            value = None
        elif step.opname == "KW_NAMES":
            value = code.co_consts[step.arg or 0]
        elif not isinstance(value, frozenset):
            value = repr(value)
        found.add((line, place.end_col_offset, _ALIKE.get(step.opname, step.opname), value))
    return frozenset(found)
