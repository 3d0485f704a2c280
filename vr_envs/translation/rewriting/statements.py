"""Rewrites the user's functions, statement by statement. A rewrite keeps Python's meaning, or raises.

Whatever compiled code raises, that step is taken again in Python. So a handler needs no translation, and
neither does a line that no watched step reached. Each statement notes its line in `_m`, the marks.
"""

import ast
import contextlib
import copy
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from vr_envs.translation.fields import ENV, Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting import deferring, unrolling
from vr_envs.translation.rewriting.calls import Calls
from vr_envs.translation.rewriting.effects import Analysis, is_store, jumps_out
from vr_envs.translation.rewriting.expressions import GUARDED, TOLD, UNREAD
from vr_envs.translation.rewriting.names import Lookup, Names
from vr_envs.translation.rewriting.simplifying import code
from vr_envs.translation.rewriting.tables import Row
from vr_envs.translation.unit import Blocked, Discovered, Fact, Unit

IN_PYTHON = "runs in Python"
NOT_CHECKED = "is a check that simulations leave out"


def translate(
    unit: Unit,
    analysis: Callable[[], Analysis],
    function: Path,
    bound: dict[str, Path],
    is_step: bool = False,
    rows: dict[str, Path] | None = None,
    numbers: frozenset[str] = frozenset(),
) -> str:
    """The name of its translation, which takes `_s` and then the arguments that are not `bound`.

    If it `is_step`, that tells `_s` of its result. The parameters in `rows` are places in those columns,
    and those in `numbers` are not None.
    """
    given = [tuple((name, path.key) for name, path in paths.items()) for paths in (bound, rows or {})]
    key = (
        function.key if function.steps else function.root,
        *given,
        is_step,
        numbers,
        unit.catching,
        unit.caller,
    )
    if name := unit.functions.get(key):
        if name in unit.under_way:
            if name != next(reversed(unit.under_way)):
                raise NotCompilable("Functions cannot call each other in a circle: use a loop.")
            unit.under_way[name] = True
        return name
    names = Names(unit, function, dict(bound))
    name = unit.functions[key] = f"{names.definition.name}_{len(unit.functions)}"
    unit.under_way[name] = False
    names.rows.update(rows or {})
    own = names.definition.args
    parameters = [one.arg for one in (*own.posonlyargs, *own.args, *own.kwonlyargs) if one.arg not in bound]
    calls = Calls(names, analysis, functools.partial(translate, unit, analysis))
    calls.statement, calls.action_name = names.definition, own.args[-1].arg if is_step else ""
    calls.given = {name: name in (*numbers, calls.action_name) for name in parameters}
    body = (statements := _Statements(calls, is_step)).block(names.definition.body)
    unit.blocked |= {name} if statements.returns_nothing else set()
    head = [
        "@recursive" if unit.under_way.pop(name) else "@jit",
        f"def {name}({', '.join(['_s', *parameters])}):",
    ]
    source = "\n".join([*head, "    _m = _s.marks", *body])
    used = {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}
    for site, variables in calls.unchanged:
        if variables & (used | {*parameters}):
            raise Discovered(site, Fact.NEEDED)
    unit.sources.append(source)
    return name


def _is_none(node: ast.AST | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def _read_by(node: ast.stmt) -> set[str]:
    """The names in a statement, but for its blocks and what it only assigns."""
    parts = [part for part in ast.iter_child_nodes(node) if not isinstance(part, ast.stmt)]
    own = {
        one.id for part in parts for one in ast.walk(part) if isinstance(one, ast.Name) and not is_store(one)
    }
    return own | {getattr(getattr(node, "target", None), "id", "")}


def _text(template: str, *parts: Any) -> str:
    return template.format(*(ast.unparse(part) if isinstance(part, ast.AST) else part for part in parts))


class _Statements:
    def __init__(self, calls: Calls, is_step: bool) -> None:
        self._in, self._names, self._unit, self._tables = calls, calls.names, calls.unit, calls.tables
        self._is_step, self._temporaries, self._branch = is_step, 0, 0
        # Lines that were left out would have assigned these.
        self._unassigned: dict[str, tuple[Any, NotCompilable]] = {}
        self._observers: dict[str, int] = {}  # It has the variables whose observations are deferred.
        # Lines that are `EXCUSED` would have assigned these, and perhaps given the function's result.
        self._blocked, self.returns_nothing = set[str](), False

    def block(self, statements: list[ast.stmt]) -> list[str]:
        """Translate the statements as a new branch, into indented lines."""
        outer, owner = self._branch, self._in.statement
        lines = [self._reach(), *self._lines(statements)]
        self._branch, self._in.statement = outer, owner
        return [f"    {line}" for line in lines]

    def _reach(self) -> str:
        self._branch, call = self._in.reach()
        return ast.unparse(call)

    def _lines(self, statements: list[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for node in statements:
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                continue
            self._in.statement, site, line = node, self._names.site_of(node), self._names.line_of(node)
            mark, jumps = self._unit.mark(line), jumps_out(node)
            self._unit.sites[mark], self._unit.branches[mark] = site, self._branch
            assigned = {one.id for one in ast.walk(node) if is_store(one)}
            self._forget(assigned if isinstance(node, ast.For | ast.While) else set())
            self._names.specialised = bool(self._unit.knows(site, Fact.SPECIALISED))
            if self._unit.knows(line, Fact.EXCUSED) or self._blocked & _read_by(node):
                own = self._passed_over(node)
            elif obstacle := self._unit.knows(site, Fact.UNTRANSLATABLE):
                own = self._without(node, site, obstacle)
            else:
                try:
                    own = getattr(self, f"_{type(node).__name__.lower()}", self._other)(copy.deepcopy(node))
                except Blocked as call:  # It is still made, so that numba reads that function.
                    scopes = any(isinstance(one, ast.comprehension | ast.Lambda) for one in ast.walk(node))
                    own = [*([] if scopes else call.args), *self._passed_over(node)]
                except NotCompilable as error:
                    raise self._unit.failure(site, error.at(line)) from None
                except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
                    # To read an object's members runs the user's code, which may raise anything.
                    cause = NotCompilable(
                        f"Its values could not be read ({error!r:.120}): write it more simply."
                    )
                    raise self._unit.failure(site, cause.at(line)) from None
                self._require_assigned(own, site)
            self._forget(assigned)
            lines += [f"_m[LINE] = {mark}", *own] if own else []
            if own and re.match(r"(return|raise|break|continue)\b", own[-1]):
                break  # What follows may be for other settings alone.
            if own and jumps:
                self._in.statement = node
                lines.append(self._reach())
        return lines

    def _passed_over(self, node: ast.stmt) -> list[str]:
        """The code will never run. Its blocks are still translated, to find their obstacles."""
        self._unit.passed_over |= {one.attr for one in ast.walk(node) if isinstance(one, ast.Attribute)}
        blocks = [own for part in ("body", "orelse") if (own := getattr(node, part, None))]
        self._blocked |= {
            one.id
            for one in ast.walk(getattr(node, "target", ast.Pass()) if blocks else node)
            if is_store(one)
        }
        if isinstance(node, ast.Return):
            self.returns_nothing = True
            return ["raise ValueError"]
        head = "while _m[0]:" if isinstance(node, ast.For | ast.While) else "if _m[0]:"
        return [line for block in blocks for line in (head, *self.block(block))]

    def _require_assigned(self, lines: list[str], site: Any) -> None:
        """A statement that reads the result of one that was left out may be left out too, as in logging."""
        for name in re.findall(r"(?<![.\w])\w+", "\n".join(lines)) if self._unassigned else ():
            if name in self._unassigned and self._unit.samples.reaches(self._unassigned[name][0]):
                raise Discovered(site, Fact.UNTRANSLATABLE, self._unassigned[name][1])

    def _forget(self, names: set[str]) -> None:
        self._in.given = {name: known for name, known in self._in.given.items() if name not in names}

    def _without(self, node: ast.stmt, site: Any, obstacle: NotCompilable) -> list[str]:
        """In place of a statement that cannot be translated: nothing, if nothing reads what it changes."""
        line = self._names.line_of(node)
        if not (jumps_out(node) or self._unit.knows(site, Fact.NEEDED)):
            effects = self._in.effects_of(node)
            if not (effects.raises and self._unit.catching):
                self._in.leave_out(site, effects)
                self._unassigned |= dict.fromkeys(effects.variables, (line, obstacle))
                self._unit.notes |= {line: NOT_CHECKED} if effects.raises else {}
                return []
        if self._unit.samples.reaches(line):
            raise obstacle
        self._unit.notes[line] = IN_PYTHON
        return ["raise ValueError('it has no translation')"]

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
                    raise NotCompilable(
                        f"{path} holds objects or lists, so it cannot grow: let it hold tuples of numbers."
                    )
            case ast.Call(ast.Attribute(owner, "update"), [ast.Dict(keys, values)], []) if all(keys):
                self._in.records.require_unshared(code("{}[0]", owner))
                entries = [
                    ast.Assign([code("{}[{}]", owner, key)], one)
                    for key, one in zip(keys, values, strict=True)
                ]
                if len(entries) == 1 or not (self._names.path_of(owner) or self._tables.row_of(owner)):
                    return [line for entry in entries for line in self._assign(entry)]
                targets = ast.Tuple([entry.targets[0] for entry in entries])
                return self._store(targets, self._in.visit(ast.Tuple(values)))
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
        self._forget({one.arg for one in node.args.args} | set(self._names.stores))
        is_step, self._is_step = self._is_step, False
        body, self._is_step = self.block(node.body), is_step
        return [f"def {node.name}({', '.join(one.arg for one in node.args.args)}):", *body]

    def _if(self, node: ast.If) -> list[str]:
        if isinstance(test := self._in.test(node.test), ast.Constant):
            return self._lines(node.body if test.value else node.orelse)
        return [_text("if {}:", test), *self.block(node.body), "else:", *self.block(node.orelse)]

    def _otherwise(self, node: Any) -> list[str]:
        return ["else:", *self.block(node.orelse)] if node.orelse else []

    def _while(self, node: ast.While) -> list[str]:
        return [_text("while {}:", self._in.test(node.test)), *self.block(node.body), *self._otherwise(node)]

    def _for(self, node: ast.For) -> list[str]:
        sites = [self._names.site_of(one) for one in ast.walk(node) if isinstance(one, ast.stmt)]
        fails = self._names.specialised or any(self._unit.knows(site, Fact.UNTRANSLATABLE) for site in sites)
        if fails and (turns := unrolling.turns(self._names, node.target, node.iter, node.body)):
            return self._lines([*(one for turn in turns for one in turn), *node.orelse])
        return [
            _text("for {} in {}:", node.target, self._tables.loop(node.target, node.iter)),
            *self.block(node.body),
            *self._otherwise(node),
        ]

    def _try(self, node: ast.Try) -> list[str]:
        with self._catching(bool(node.handlers)):
            body = self._lines(node.body)
        if body and re.match(r"(return|raise|break|continue)\b", body[-1]):
            return body
        return body + self._lines([*node.orelse, *node.finalbody])

    @contextlib.contextmanager
    def _catching(self, catches: bool) -> Iterator[None]:
        outer, self._unit.catching = self._unit.catching, self._unit.catching or catches
        yield
        self._unit.catching = outer

    def _raise(self, node: ast.Raise) -> list[str]:
        return ["raise ValueError('the env raised an error')"]

    def _assert(self, node: ast.Assert) -> list[str]:
        return [_text("assert {}, 'an assertion failed'", self._in.test(node.test))] if __debug__ else []

    def _return(self, node: ast.Return) -> list[str]:
        whole = isinstance(node.value, ast.Tuple) and len(node.value.elts) in (4, 5)
        if not self._is_step and not (whole and self._names.definition.name == "step" and self._is_an_env()):
            return [_text("return {}", self._in.visit(node.value) if node.value else "None")]
        if isinstance(node.value, ast.Call):
            return [_text("return {}", self._in.visit_Call(node.value, is_step=True))]
        if not (whole and isinstance(node.value, ast.Tuple)):
            raise NotCompilable("Write it as `return observation, reward, terminated, truncated, info`.")
        *results, info = node.value.elts
        names = [self._temporary() for _ in results]
        observer, tell = self._observers.get(getattr(results[0], "id", "")), "tell_step"
        values = [self._in.visit(copy.deepcopy(one)) for one in results]
        if observer is None and self._is_step:
            observer = deferring.deferred(self._in, results[0], values[0], list(node.value.elts[1:]))
        if observer is not None:
            values[0], tell = ast.Constant(observer), "tell_step_unseen"
        lines = [_text("{} = {}", name, one) for name, one in zip(names, values, strict=True)]
        if not self._is_step:  # A wrapper or a subclass gets it.
            reads = (
                isinstance(info, ast.Dict | ast.Name)
                or self._unit.samples.told
                or not self._names.specialised
            )
            kept = (
                self._in.visit(info)
                if reads
                else code(
                    "({}, opaque({!r}))[1]",
                    ast.Tuple([ast.Constant(0), *self._in.for_its_effects(info)]),
                    UNREAD,
                )
            )
            return [*lines, _text("return {}, {}", ", ".join(names), kept)]
        if isinstance(info, ast.Dict):
            lines.append(ast.unparse(self._in.visit_Dict(info, is_read=False)))
        else:
            lines += map(
                ast.unparse,
                [self._in.visit(info)] if self._unit.samples.told else self._in.for_its_effects(info),
            )
        return [
            *lines,
            f"return serving.{tell}(_s, {', '.join([*names, 'False'][:4])})",
        ]  # The old Gym has one ending.

    def _is_an_env(self) -> bool:
        """Whether this function is a method of an env or a wrapper."""
        own = next(iter(self._names.bound.values()), None)
        return own is not None and hasattr(self._unit.values(own)[0], "action_space")

    def _annassign(self, node: ast.AnnAssign) -> list[str]:
        return self._assign(ast.Assign([node.target], node.value)) if node.value else []

    def _augassign(self, node: ast.AugAssign) -> list[str]:
        self._in.records.require_unshared(node.target)
        if (key := self._key_in_variable(node.target)) is not None:
            parts = self._in.visit(copy.deepcopy(node.target)), node.op, self._in.visit(node.value)
            return self._store_entry(
                node.target, key, self._in.arithmetic(*parts, isinstance(node.op, GUARDED))
            )
        if (row := self._tables.row_of(node.target)) and self._tables.form(row) == "number":
            named = Row(row.column, ast.Name(self._temporary()))
            result = self._in.arithmetic(self._tables.value(named), node.op, self._in.visit(node.value))
            return [_text("{} = {}", named.place, row.place), *self._store_in_row(named, result)]
        field, lines = self._in.changed(node.target), list[str]()
        whole = field is not None and field is self._in.field_in(node.target)
        if field is None and not isinstance(node.target, ast.Name) and self._names.path_of(node.target):
            return self._store(node.target, self._in.visit(node.value))
        target: Any = ast.parse(ast.unparse(node.target), mode="eval").body
        target.ctx = ast.Store() if isinstance(target, ast.Subscript) else target.ctx
        target = self._in.visit(target)
        if field and whole and field.kind.form in ("number", "tuple"):
            return self._store(node.target, self._in.arithmetic(target, node.op, self._in.visit(node.value)))
        if is_item := isinstance(target, ast.Subscript) and not whole:
            lines = self._find_once(target)
        name, value = self._temporary(), self._in.visit(node.value)
        if field and whole and field.kind.form != "array" and isinstance(node.op, ast.Add):
            value = code("lib.fit({}_type, {})", field.name, value)
        if isinstance(node.op, GUARDED):
            lines.append(_text("{} = {}", name, self._in.arithmetic(target, node.op, value, in_place=True)))
        else:
            lines += [
                _text("{} = {}", name, target),
                ast.unparse(ast.AugAssign(ast.Name(name), node.op, value)),
            ]
        if is_item:
            return [*lines, self._store_item(target, field, ast.Name(name))]
        return lines + (self._store(node.target, ast.Name(name)) if isinstance(node.target, ast.Name) else [])

    def _key_in_variable(self, target: Any) -> str | None:
        """Its key, if it is the entry of a record that a variable holds."""
        held = self._names.path_of(target) or self._tables.row_of(target) or self._in.frames.lookup(target)
        return None if held else self._in.records.key_of(target)

    def _store_entry(self, target: Any, key: str, value: Any) -> list[str]:
        return [_text("{} = {}", target.value, self._in.records.changed(target.value, key, value))]

    def _find_once(self, item: Any) -> list[str]:
        """Give names to a translated item's container and indices, since to find one may draw a number."""
        lines = list[str]()

        def named(part: Any) -> Any:
            if isinstance(part, ast.Tuple):
                return ast.Tuple(list(map(named, part.elts)))
            if isinstance(part, ast.Slice):
                return ast.Slice(named(part.lower), named(part.upper), named(part.step))
            if isinstance(part, ast.Name | ast.Constant | None):
                return part
            lines.append(_text("{} = {}", name := self._temporary(), part))
            return ast.Name(name)

        item.value, item.slice = named(item.value), named(item.slice)
        return lines

    def _store_item(self, item: Any, field: Any, value: Any) -> str:
        """Into a translated item, whose container is cheap to find. That may be a `field`, or lie in one."""
        if field and field.kind.form != "array":
            value = code(
                "lib.fit({}_{}, {})",
                field.name,
                "type" if isinstance(item.slice, ast.Slice) else "item",
                value,
            )
        else:
            exact = self._unit.stands_for_lists(field) if field else "HAS_LISTS_OF_LISTS"
            value = code("lib.storable({}, {}, {})", item.value, value, exact)
        return _text("{} = {}", item, value)

    def _temporary(self) -> str:
        self._temporaries += 1
        return f"_t{self._temporaries}"

    def _assign(self, node: ast.Assign) -> list[str]:
        first, path = node.targets[0], self._names.path_of(node.value)
        for target in node.targets:
            self._in.records.require_unshared(target)
            self._in.records.note_stored(target, node.value if len(node.targets) == 1 else None)
        is_kept = bool(
            path and self._unit.knows(path.key, Fact.REPLACED)
        )  # It stays the record as it is now.
        if is_kept:
            self._in.records.note_shared(path)
        alone = isinstance(first, ast.Name) and self._names.stores[first.id] == 1 and len(node.targets) == 1
        alone = alone and first.id not in self._names.parameters  # type: ignore[attr-defined]
        if alone and isinstance(first, ast.Name):
            if (found := self._in.frames.lookup(node.value)) and self._in.frames.is_a_row(found):
                self._names.lookups[first.id] = Lookup(found.table, ast.Name(first.id))
                return [_text("{} = {}", first, found.place)]
            if is_kept and first.id not in self._changed_in_place():
                path = None
            if not path and isinstance(node.value, ast.Dict | ast.DictComp):
                return self._assign_dict(first, node.value)
            self._names.bound.pop(first.id, None)  # An earlier turn of a loop that is written out.
        if alone and path and self._names.is_fixed(path) and not _is_none(node.value):
            self._names.bound[first.id] = path  # type: ignore[attr-defined]
            return []
        if (
            isinstance(node.value, ast.Dict)
            and all(node.value.keys)
            and not isinstance(first, ast.Name)
            and self._tables.row_of(first)
        ):
            if own := self._names.path_of(first):
                self._unit.require(own.key, Fact.REPLACED)
            entries = ast.Tuple([code("{}[{}]", first, key) for key in node.value.keys])
            return self._store(entries, self._in.visit(ast.Tuple(node.value.values)))
        if isinstance(first, ast.Name) and len(node.targets) == 1 and not (_is_none(node.value) or is_kept):
            row = self._tables.row_of(node.value)
            if row and self._tables.form(row) == "object":
                if self._names.rows.setdefault(first.id, row.column).key != row.column.key:
                    raise NotCompilable(f"{first.id} stands for an item of another list too: use a new name.")
                return [_text("{} = {}", first, row.place)]
        if (
            isinstance(first, ast.Subscript)
            and len(node.targets) == 1
            and (key := self._key_in_variable(first)) is not None
            and not self._in.records.is_read(key)
        ):
            observed = any(key in keys for keys in self._unit.samples.keys)
            checks = [code("lib.require_unread({})", self._in.visit(first.value))] if observed else []
            return list(map(ast.unparse, [*checks, *self._in.told(key, node.value)]))
        value, body = self._in.visit(copy.deepcopy(node.value)), self._names.definition.body
        if (
            alone
            and isinstance(first, ast.Name)
            and self._is_step
            and self._in.statement in body
            and deferring.is_only_returned(self._names.definition, first.id)
        ):
            later: Any = body[body.index(self._in.statement) + 1 :]
            if (observer := deferring.deferred(self._in, node.value, value, later)) is not None:
                self._observers[first.id] = observer
                return []
        if len(node.targets) == 1:
            return self._store(first, value)
        name = self._temporary()
        return [
            _text("{} = {}", name, value),
            *(line for one in node.targets for line in self._store(one, ast.Name(name))),
        ]

    def _changed_in_place(self) -> set[str]:
        """The variables of which some line assigns an attribute or an item."""
        nodes = [
            one for one in ast.walk(self._names.definition) if isinstance(one, ast.Attribute | ast.Subscript)
        ]
        return {getattr(one.value, "id", "") for one in nodes if isinstance(one.ctx, ast.Store)}

    def _assign_dict(self, variable: ast.Name, value: Any) -> list[str]:
        value = (
            unrolling.comprehension(self._names, value) or value if isinstance(value, ast.DictComp) else value
        )
        if not isinstance(value, ast.Dict):
            return self._store(variable, self._in.visit(value))
        value = self._in.written_out(value)
        if all(isinstance(key, ast.Constant) and type(key.value) is str for key in value.keys):
            self._names.keys[variable.id] = list(dict.fromkeys(key.value for key in value.keys))
        items = [one for one in ast.walk(self._names.definition) if isinstance(one, ast.Subscript)]
        later = [
            self._names.text_of(one.slice) for one in items if getattr(one.value, "id", "") == variable.id
        ]
        is_record = any(self._in.records.is_read(key) for key in later if key is not None)
        return self._store(variable, self._in.visit_Dict(value, is_record=is_record))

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
            for at, one in enumerate(target.elts if values else ()):
                if isinstance(one, ast.Subscript) and not plain[at]:  # A swap of rows has such targets.
                    values[at] = self._in.apart_from_lists(values[at])
            if values:
                lines += [
                    _text("{} = {}", name, one)
                    for name, one, skip in zip(names, values, plain, strict=True)
                    if not skip
                ]
            else:
                lines.append(_text("{}, = {}", ", ".join(names), self._in.records.as_tuple(value)))
            for at, one in enumerate(target.elts):
                lines += self._store(one, values[at] if values and plain[at] else ast.Name(names[at]))
            return lines
        if (path := self._names.path_of(target)) is not None:
            return self._store_field(target, path, value)
        if row := self._tables.row_of(target):
            return self._store_in_row(row, value)
        if (key := self._key_in_variable(target)) is not None:
            return self._store_entry(
                target,
                key,
                code("serving.{}(_s, {})", TOLD[key], value) if key in self._unit.samples.told else value,
            )
        if self._in.frames.lookup(target):
            raise NotCompilable(
                "A table of pandas's cannot be changed in a step: keep those numbers in an array."
            )
        if not isinstance(target, ast.Subscript):
            raise NotCompilable(
                "Only the attributes of the env, and of the objects that it holds, can be assigned."
            )
        field, name = self._in.changed(target), self._temporary()
        item = self._in.visit(copy.deepcopy(target))
        return [
            _text("{} = {}", name, value),
            *self._find_once(item),
            self._store_item(item, field, ast.Name(name)),
        ]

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
        field.changes = field.assigned = True
        return [_text("{} = lib.fit({}_item, {})", self._tables.value(row), field.name, value)]

    def _store_field(self, target: ast.AST, path: Path, value: Any) -> list[str]:
        if self._names.getter_of(path):
            raise NotCompilable(f"{path} is a property: assign the attribute behind it.")
        if members := self._in.records.members(target):
            self._unit.require(path.key, Fact.REPLACED)
            name, is_dict = self._temporary(), type(self._unit.values(path)[0]) is dict
            entries = [self._in.records.entry(ast.Name(name), key, not is_dict) for key in members]
            stores = [
                line for pair in zip(members.values(), entries, strict=True) for line in self._store(*pair)
            ]
            return [_text("{} = {}", name, value), *stores]
        if not (self._unit.knows(path.key, Fact.ASSIGNED) or self._unit.holds_data(path)):
            raise Discovered(path.key, Fact.ASSIGNED)
        if (field := self._in.changed(target)) is None:
            raise NotCompilable(
                f"{path} is not made of numbers, so it cannot be assigned: keep it as a number or an array."
            )
        if _is_none(value):
            if not field.optional:
                raise Discovered(path.key, Fact.SET_TO_NONE)
            return [f"_s.{field.name}_none = True"]
        if ast.unparse(value) in ("[]", "list([])"):
            value = code("_s.{}[:0]", field.name)
        return [
            _text("_s.{0} = lib.fit({0}_type, {1})", field.name, value),
            *[f"_s.{field.name}_none = False"] * field.optional,
        ]
