"""Rewrites the user's functions, statement by statement. Each notes its line in `_s.line`, for errors."""

import ast
import functools
import inspect
from typing import Any

from vr_envs.translation.calls import Calls
from vr_envs.translation.expressions import TOLD
from vr_envs.translation.fields import ENV, Path
from vr_envs.translation.names import Names
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.simplifying import code
from vr_envs.translation.tables import Row
from vr_envs.translation.unit import Unit, Written


def translate(
    unit: Unit,
    function: Path,
    bound: dict[str, Path],
    is_step: bool = False,
    nones: frozenset[str] = frozenset(),
    rows: dict[str, Path] | None = None,
) -> str:
    """The name of its translation, which takes `_s` and then the arguments that are not `bound`.

    If it `is_step`, that tells `_s` of its result. The parameters in `nones` may be None, and those
    in `rows` are places in those columns.
    """
    given = [tuple((name, path.key) for name, path in paths.items()) for paths in (bound, rows or {})]
    key = (function.read(None), *given, is_step, nones)
    if key in unit.functions:
        if not unit.functions[key]:
            raise NotCompilable("A function cannot call itself: use a loop.")
        return unit.functions[key]
    unit.functions[key], names = "", Names(unit, function, dict(bound))
    names.rows.update(rows or {})
    unit.codes.add(names.function.__code__)
    own = names.definition.args
    parameters = [one.arg for one in (*own.posonlyargs, *own.args, *own.kwonlyargs) if one.arg not in bound]
    body = _Statements(names, is_step, nones).block(names.definition.body)
    name = unit.functions[key] = f"{names.definition.name}_{len(unit.sources)}"
    unit.sources.append("\n".join(["@jit", f"def {name}({', '.join(['_s', *parameters])}):", *body]))
    return name


def _is_none(node: ast.AST | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def _text(template: str, *parts: Any) -> str:
    return template.format(*(ast.unparse(part) if isinstance(part, ast.AST) else part for part in parts))


class _Statements:
    def __init__(self, names: Names, is_step: bool, nones: frozenset[str]) -> None:
        self._names, self._unit, self._is_step, self._temporaries = names, names.unit, is_step, 0
        self._in = Calls(names, functools.partial(translate, names.unit))
        if is_step:
            self._in.action_name = names.definition.args.args[-1].arg
        self._tables = self._in.tables
        assignments = [node for node in ast.walk(names.definition) if isinstance(node, ast.Assign)]
        self._in.may_be_none = {
            *nones,
            *(
                getattr(one, "id", "_")
                for node in assignments
                if _is_none(node.value)
                for one in node.targets
            ),
        }

    def block(self, statements: list[ast.stmt]) -> list[str]:
        """Its lines, indented."""
        return [f"    {line}" for line in self._lines(statements) or ["pass"]]

    def _lines(self, statements: list[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for node in statements:
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                continue
            self._unit.lines.append(line := self._names.line_of(node))
            lines.append(f"_s.line = {len(self._unit.lines) - 1}")
            try:
                lines += getattr(self, f"_{type(node).__name__.lower()}", self._other)(node)
            except NotCompilable as error:
                raise error.at(line) from None
            if lines[-1].startswith(("return", "raise")):  # What follows may be for other settings alone.
                break
        return lines

    def _other(self, node: ast.stmt) -> list[str]:
        if not isinstance(node, ast.Pass | ast.Break | ast.Continue):
            raise NotCompilable(
                "Use only assignments, calls, if, for, while, return, and match on plain values."
            )
        return [ast.unparse(node)]

    def _expr(self, node: ast.Expr) -> list[str]:
        match node.value:
            case ast.Call(ast.Attribute(owner, "append")):
                if (path := self._names.path_of(owner)) and self._tables.whole(path):
                    self._unit.logs.append((path, self._names.line_of(node)))
                    return []
        return [_text("{}", self._in.visit(node.value))]

    def _delete(self, node: ast.Delete) -> list[str]:
        items = [one for one in node.targets if not isinstance(one, ast.Name)]
        if any(self._names.path_of(one) or self._tables.row_of(one) for one in items):
            raise NotCompilable("Only the items of a list of numbers can be deleted.")
        return [_text("del {}", self._in.visit(one)) for one in items]

    def _functiondef(self, node: ast.FunctionDef) -> list[str]:
        """numba inlines it."""
        if node.decorator_list or node.args.defaults:
            raise NotCompilable("Define a function with defaults or decorators outside.")
        self._unit.codes |= {one for one in self._names.function.__code__.co_consts if inspect.iscode(one)}
        is_step, self._is_step = self._is_step, False
        body, self._is_step = self.block(node.body), is_step
        return [f"def {node.name}({', '.join(one.arg for one in node.args.args)}):", *body]

    def _if(self, node: ast.If) -> list[str]:
        if isinstance(test := self._in.test(node.test), ast.Constant):
            return self._lines(node.body if test.value else node.orelse)
        return [_text("if {}:", test), *self.block(node.body), *self._otherwise(node)]

    def _otherwise(self, node: Any) -> list[str]:
        return ["else:", *self.block(node.orelse)] if node.orelse else []

    def _while(self, node: ast.While) -> list[str]:
        return [_text("while {}:", self._in.test(node.test)), *self.block(node.body), *self._otherwise(node)]

    def _for(self, node: ast.For) -> list[str]:
        return [
            _text("for {} in {}:", node.target, self._tables.loop(node.target, node.iter)),
            *self.block(node.body),
            *self._otherwise(node),
        ]

    def _try(self, node: ast.Try) -> list[str]:
        """Whatever a handler would have caught is raised."""
        return self._lines([*node.body, *node.orelse, *node.finalbody])

    def _raise(self, node: ast.Raise) -> list[str]:
        return ["raise ValueError('the env raised an error')"]

    def _assert(self, node: ast.Assert) -> list[str]:
        try:
            return [_text("assert {}, 'an assertion failed'", self._in.test(node.test))]
        except NotCompilable:  # It only checks, as of an argument's type.
            return []

    def _return(self, node: ast.Return) -> list[str]:
        if not self._is_step:
            return [_text("return {}", self._in.visit(node.value) if node.value else "None")]
        if isinstance(node.value, ast.Call):
            return [_text("return {}", self._in.visit_Call(node.value, is_step=True))]
        if not isinstance(node.value, ast.Tuple) or len(node.value.elts) != 5:
            raise NotCompilable("Write it as `return observation, reward, terminated, truncated, info`.")
        *results, info = node.value.elts
        names = [self._temporary() for _ in results]
        lines = [
            _text("{} = {}", name, self._in.visit(one)) for name, one in zip(names, results, strict=True)
        ]
        lines += [_text("{}", self._in.visit(info))] if self._unit.told else []
        return [*lines, f"return serving.tell_step(_s, {', '.join(names)})"]

    def _annassign(self, node: ast.AnnAssign) -> list[str]:
        return self._assign(ast.Assign([node.target], node.value)) if node.value else []

    def _augassign(self, node: ast.AugAssign) -> list[str]:
        if (row := self._tables.row_of(node.target)) and self._tables.form(row) == "number":
            named = Row(row.column, ast.Name(self._temporary()))
            result = ast.BinOp(self._tables.value(named), node.op, self._in.visit(node.value))
            return [_text("{} = {}", named.place, row.place), *self._store_in_row(named, result)]
        field = self._in.changed(node.target)
        whole = field is not None and field is self._in.field_in(node.target)
        target, value = (
            self._in.visit(ast.parse(ast.unparse(node.target), mode="eval").body),
            self._in.visit(node.value),
        )
        if field is None or field.kind.form == "array":
            if whole:
                name = self._temporary()
                return [
                    _text("{} = {}", name, target),
                    ast.unparse(ast.AugAssign(ast.Name(name), node.op, value)),
                ]
            if field is None and not isinstance(node.target, ast.Name) and self._names.path_of(node.target):
                return self._store(node.target, value)
            return [ast.unparse(ast.AugAssign(target, node.op, value))]
        if whole:
            return self._store(node.target, ast.BinOp(target, node.op, value))
        index = self._temporary()  # It is found once, since it may draw a number.
        item = code("{}[{}]", target.value, index)
        return [
            _text("{} = {}", index, target.slice),
            _text("{} = lib.fit({}_item, {})", item, field.name, ast.BinOp(item, node.op, value)),
        ]

    def _temporary(self) -> str:
        self._temporaries += 1
        return f"_t{self._temporaries}"

    def _assign(self, node: ast.Assign) -> list[str]:
        first, path = node.targets[0], self._names.path_of(node.value)
        alone = isinstance(first, ast.Name) and self._names.stores[first.id] == 1 and len(node.targets) == 1
        if alone and path and self._names.is_fixed(path) and not _is_none(node.value):
            self._names.bound[first.id] = path  # type: ignore[attr-defined]
            return []
        if (
            isinstance(node.value, ast.Dict)
            and all(node.value.keys)
            and not isinstance(first, ast.Name)
            and self._tables.row_of(first)
        ):
            entries = ast.Tuple([code("{}[{}]", first, key) for key in node.value.keys])
            return self._store(entries, self._in.visit(ast.Tuple(node.value.values)))
        if isinstance(first, ast.Name) and len(node.targets) == 1 and not _is_none(node.value):
            row = self._tables.row_of(node.value)
            if row and self._tables.form(row) == "object":
                if self._names.rows.setdefault(first.id, row.column).key != row.column.key:
                    raise NotCompilable(f"{first.id} stands for an item of another list too: use a new name.")
                return [_text("{} = {}", first, row.place)]
        if (
            isinstance(first, ast.Subscript)
            and isinstance(key := getattr(first.slice, "value", None), str)
            and not self._names.path_of(first)
            and not self._tables.row_of(first)
        ):
            return (
                [_text("serving.{}(_s, {})", TOLD[key], self._in.visit(node.value))]
                if key in self._unit.told
                else []
            )
        value = self._in.visit(node.value)
        if len(node.targets) == 1:
            return self._store(first, value)
        name = self._temporary()
        return [
            _text("{} = {}", name, value),
            *(line for one in node.targets for line in self._store(one, ast.Name(name))),
        ]

    def _store(self, target: ast.AST, value: Any) -> list[str]:
        if isinstance(target, ast.Name):
            if target.id in self._names.bound or (target.id in self._names.rows and not _is_none(value)):
                raise NotCompilable(f"{target.id} is not made of numbers, so it cannot be assigned again.")
            return [_text("{} = {}", target, value)]
        if isinstance(target, ast.Tuple | ast.List):
            if any(isinstance(one, ast.Starred) for one in target.elts):
                raise NotCompilable("Unpack it with no star, or take slices.")
            names, lines = [self._temporary() for _ in target.elts], []
            values: Any = (
                value.elts if isinstance(value, ast.Tuple) and len(value.elts) == len(names) else None
            )
            plain = [
                bool(values) and (_is_none(values[at]) or ast.unparse(values[at]) == "[]")
                for at in range(len(names))
            ]
            if values:
                lines += [
                    _text("{} = {}", name, one)
                    for name, one, skip in zip(names, values, plain, strict=True)
                    if not skip
                ]
            else:
                lines.append(_text("{}, = {}", ", ".join(names), value))
            for at, one in enumerate(target.elts):
                lines += self._store(one, values[at] if values and plain[at] else ast.Name(names[at]))
            return lines
        if (path := self._names.path_of(target)) is not None:
            return self._store_field(target, path, value)
        if row := self._tables.row_of(target):
            return self._store_in_row(row, value)
        field = self._in.changed(target)
        if field and field.kind.form != "array":
            whole = isinstance(getattr(target, "slice", None), ast.Slice)
            value = code("lib.fit({}_{}, {})", field.name, "type" if whole else "item", value)
        return [_text("{} = {}", self._in.visit(target), value)]

    def _store_in_row(self, row: Row, value: Any) -> list[str]:
        if self._tables.form(row) == "tuple":
            place, parts = self._temporary(), self._temporary()
            lines = [_text("{}, {} = {}, {}", parts, place, value, row.place)]
            for at in range(len(self._tables.entries(row)[0])):
                member = self._tables.member(Row(row.column, ast.Name(place)), "[", at)
                lines += self._store_in_row(member, code("{}[{}]", parts, at))
            return lines
        if self._tables.form(row) != "number" or row.column.root is not ENV:
            raise NotCompilable(
                f"{row.column} cannot be assigned. In the env's lists of objects and dicts, numbers and "
                "tuples can be, and arrays can be changed in place."
            )
        field = self._tables.field(row)
        assert field is not None
        field.changes = True
        return [_text("{} = lib.fit({}_item, {})", self._tables.value(row), field.name, value)]

    def _store_field(self, target: ast.AST, path: Path, value: Any) -> list[str]:
        if self._names.getter_of(path):
            raise NotCompilable(f"{path} is a property: assign the attribute behind it.")
        if path.key not in self._unit.written and not self._unit.holds_data(path):
            raise Written(path.key)
        if (field := self._in.changed(target)) is None:
            raise NotCompilable(
                f"{path} is not made of numbers, so it cannot be assigned: keep it as a number or an array."
            )
        if _is_none(value):
            if not field.optional:
                raise Written((path.key, None))
            return [f"_s.{field.name}_none = True"]
        if ast.unparse(value) in ("[]", "list([])"):
            value = code("_s.{}[:0]", field.name)
        return [
            _text("_s.{0} = lib.fit({0}_type, {1})", field.name, value),
            *[f"_s.{field.name}_none = False"] * field.optional,
        ]
