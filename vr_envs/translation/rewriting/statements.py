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

from vr_envs.translation.fields import Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting import deferring, unrolling
from vr_envs.translation.rewriting.assignments import Assignments, line_from
from vr_envs.translation.rewriting.calls import Calls
from vr_envs.translation.rewriting.effects import Analysis, is_store, jumps_out
from vr_envs.translation.rewriting.expressions import UNREAD
from vr_envs.translation.rewriting.names import Names
from vr_envs.translation.rewriting.simplifying import code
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
    used = {
        node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name) and not is_store(node)
    }
    for site, variables in calls.unchanged:
        if variables & (used | {*parameters}):
            raise Discovered(site, Fact.NEEDED)
    unit.sources.append(source)
    return name


def _read_by(node: ast.stmt) -> set[str]:
    """The names in a statement, but for its blocks and what it only assigns."""
    parts = [part for part in ast.iter_child_nodes(node) if not isinstance(part, ast.stmt)]
    own = {
        one.id for part in parts for one in ast.walk(part) if isinstance(one, ast.Name) and not is_store(one)
    }
    return own | {getattr(getattr(node, "target", None), "id", "")}


class _Statements(Assignments):
    def __init__(self, calls: Calls, is_step: bool) -> None:
        super().__init__(calls, is_step)
        self._branch = 0
        # Lines that were left out would have assigned these.
        self._unassigned: dict[str, tuple[Any, NotCompilable]] = {}
        self._failed: list[tuple[ast.stmt, Any, NotCompilable]] = []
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
            elif self._only_logs(node, site):
                own = []
            else:
                try:
                    own = getattr(self, f"_{type(node).__name__.lower()}", self._other)(copy.deepcopy(node))
                    self._require_no_copy_changed(node)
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

    def _require_no_copy_changed(self, node: ast.stmt) -> None:
        if self._unit.copied_rows and not hasattr(node, "body"):
            for name, changed in self._in.effects_of(node).indirect.items():
                if name not in (*self._names.rows, *self._names.bound) and changed & self._unit.copied_rows:
                    raise NotCompilable("It changes a list within a table by another name: index the table.")

    def _forget(self, names: set[str]) -> None:
        self._in.given = {name: known for name, known in self._in.given.items() if name not in names}

    def _without(self, node: ast.stmt, site: Any, obstacle: NotCompilable) -> list[str]:
        """In place of a statement that cannot be translated: nothing, if nothing reads what it changes."""
        line = self._names.line_of(node)
        self._failed.append((node, site, obstacle))
        if not (jumps_out(node) or self._unit.knows(site, Fact.NEEDED)):
            effects = self._in.effects_of(node)
            if not (effects.raises and self._unit.catching):
                self._in.leave_out(site, effects)
                self._unassigned |= dict.fromkeys(effects.variables, (line, obstacle))
                self._unit.notes |= {line: NOT_CHECKED} if effects.raises else {}
                return []
        if self._unit.samples.reaches(line):
            for statement, own, cause in self._failed:  # This one may only lack another's result.
                if cause is obstacle:
                    self._seek_another_way(statement, own)
            raise obstacle
        self._unit.notes[line] = IN_PYTHON
        return ["raise ValueError('it has no translation')"]

    def _seek_another_way(self, node: ast.stmt, site: Any) -> None:
        """What it changes may be a log that other lines add to too, or else need packing."""
        changed = self._in.effects_of(node).attributes
        for name in sorted(changed) if self._unit.knows(site, Fact.NEEDED) else ():
            self._unit.require(name, Fact.LOG)
        parts = [part for part in ast.iter_child_nodes(node) if not isinstance(part, ast.stmt)]
        named = [one for part in parts for one in ast.walk(part) if isinstance(one, ast.Attribute)]
        with contextlib.suppress(NotCompilable):
            for path in filter(None, map(self._names.path_of, named)):
                self._unit.values(path)
        self._unit.pack_what_is_reshaped({one.attr for one in named}, changed)

    def _only_logs(self, node: ast.stmt, site: Any) -> bool:
        logs = self._unit.known(Fact.LOG).keys()
        if not logs or jumps_out(node) or self._unit.knows(site, Fact.NEEDED):
            return False
        own = self._in.effects_of(node)
        if found := bool(own.attributes) and own.attributes <= logs and not (own.variables or own.raises):
            self._in.leave_out(site, own)
        return found

    def _other(self, node: ast.stmt) -> list[str]:
        if not isinstance(node, ast.Pass | ast.Break | ast.Continue):
            raise NotCompilable(
                "Use only assignments, calls, if, for, while, return, and match on plain values."
            )
        return [ast.unparse(node)]

    def _expr(self, node: ast.Expr) -> list[str]:
        match node.value:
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
            case ast.Call(ast.Attribute(ast.Name() as owner, "update"), given, named) if (
                not self._names.path_of(owner)
            ):
                more = ast.Dict(
                    [ast.Constant(one.arg) if one.arg else None for one in named],
                    [one.value for one in named],
                )
                told = given if self._unit.samples.told else []  # They may hold a mask.
                checked = [code("lib.require_unread({})", self._in.visit(one)) for one in (owner, *told)]
                checked += [part for one in given[len(told) :] for part in self._in.for_its_effects(one)]
                return list(map(ast.unparse, [*checked, self._in.visit_Dict(more, is_read=False)]))
        return [line_from("{}", self._in.visit(node.value))]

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
        return [line_from("if {}:", test), *self.block(node.body), "else:", *self.block(node.orelse)]

    def _otherwise(self, node: Any) -> list[str]:
        return ["else:", *self.block(node.orelse)] if node.orelse else []

    def _while(self, node: ast.While) -> list[str]:
        return [
            line_from("while {}:", self._in.test(node.test)),
            *self.block(node.body),
            *self._otherwise(node),
        ]

    def _for(self, node: ast.For) -> list[str]:
        sites = [self._names.site_of(one) for one in ast.walk(node) if isinstance(one, ast.stmt)]
        fails = self._names.specialised or any(self._unit.knows(site, Fact.UNTRANSLATABLE) for site in sites)
        if fails and (turns := unrolling.turns(self._names, node.target, node.iter, node.body)):
            return self._lines([*(one for turn in turns for one in turn), *node.orelse])
        return [
            line_from("for {} in {}:", node.target, self._tables.loop(node.target, node.iter)),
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
        return [line_from("assert {}, 'an assertion failed'", self._in.test(node.test))] if __debug__ else []

    def _return(self, node: ast.Return) -> list[str]:
        whole = isinstance(node.value, ast.Tuple) and len(node.value.elts) in (4, 5)
        if not self._is_step and not (whole and self._names.definition.name == "step" and self._is_an_env()):
            return [line_from("return {}", self._in.visit(node.value) if node.value else "None")]
        if isinstance(node.value, ast.Call):
            return [line_from("return {}", self._in.visit_Call(node.value, is_step=True))]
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
        lines = [line_from("{} = {}", name, one) for name, one in zip(names, values, strict=True)]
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
            return [*lines, line_from("return {}, {}", ", ".join(names), kept)]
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
