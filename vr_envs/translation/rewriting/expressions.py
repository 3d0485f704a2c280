"""Rewrites the user's expressions: attributes become fields of `_s`."""

import abc
import ast
import copy
import enum
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from vr_envs.spaces.actions import ActionParts
from vr_envs.support.checks import InputError
from vr_envs.translation.fields import ABSENT, ENV, Field, Path, encoded
from vr_envs.translation.guards import holds_no_numbers, outcome_of
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting import unrolling
from vr_envs.translation.rewriting.effects import Analysis, Effects, package_of
from vr_envs.translation.rewriting.frames import Frames
from vr_envs.translation.rewriting.names import LIBRARIES, Names
from vr_envs.translation.rewriting.records import Records
from vr_envs.translation.rewriting.simplifying import code, is_call_of
from vr_envs.translation.rewriting.tables import Tables
from vr_envs.translation.unit import Discovered, Fact

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda one, many: one in many,
    ast.NotIn: lambda one, many: one not in many,
}
# The functions of `operator` for the operands as they stand, and swapped.
_SIGNS: dict[type, tuple[str, str]] = {
    ast.Lt: ("lt", "gt"),
    ast.LtE: ("le", "ge"),
    ast.Gt: ("gt", "lt"),
    ast.GtE: ("ge", "le"),
}
_SIGNS |= {ast.Eq: ("eq", "eq"), ast.NotEq: ("ne", "ne")}
_CANNOT_BE_MADE: dict[type, str] = {
    ast.JoinedStr: "Text cannot be put together: use a number or a tuple of numbers.",
    ast.DictComp: "A dict's keys must be known beforehand: use an array.",
    ast.Lambda: "A lambda cannot be made in a step: define it with def, or keep it in an attribute.",
    ast.Yield: "A generator cannot be compiled: return a list.",
}
TOLD = {"action_mask": "tell_mask", "control_variate": "tell_luck"}
UNREAD = "a dict that was made in a step"
# These can overflow, or leave the whole numbers.
GUARDED = (ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.LShift, ast.RShift)


def _bounds(space: Any) -> Any:
    """For each of its numbers: the least, the most, and whether it is whole."""
    if isinstance(space, gymnasium.spaces.Box):
        bounds = space.low.ravel(), space.high.ravel(), np.full(space.low.size, space.dtype.kind != "f")
    elif isinstance(space, gymnasium.spaces.Discrete):
        bounds = [space.start], [space.start + space.n - 1], [True]  # type: ignore[assignment]
    else:
        bounds = (parts := ActionParts(space)).lows, parts.highs, parts.levels > 0
    return np.array(bounds, float)


def _is_float(node: ast.AST) -> bool:
    """Whether a translated expression is known to be, so that its arithmetic needs no guard."""
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.Div) or _is_float(node.left) or _is_float(node.right)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.USub) and _is_float(node.operand)
    return getattr(node, "is_float", False) or isinstance(getattr(node, "value", None), float)


class Expressions(ast.NodeTransformer, abc.ABC):
    """All but calls, which `Calls` adds.

    Attributes:
        statement: the one that is being translated.
        given: the parameters that have not been assigned so far, and whether each is known not to be None.
        unchanged: the variables that code which was left out may change, so that nothing may read them.
    """

    statement: Any

    def __init__(self, names: Names, analysis: Callable[[], Analysis]) -> None:
        self.names, self.unit, self._analysis = names, names.unit, analysis
        self.tables = Tables(names, self.visit, self.value_of)
        self.frames = Frames(names, self.visit, self.value_of)
        self.records = Records(names, self.visit, self.value_of)
        self.given: dict[str, bool] = {}
        self.unchanged: list[tuple[Any, set[str]]] = []

    def effects_of(self, node: ast.AST) -> Effects:
        return self._analysis().effects(node, self.names.function)

    def leave_out(self, site: Any, effects: Effects) -> None:
        self.unit.left_out.append((site, effects.attributes))
        self.unchanged.append((site, effects.variables))

    def for_its_effects(self, node: ast.AST) -> list[Any]:
        """Of an expression whose value nothing reads: itself, translated, if what it changes is read."""
        site = self.names.site_of(self.statement), ast.dump(node)
        if self.unit.knows(site, Fact.NEEDED):
            return [self.visit(node)]
        if any(isinstance(part, ast.Call | ast.Attribute | ast.NamedExpr) for part in ast.walk(node)):
            self.leave_out(site, self.effects_of(node))
        return []

    def reach(self) -> tuple[int, Any]:
        """The mark of a new branch, and the call that reports it."""
        mark = self.unit.mark(self.names.line_of(self.statement))
        return mark, code("ops.reach(_m, {})", mark)

    def _branch(self, translated: ast.AST) -> Any:
        return code("({}, {})[1]", self.reach()[1], translated)

    def generic_visit(self, node: ast.AST) -> Any:
        if type(node) in _CANNOT_BE_MADE:
            raise NotCompilable(_CANNOT_BE_MADE[type(node)])
        if isinstance(node, ast.Starred):
            raise NotCompilable("It cannot be unpacked with a star there: write each item out.")
        return super().generic_visit(node)

    @abc.abstractmethod
    def _call_own(self, function: Path, owner: Any, node: ast.Call) -> Any: ...

    def field_in(self, node: ast.AST) -> Field | None:
        path = self.names.path_of(node)
        return (
            self.unit.field(path)
            if path and not self.names.getter_of(path) and self.unit.holds_data(path)
            else None
        )

    def changed(self, node: ast.AST) -> Field | None:
        """The field that a store to `node`, or to an item of it, would change."""
        whole = self.field_in(node)
        while (field := self.field_in(node)) is None:
            if row := self.tables.row_of(node):
                if (field := self.tables.field(row)) is None:
                    raise NotCompilable(
                        f"{row.column} cannot change so, as it is no number or array. If its rows differ in "
                        "length, keep them in a numpy array, with a count for each."
                    )
                break
            if not isinstance(node, ast.Subscript):
                break
            node = node.value
        if field and field.path.root is not ENV:
            raise NotCompilable(f"It changes {field.path}, which is no attribute of the env: make it one.")
        if field:
            field.changes = field.assigned = True
            field.written_at = field.written_at if whole else self.names.line_of(self.statement)
        return field

    def _reference(self, node: Any) -> Any:
        if (row := self.tables.row_of(node)) and self.tables.are(row, dict):
            keys = list(next(iter(self.tables.entries(row)), ()))
            if any(set(keys) == set(known) for known in self.unit.samples.keys):  # It is an observation.
                return self.visit(
                    ast.Dict(list(map(ast.Constant, keys)), [code("{}[{!r}]", node, key) for key in keys])
                )
        if path := self.names.path_of(node):
            getter = self.names.getter_of(path)
            if getter:
                return self._call_own(*getter, ast.Call(node, [], []))
            return self.records.whole(node) or self.value_of(path)
        if row:
            return self.tables.value(row)
        if found := self.frames.value(node):
            return found
        if isinstance(node, ast.Attribute):
            if key := self.records.key_of(node):
                return self.records.entry(self.visit(node.value), key, True)
            if (own := self.records.function_of(node.attr)) and isinstance(own[1], property):
                return self._call_own(
                    Path(own[1].fget), self.records.instance(node.value, own[0]), ast.Call(node, [], [])
                )
            owner = self.tables.row_of(node.value)
            if owner and isinstance(member := self.tables.function_of(owner, node.attr), property):
                return self._call_own(Path(member.fget), owner, ast.Call(node, [], []))
            if node.attr == "value":  # A member of an Enum is its value already.
                return self.visit(node.value)
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return self.value_of(Path(node.value)) if isinstance(node.value, np.dtype | str | bytes) else node

    visit_Name = visit_Attribute = _reference

    def value_of(self, path: Path) -> Any:
        if path.root in (np, math) if inspect.ismodule(path.root) else False:
            return code(f"{path.root.__name__.replace('numpy', 'np')}.{path.steps[0][1]}")
        if self.unit.holds_data(path):
            field = self.unit.field(path)
            found = code("lib.present(_s.{0}_none, _s.{0})" if field.optional else "_s.{0}", field.name)
            found.is_float = field.kind.form in ("number", "array") and field.kind.types[0].startswith(
                "float"
            )
            return found
        value = self.unit.fixed(path)
        if value is None or isinstance(value, str | bytes):
            return ast.Constant(encoded(value))
        if row := self.tables.whole(path):
            return self.tables.value(row)
        if isinstance(value, np.dtype) or any(value is kind for kind in (bool, int, float)):
            return code(f"np.{np.dtype(value).name.replace('bool', 'bool_')}")
        if package_of(value) == "pandas":
            raise NotCompilable(
                f"{path} is a table of pandas's: choose a row and a column, or add .to_numpy()."
            )
        if value is ABSENT:
            raise NotCompilable(f"{path} does not exist after reset().")
        raise NotCompilable(
            f"{path} is a {type(value).__name__}. Only numbers can be used so, and tuples, lists, deques and "
            "numpy arrays of them."
        )

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if self.names.path_of(node) or self.tables.row_of(node):
            return self._reference(node)
        if found := self.frames.value(node):
            return found
        if (
            isinstance(node.value, ast.Call)
            and not isinstance(node.slice, ast.Slice)
            and (table := self.names.path_of(node.value))
        ):
            return ast.Subscript(self.value_of(table), self.visit(node.slice))  # It needs no copy.
        if getattr(node.value, "attr", "") == "flat":  # numba does not check an index into it.
            return ast.Subscript(code("{}.reshape(-1)", self.visit(node.value.value)), self.visit(node.slice))  # type: ignore[attr-defined]
        if isinstance(node.slice, ast.Call) and is_call_of(node.slice, "tuple"):
            return code("{0}[lib.index_in({0}, {1})]", self.visit(node.value), self.visit(node.slice.args[0]))
        reads = isinstance(getattr(node, "ctx", None), ast.Load)
        if (key := self.records.key_of(node)) is not None:
            return self.records.entry(self.visit(node.value), key)
        if reads and self.records.has_written_keys(node.value):
            return code("records.item({}, {})", self.visit(node.value), self.visit(node.slice))
        if self.records.classes and reads:
            found = ast.Subscript(self.records.as_tuple(self.visit(node.value)), self.visit(node.slice))
            return self.apart_from_lists(found) if isinstance(node.slice, ast.Slice) else found
        if self.names.specialised and any(isinstance(one, ast.Name) for one in (node.value, node.slice)):
            parts = [  # A variable may be None where it is not used.
                code("unwrapped({})", self.visit(one)) if isinstance(one, ast.Name) else self.visit(one)
                for one in (node.value, node.slice)
            ]
            found = ast.Subscript(*parts)
            return self.apart_from_lists(found) if isinstance(node.slice, ast.Slice) and reads else found
        copies = isinstance(node.slice, ast.Slice) and reads
        return self.apart_from_lists(self.generic_visit(node)) if copies else self.generic_visit(node)

    def apart_from_lists(self, value: Any) -> Any:
        """It takes a translated value that Python would not let a list of lists change."""
        return code("apart_from_lists(_s, {})", value) if self.unit.knows(ENV, Fact.NESTED) else value

    def visit_DictComp(self, node: ast.DictComp) -> Any:
        found = unrolling.comprehension(self.names, node)
        return self.visit(found) if found else self.generic_visit(node)

    def written_out(self, node: ast.Dict) -> ast.Dict:
        """With the entries of each `**other` whose keys are known."""
        keys, values = list[Any](), list[ast.expr]()
        for key, value in zip(node.keys, node.values, strict=True):
            own = unrolling.keys_of(self.names, value) if key is None else None
            text = self.names.text_of(key) if key else None
            keys += map(ast.Constant, own) if own else [key if text is None else ast.Constant(text)]
            values += [code("{}[{!r}]", value, one) for one in own] if own else [value]
        return ast.Dict(keys, values)

    def visit_Dict(self, node: ast.Dict, is_read: bool = True, is_record: bool = False) -> Any:
        """An observation or an action becomes a tuple, and a dict that is read a record.

        Any other can only be passed on, as an `info`.
        """
        node = self.written_out(node)
        keys: list[Any] = [key.value if isinstance(key, ast.Constant) else None for key in node.keys]
        if order := next((own for own in self.unit.samples.keys if set(own) == set(keys)), None):
            values = [self.told(key, value, True)[0] for key, value in zip(keys, node.values, strict=True)]
            places = [len(keys) - 1 - keys[::-1].index(key) for key in order]
            if places == list(range(len(keys))):
                return ast.Tuple(values)
            return code(
                "(lambda _all: ({},))({})", ", ".join(f"_all[{at}]" for at in places), ast.Tuple(values)
            )
        if (
            is_read
            and all(type(key) in (str, int) for key in keys)
            and (is_record or any(map(self.records.is_read, keys)))
        ):
            if self.records.object_type(tuple(keys)):
                return self.records.made(
                    dict, dict(zip(keys, map(self.records.member, node.values), strict=True))
                )
            entries = [self._entry(key, value) for key, value in zip(keys, node.values, strict=True)]
            if len(set(keys)) < len(keys):  # A key keeps its first place, and its last value.
                last = {key: code("_all[{}]", at) for at, key in enumerate(keys)}
                return code("(lambda _all: {})({})", self.records.made(dict, last), ast.Tuple(entries))
            return self.records.made(dict, dict(zip(keys, entries, strict=True)))
        kept = [one for key, value in zip(keys, node.values, strict=True) for one in self.told(key, value)]
        return (
            code("({}, opaque({!r}))[1]", ast.Tuple(kept), UNREAD) if kept else code("opaque({!r})", UNREAD)
        )

    def _entry(self, key: str, value: ast.expr) -> Any:
        if self.records.is_read(key):
            return self.told(key, value, True)[0] if key in self.unit.samples.told else self.visit(value)
        return code("({}, opaque({!r}))[1]", ast.Tuple([ast.Constant(0), *self.told(key, value)]), UNREAD)

    def told(self, key: Any, value: ast.expr, observed: bool = False) -> list[Any]:
        """What must run of a dict's entry. Planners read only two keys of an `info`."""
        samples = self.unit.samples
        if key == "action_mask" and not samples.masked:
            raise Discovered(ENV, Fact.MASKED)
        if key in samples.told or (observed and key == "action_mask"):
            self.unit.tells_masks |= key == "action_mask"
            return [code("serving.{}(_s, {})", TOLD[key], self.visit(value))]
        return [self.visit(value)] if observed else self.for_its_effects(value)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.MatMult):
            return code("lib.dot({}, {})", self.visit(node.left), self.visit(node.right))
        if self._is_text(node.left) or self._is_text(node.right):
            raise NotCompilable("Strings can be stored and compared, but not joined.")
        return self.arithmetic(self.visit(node.left), node.op, self.visit(node.right))

    def arithmetic(
        self, left: ast.expr, operation: ast.operator, right: ast.expr, in_place: bool = False
    ) -> Any:
        """Its operands are translated already."""
        constant = all(isinstance(getattr(one, "operand", one), ast.Constant) for one in (left, right))
        real = (_is_float(left) or _is_float(right)) and not isinstance(operation, ast.Pow)
        if not in_place and (not isinstance(operation, GUARDED) or constant or real):
            return ast.BinOp(left, operation, right)
        name = "i" * in_place + type(operation).__name__.lower()
        found = code("ops.{}(_m, {}, {})", name, left, right)
        found.is_float = _is_float(left) or _is_float(right)
        return found

    def _is_text(self, node: ast.AST) -> bool:
        path = self.names.path_of(node)
        return bool(path) and any(isinstance(value, str | bytes) for value in self.unit.values(path))  # type: ignore[arg-type]

    def contains(self, space: Path, item: ast.expr) -> Any:
        try:
            _bounds(self.unit.fixed(space))
        except InputError:
            raise NotCompilable(f"{space} is no space of bounded numbers: test the values.") from None
        return code("lib.contains({}, {})", self.value_of(space.then("(", _bounds)), self.literal(item))

    def visit_ListComp(self, node: ast.ListComp | ast.GeneratorExp) -> Any:
        if self.names.specialised and (found := unrolling.comprehension(self.names, node)):
            return self.visit(found)
        outer = dict(self.names.rows)
        loops = [
            ast.comprehension(
                one.target, self.tables.loop(one.target, one.iter), list(map(self.test, one.ifs)), 0
            )
            for one in node.generators
        ]
        found, self.names.rows = ast.ListComp(self.visit(node.elt), loops), outer
        return found

    visit_GeneratorExp = visit_ListComp

    def visit_List(self, node: ast.List) -> Any:
        if any(isinstance(item, ast.Starred) for item in node.elts):
            return code("list(lib.joined({}))", self.literal(node))
        return self.generic_visit(node)

    def literal(self, node: ast.AST) -> Any:
        """A list as it is written becomes a tuple, which may mix types, and takes no memory."""
        if not isinstance(node, ast.List | ast.Tuple):
            return self.visit(node.value if isinstance(node, ast.Starred) else node)
        return ast.Tuple([self.literal(item) for item in node.elts])

    def test(self, node: ast.AST) -> Any:
        """A condition. It is a constant if that can be told now."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            inner = self.test(node.operand)
            return ast.Constant(not inner.value) if isinstance(inner, ast.Constant) else code("not {}", inner)
        if isinstance(node, ast.BoolOp):
            parts, decisive = list[Any](), isinstance(node.op, ast.Or)
            for part in map(self.test, node.values):
                if not isinstance(part, ast.Constant) or bool(part.value) == decisive:
                    parts.append(self._branch(part) if parts else part)
                    if isinstance(part, ast.Constant):
                        if not any(
                            isinstance(one, ast.Call | ast.Subscript | ast.BinOp | ast.NamedExpr)
                            for own in parts[:-1]
                            for one in ast.walk(own)
                        ):
                            return part  # What comes before it can neither act nor raise.
                        break
            return (
                ast.BoolOp(node.op, parts) if len(parts) > 1 else (parts or [ast.Constant(not decisive)])[0]
            )
        path, row = self.names.path_of(node), self.tables.row_of(node)
        if path and self.names.is_fixed(path):
            return self._truth_of_fixed(path, node)
        if row and self.tables.are(row, list | dict):
            return code("{} > 0", self.tables.length(row))
        if path and (field := self.field_in(node)) and not field.is_packed:
            members = [one for one in self.unit.values(path) if isinstance(one, enum.Enum)]
            always = members and all(type(members[0]))  # As a number, its first member might be false.
            own = code("True" if always else "bool(_s.{})", field.name)
            return code("not _s.{}_none and {}", field.name, own) if field.optional else own
        found = self.visit(node)
        return found if isinstance(found, ast.Constant | ast.Compare) else self.truth(found)

    def truth(self, translated: Any) -> Any:
        template = "packed.truth({}, {})" if self.unit.packs else "bool({})"
        return code(template, translated, self.unit.packing.has_true_zeros)

    def _truth_of_fixed(self, path: Path, node: ast.AST) -> Any:
        kind = type(self.unit.fixed(path))
        method = getattr(kind, "__bool__", None) or getattr(kind, "__len__", None)
        if inspect.isfunction(method) and package_of(method) not in ("gymnasium", *LIBRARIES):
            return code("bool({})", self._call_own(Path(method), path, ast.Call(node, [], [])))  # type: ignore[arg-type]
        return ast.Constant(self.unit.fixed(path.then("(", bool)))

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        first, *others = map(self.visit, node.values)
        return ast.BoolOp(node.op, [first, *map(self._branch, others)])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self.test(node) if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        if isinstance(test := self.test(node.test), ast.Constant):
            return self.visit(node.body if test.value else node.orelse)
        return ast.IfExp(test, self._branch(self.visit(node.body)), self._branch(self.visit(node.orelse)))

    def visit_Compare(self, node: ast.Compare) -> Any:
        kind, other = type(node.ops[0]), node.comparators[0]
        if kind not in _COMPARISONS and any(map(self._is_text, (node.left, *node.comparators))):
            raise NotCompilable("Strings can be compared only for being equal.")
        operands = [node.left, *node.comparators]
        if len(node.ops) > 1:
            repeatable = not any(
                isinstance(part, ast.Call | ast.NamedExpr) for one in operands[1:-1] for part in ast.walk(one)
            )
            if not repeatable:
                return self.generic_visit(node)
            pairs = zip(operands, node.ops, operands[1:], strict=False)
            links = [ast.Compare(copy.deepcopy(one), [sign], [copy.deepcopy(to)]) for one, sign, to in pairs]
            return ast.BoolOp(ast.And(), list(map(self.visit, links)))
        if kind not in _COMPARISONS:
            if any(map(self._is_set, operands)):
                raise NotCompilable("Sets can be compared only for being equal: test each item with `in`.")
            return self._weakly(node.left, kind, other) or self.generic_visit(node)
        left, right = self.names.path_of(node.left), self.names.path_of(other)
        if isinstance(other, ast.Tuple | ast.List) and left and self.names.is_fixed(left):
            paths: list[Any] = list(map(self.names.path_of, other.elts))
            if all(map(self.names.is_fixed, paths)):
                form = list if isinstance(other, ast.List) else tuple
                return self._outcome(
                    kind, lambda own, *items: _COMPARISONS[kind](own, form(items)), left, *paths
                )
        if not (right and self.names.is_fixed(right)):
            return self._compare_as_it_runs(node.left, kind, other)
        value, negated = self.unit.fixed(right), kind in (ast.NotIn, ast.IsNot, ast.NotEq)
        if isinstance(value, gymnasium.Space) and kind in (ast.In, ast.NotIn):
            return code("not " * negated + "{}", self.contains(right, node.left))
        if left and self.names.is_fixed(left):
            return self._outcome(kind, _COMPARISONS[kind], left, right)
        if value is None and kind not in (ast.In, ast.NotIn):
            return self._is_none(node.left, negated)
        return self._compare_as_it_runs(node.left, kind, other)

    def _is_set(self, node: ast.AST) -> bool:
        values = self.unit.values(path) if (path := self.names.path_of(node)) else []
        return is_call_of(node, "set") or any(isinstance(value, set | frozenset) for value in values)

    def _weakly(self, left: ast.expr, kind: type, right: ast.expr) -> Any:
        """A comparison with a Python float, as numpy makes it; or None if neither side is known to be one."""

        def is_weak(node: ast.expr) -> bool:
            if isinstance(node := getattr(node, "operand", node), ast.Constant):
                return isinstance(node.value, float)
            path = self.names.path_of(node)
            return bool(path) and all(type(value) is float for value in self.unit.values(path))  # type: ignore[arg-type]

        if kind not in _SIGNS or is_weak(left) == is_weak(right):
            return None
        number, beside = (left, right) if is_weak(left) else (right, left)
        sign = _SIGNS[kind][is_weak(right)]
        return code("operator.{}(*ops.weak({}, {}))", sign, self.visit(number), self.visit(beside))

    def _outcome(self, kind: type, compare: Callable[..., Any], *paths: Path) -> Any:
        """The outcome of a comparison of what is fixed.

        The translation holds only while it comes out the same.
        """
        values = list(map(self.unit.fixed, paths))
        if kind not in (ast.Is, ast.IsNot) and not holds_no_numbers(values[0]):
            error = NotCompilable("It compares objects or dicts that change: compare their numbers.")
            error = error.at(self.names.line_of(self.statement))
            self.unit.compared += [(path, self.names.site_of(self.statement), error) for path in paths]
        found = self.unit.fixed(outcome_of(lambda *own: bool(compare(*own)), paths))
        if found is ABSENT:
            raise NotCompilable("These cannot be compared.")
        return ast.Constant(found)

    def is_never_none(self, node: ast.expr) -> bool:
        if field := self.field_in(node):
            return not (field.optional or field.is_packed)
        if isinstance(node, ast.Name):
            return self.given.get(node.id, False)
        return isinstance(node, ast.BinOp | ast.UnaryOp) or isinstance(
            getattr(node, "value", None), int | float
        )

    def _is_none(self, node: ast.expr, negated: bool) -> Any:
        if isinstance(node, ast.Name) and self.is_never_none(node):
            return ast.Constant(negated)
        if (field := self.field_in(node)) and not field.is_packed:
            return code("_s.{}_none != {}", field.name, negated) if field.optional else ast.Constant(negated)
        if (row := self.tables.row_of(node)) and isinstance(node, ast.Name):
            return code("({} is None or {}) != {}", row.place, self.tables.is_none(row), negated)
        if row:
            return code("{} != {}", self.tables.is_none(row), negated)
        return code("{} is not None" if negated else "{} is None", self.visit(node))

    def _compare_as_it_runs(self, left: ast.expr, kind: type, right: ast.expr) -> Any:
        own, row = self.tables.row_of(left), self.tables.row_of(right)
        within, negated = kind in (ast.In, ast.NotIn), kind in (ast.NotIn, ast.IsNot, ast.NotEq)
        if within and row and self.tables.are(row, dict):
            found = code("{} >= 0", self.tables.place_of(row, left))
        elif within and row and self.tables.are(row, str):
            found = code("{} in {}", self.visit(left), self.tables.sequence(row)[0])
        elif (
            kind in (ast.Is, ast.IsNot)
            and own
            and row
            and own.column.key == row.column.key
            and self.tables.form(row) == "object"
        ):
            found = code("{} == {}", own.place, row.place)
        elif kind in (ast.Is, ast.IsNot):
            found = code(
                "{}.same({}, {})", "packed" if self.unit.packs else "lib", self.visit(left), self.visit(right)
            )
        elif is_call_of(left, "tuple") or is_call_of(right, "tuple"):
            found = code(
                "lib.is_among({}, {})" if within else "lib.equal({}, {})", self.visit(left), self.visit(right)
            )
        else:
            return self._weakly(left, kind, right) or code(
                "{} {} {}",
                self.visit(left),
                ("not " * negated + "in") if within else "!=" if negated else "==",
                self.visit(right),
            )
        return code("not {}", found) if negated else found
