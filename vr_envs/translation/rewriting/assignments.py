"""Rewrites the statements that store or delete: in a variable, a field, an item or a record."""

import ast
import copy
from typing import Any

from vr_envs.translation.fields import ENV, Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting import deferring, unrolling
from vr_envs.translation.rewriting.calls import Calls
from vr_envs.translation.rewriting.expressions import GUARDED, TOLD
from vr_envs.translation.rewriting.names import Lookup
from vr_envs.translation.rewriting.simplifying import code
from vr_envs.translation.rewriting.tables import Row
from vr_envs.translation.unit import Discovered, Fact


def _is_none(node: ast.AST | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def line_from(template: str, *parts: Any) -> str:
    return template.format(*(ast.unparse(part) if isinstance(part, ast.AST) else part for part in parts))


def _index(item: ast.Subscript) -> Any:
    if not isinstance(own := item.slice, ast.Slice):
        return own
    parts = [own.lower, own.upper, *[own.step] * bool(own.step)]
    return ast.Call(ast.Name("slice"), [one or ast.Constant(None) for one in parts], [])


class Assignments:
    """Each method gives the lines of a translation. `statements.py` adds all other statements."""

    def __init__(self, calls: Calls, is_step: bool) -> None:
        self._in, self._names, self._unit, self._tables = calls, calls.names, calls.unit, calls.tables
        self._is_step, self._temporaries = is_step, 0
        self._observers: dict[str, int] = {}  # It has the variables whose observations are deferred.

    def _delete(self, node: ast.Delete) -> list[str]:
        items = [one for one in node.targets if not isinstance(one, ast.Name)]
        if any(self._names.path_of(one) or self._tables.row_of(one) for one in items):
            raise NotCompilable("Only the items of a list of numbers can be deleted.")
        return [
            line_from(
                "lists.{}({}, {})",
                "delete" if isinstance(one.slice, ast.Slice) else "pop",
                one.value,
                _index(one),
            )
            for one in map(self._in.visit, items)
        ]

    def _annassign(self, node: ast.AnnAssign) -> list[str]:
        return self._assign(ast.Assign([node.target], node.value)) if node.value else []

    def _augassign(self, node: ast.AugAssign) -> list[str]:
        self._in.records.require_unshared(node.target)
        if (key := self._key_in_variable(node.target)) is not None:
            owner, lines = self._named_once(node.target.value)  # type: ignore[union-attr]
            old = self._in.records.entry(owner, key, isinstance(node.target, ast.Attribute))
            new = self._in.arithmetic(old, node.op, self._in.visit(node.value), isinstance(node.op, GUARDED))
            return [*lines, self._in.records.store(owner, key, new)]
        if (row := self._tables.row_of(node.target)) and self._tables.form(row) == "number":
            named = Row(row.column, ast.Name(self._temporary()))
            result = self._in.arithmetic(self._tables.value(named), node.op, self._in.visit(node.value))
            return [line_from("{} = {}", named.place, row.place), *self._store_in_row(named, result)]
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
            value = code("{}({}_type, {})", field.fit, field.name, value)
        if isinstance(node.op, GUARDED):
            lines.append(
                line_from("{} = {}", name, self._in.arithmetic(target, node.op, value, in_place=True))
            )
        else:
            lines += [
                line_from("{} = {}", name, target),
                ast.unparse(ast.AugAssign(ast.Name(name), node.op, value)),
            ]
        if is_item:
            return [*lines, self._store_item(target, field, ast.Name(name))]
        return lines + (self._store(node.target, ast.Name(name)) if isinstance(node.target, ast.Name) else [])

    def _key_in_variable(self, target: Any) -> str | None:
        """Its key, if it is the entry of a record that a variable holds."""
        held = self._names.path_of(target) or self._tables.row_of(target) or self._in.frames.lookup(target)
        return None if held else self._in.records.key_of(target)

    def _named_once(self, node: ast.expr) -> tuple[Any, list[str]]:
        """A name for its value, and the line that gives that."""
        if isinstance(value := self._in.visit(copy.deepcopy(node)), ast.Name):
            return value, []
        self._names.shared.add(name := self._temporary())
        return ast.Name(name), [line_from("{} = {}", name, value)]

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
            lines.append(line_from("{} = {}", name := self._temporary(), part))
            return ast.Name(name)

        item.value, item.slice = named(item.value), named(item.slice)
        return lines

    def _store_item(self, item: Any, field: Any, value: Any) -> str:
        """Into a translated item, whose container is cheap to find. That may be a `field`, or lie in one."""
        if field and field.kind.form not in ("array", "packed"):
            value = code(
                "lib.fit({}_{}, {})",
                field.name,
                "type" if isinstance(item.slice, ast.Slice) else "item",
                value,
            )
        else:
            exact = self._unit.stands_for_lists(field) if field else "HAS_LISTS_OF_LISTS"
            value = code(
                "{}.storable({}, {}, {})", "packed" if self._unit.packs else "lib", item.value, value, exact
            )
        if isinstance(item.slice, ast.Slice) and not (field and field.kind.form == "array"):
            return line_from("lists.assign({}, {}, {})", item.value, _index(item), value)
        return line_from("{0} = {1}" if field else "{0} = {1}; lib.keep({2})", item, value, item.value)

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
                return [line_from("{} = {}", first, found.place)]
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
                return [line_from("{} = {}", first, row.place)]
        if (
            isinstance(first, ast.Subscript)
            and len(node.targets) == 1
            and (key := self._key_in_variable(first)) is not None
            and not (self._in.records.is_read(key) or self._in.field_in(first.value))
        ):
            observed = any(key in keys for keys in self._unit.samples.keys)
            checks = [code("lib.require_unread({})", self._in.visit(first.value))] if observed else []
            return list(map(ast.unparse, [*checks, *self._in.told(key, node.value)]))
        value, body = self._value_for(node.targets, copy.deepcopy(node.value)), self._names.definition.body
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
            line_from("{} = {}", name, value),
            *(line for one in node.targets for line in self._store(one, ast.Name(name))),
        ]

    def _value_for(self, targets: list[ast.expr], value: ast.expr) -> Any:
        match targets, value:
            case [ast.Tuple(parts)], ast.Tuple(values) if len(parts) == len(values) and self._unit.packs:
                return ast.Tuple(
                    [self._value_for([part], one) for part, one in zip(parts, values, strict=True)]
                )
        return self._in.records.member(value) if all(map(self._is_packed, targets)) else self._in.visit(value)

    def _is_packed(self, target: ast.expr) -> bool:
        """Whether it is a packed attribute, or may lie in one."""
        if self._names.path_of(target):
            return bool((field := self._in.field_in(target)) and field.is_packed)
        return self._unit.packs and isinstance(target, ast.Attribute | ast.Subscript)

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
        if all(isinstance(key, ast.Constant) and type(key.value) in (str, int) for key in value.keys):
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
            return [line_from("{} = {}", target, value)]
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
                    line_from("{} = {}", name, one)
                    for name, one, skip in zip(names, values, plain, strict=True)
                    if not skip
                ]
            else:
                lines.append(line_from("{}, = {}", ", ".join(names), self._in.records.as_tuple(value)))
            for at, one in enumerate(target.elts):
                lines += self._store(one, values[at] if values and plain[at] else ast.Name(names[at]))
            return lines
        if (path := self._names.path_of(target)) is not None:
            return self._store_field(target, path, value)
        if row := self._tables.row_of(target):
            return self._store_in_row(row, value)
        if (key := self._key_in_variable(target)) is not None:
            told = code("serving.{}(_s, {})", TOLD[key], value) if key in self._unit.samples.told else value
            return [self._in.records.store(self._in.visit(copy.deepcopy(target.value)), key, told)]  # type: ignore[attr-defined]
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
            line_from("{} = {}", name, value),
            *self._find_once(item),
            self._store_item(item, field, ast.Name(name)),
        ]

    def _store_in_row(self, row: Row, value: Any) -> list[str]:
        if self._tables.form(row) == "tuple":
            place, parts = self._temporary(), self._temporary()
            lines = [line_from("{}, {} = {}, {}", parts, place, value, row.place)]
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
        return [line_from("{} = lib.fit({}_item, {})", self._tables.value(row), field.name, value)]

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
            return [line_from("{} = {}", name, value), *stores]
        if not (self._unit.knows(path.key, Fact.ASSIGNED) or self._unit.holds_data(path)):
            raise Discovered(path.key, Fact.ASSIGNED)
        if (field := self._in.changed(target)) is None:
            raise NotCompilable(
                f"{path} is not made of numbers, so it cannot be assigned: keep it as a number or an array."
            )
        if field.is_packed:
            return [line_from("_s.{0} = packed.fit({0}_type, {1})", field.name, value)]
        if _is_none(value):
            if not field.optional:
                raise Discovered(path.key, Fact.SET_TO_NONE)
            return [f"_s.{field.name}_none = True"]
        if ast.unparse(value) in ("[]", "list([])"):
            value = code("_s.{}[:0]", field.name)
        return [
            line_from("_s.{0} = lib.fit({0}_type, {1})", field.name, value),
            *[f"_s.{field.name}_none = False"] * field.optional,
        ]
