"""Dicts with fixed keys, dataclasses and named tuples that a step makes. See `runtime/records.py`.

An attribute that holds one is kept as a field for each member, so to replace it is to assign each of those.
"""

import ast
import collections
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.translation.fields import ABSENT, Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting import unrolling
from vr_envs.translation.rewriting.effects import ANYTHING
from vr_envs.translation.rewriting.names import Names
from vr_envs.translation.rewriting.simplifying import Translated, code
from vr_envs.translation.runtime.records import DICT, named
from vr_envs.translation.unit import Fact

_MAKING_EMPTY = {list: 0, dict: 0, collections.deque: 0, collections.Counter: 0, collections.defaultdict: 1}


def members_of(kind: Any) -> list[str] | None:
    """Those of a class whose constructor does nothing but keep its arguments."""
    if isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return list(kind._fields)
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)) or hasattr(kind, "__post_init__"):
        return None
    fields = dataclasses.fields(kind)
    made_for_it = kind.__init__.__code__.co_filename.startswith("<") and all(one.init for one in fields)
    return [one.name for one in fields] if made_for_it else None


def marker(*facts: Any) -> Any:
    return code("opaque({!r})", named(*facts))


def _layout(value: Any) -> str:
    keys = list(value) if type(value) is dict else members_of(type(value)) or []
    return (
        "\n".join([type(value).__qualname__, *keys]) if keys and all(type(key) is str for key in keys) else ""
    )


class Records:
    def __init__(
        self, names: Names, visit: Callable[[ast.AST], Any], value_of: Callable[[Path], Any]
    ) -> None:
        self._names, self._unit, self._visit, self._value_of = names, names.unit, visit, value_of

    @property
    def classes(self) -> list[Any]:
        """Those whose objects some step makes, or reads whole."""
        kept = [one for one in self._unit.packing.objects if isinstance(one, type)]
        return list(dict.fromkeys([*self._unit.known(Fact.MADE), *kept]))

    def object_type(self, layout: Any) -> str | None:
        """The name of its type, if packed attributes hold such objects."""
        known = list(self._unit.packing.objects)
        return f"Object{known.index(layout)}" if layout in known else None

    def member(self, node: ast.expr) -> Any:
        """Translate what is on its way into a packed attribute, where an empty container has a type."""
        if isinstance(node, ast.DictComp) and not unrolling.comprehension(self._names, node):
            return self._visit(ast.ListComp(ast.Tuple([node.key, node.value]), node.generators))
        callee = self._names.path_of(node.func) if isinstance(node, ast.Call) else None
        maker, given = callee and self._unit.values(callee)[0], getattr(node, "args", ())
        is_empty = ast.unparse(node) in ("[]", "{}") or any(
            maker is kind and len(given) == count and not node.keywords  # type: ignore[attr-defined]
            for kind, count in _MAKING_EMPTY.items()
        )
        return ast.Tuple([]) if is_empty else self._visit(node)

    def is_read(self, key: Any) -> bool:
        """Whether any line reads this key of a dict that is no attribute. Most dicts are only an `info`."""
        every = self._unit.knows(ANYTHING, Fact.READ) and not self._names.specialised
        return bool(every or self._unit.knows(key, Fact.READ) or key in self._unit.packing.keys)

    def made(self, kind: Any, entries: dict[str, Any]) -> Any:
        """Its entries are translated already."""
        if kind is not dict:
            self._unit.require(kind, Fact.MADE)
        if own := self._unit.packing.objects.get(kind):  # Its class may have what its constructor leaves out.
            left = [key for key in own.layout.keys if key not in entries and hasattr(kind, key)]
            plain = [key for key in left if not hasattr(getattr(kind, key), "__get__")]
            entries = entries | {key: self._value_of(Path(kind).then(".", key)) for key in plain}
        found = ast.Tuple(
            [*entries.values(), marker(DICT if kind is dict else kind.__qualname__, list(entries))]
        )
        name = self.object_type(tuple(entries) if kind is dict else kind)
        return code("records.as_object({}, {})", name, found) if name else found

    def constructed(self, kind: Any, node: ast.Call) -> Any:
        signature = inspect.signature(kind)
        try:
            given = signature.bind(*node.args, **{str(one.arg): one.value for one in node.keywords}).arguments
        except TypeError as error:
            raise NotCompilable(f"The call does not fit: {error}.") from None
        written = [*node.args, *(one.value for one in node.keywords)]  # Python evaluates them in this order.
        entries = {
            name: code("_all[{}]", written.index(given[name]))
            if name in given
            else self._default(node.func, kind, name, own.default)
            for name, own in signature.parameters.items()
        }
        values = map(self.member if self.object_type(kind) else self._visit, written)
        return code("(lambda _all: {})({})", self.made(kind, entries), ast.Tuple(list(values)))

    def _default(self, written: ast.expr, kind: Any, name: str, default: Any) -> Any:
        maker = getattr(getattr(kind, "__dataclass_fields__", {}).get(name), "default_factory", None)
        if not callable(maker):
            return self._value_of(Path(default))
        call = code("{}.__dataclass_fields__[{!r}].default_factory()", written, name)
        return self.member(call) if self.object_type(kind) else self._visit(call)

    def members(self, node: ast.AST) -> dict[str, Any] | None:
        """If it names a record that the env holds, an expression for each of its members."""
        if not (path := self._names.path_of(node)) or not self._names.is_fixed(path):
            return None
        layouts = self._unit.values(layout := path.then("(", _layout))
        if layouts[0] in ("", ABSENT) or len(set(layouts)) > 1:
            return None
        form = "{}[{!r}]" if type(self._unit.values(path)[0]) is dict else "{}.{}"
        return {key: code(form, node, key) for key in self._unit.fixed(layout).split("\n")[1:]}

    def note_shared(self, path: Path | None) -> None:
        """Compiled code copies a record where Python gives it a second name. Only a change shows that."""
        if path and (layout := _layout(self._unit.values(path)[0])):
            self._unit.require(layout, Fact.SHARED)

    def note_stored(self, target: ast.AST, value: ast.AST | None) -> None:
        """`value` is as the user wrote it, or None if that is not known."""
        if isinstance(target, ast.Tuple | ast.List):
            for one in target.elts:
                self.note_stored(one, None)
        elif not isinstance(target, ast.Name) and self.members(target):
            maker = self._names.path_of(value.func) if isinstance(value, ast.Call) else None
            is_new = isinstance(value, ast.Dict | ast.DictComp) or (
                maker
                and (
                    members_of(made := self._unit.values(maker)[0])
                    or made is dict
                    or made is dataclasses.replace
                )
            )
            self.note_shared(None if is_new else self._names.path_of(target))

    def require_unshared(self, target: ast.AST) -> None:
        """Refuse to change the member of a record that may go by another name too."""
        if isinstance(target, ast.Tuple | ast.List):
            for one in target.elts:
                self.require_unshared(one)
        path = (
            self._names.path_of(target.value) if isinstance(target, ast.Attribute | ast.Subscript) else None
        )
        if path and self._unit.knows(_layout(self._unit.values(path)[0]), Fact.SHARED):
            raise NotCompilable(
                f"{path} is changed in place here, and another line may give it a second name. Either make "
                "a new one instead of changing it, or never assign one as a whole."
            )

    def whole(self, node: ast.AST) -> Any:
        """A record that the env holds, as it stands now."""
        if not (members := self.members(node)):
            return None
        kind = type(self._unit.values(self._names.path_of(node))[0])  # type: ignore[arg-type]
        return self.made(kind, {key: self._visit(one) for key, one in members.items()})

    def key_of(self, node: ast.AST) -> str | None:
        """Of an attribute or an item that may be the entry of a record in a variable."""
        if isinstance(node, ast.Attribute):
            known = self._unit.packing.keys.union(*(members_of(kind) or () for kind in self.classes))
            return node.attr if node.attr in known else None
        return self._names.text_of(node.slice) if isinstance(node, ast.Subscript) else None

    def entry(self, value: Any, key: str, is_attribute: bool = False) -> Any:
        """`value` is translated already. If it is no record, it may be an observation or an action."""
        places = {keys.index(key) for keys in self._unit.samples.keys if key in keys}
        if not is_attribute and (len(places) != 1 or self._names.specialised):
            self._unit.require(key, Fact.READ)
        otherwise = f".{key}" if is_attribute else f"[{places.pop()}]" if len(places) == 1 else None
        return code("records.entry({}, {})", value, marker(key, otherwise))

    def method(self, node: ast.Call) -> Any:
        """The translation of a method that dicts and named tuples have, or None."""
        name, owner = node.func.attr, node.func.value  # type: ignore[attr-defined]
        if name == "values" and not node.args:
            self._unit.require(ANYTHING, Fact.READ)
            return code("records.values({})", self._visit(owner))
        if name == "get" and node.args and (key := self._names.text_of(node.args[0])) is not None:
            self._unit.require(key, Fact.READ)
            default = self._visit([*node.args, ast.Constant(None)][1])
            return code("records.entry_or({}, {}, {})", self._visit(owner), marker(key, None), default)
        if name == "get" and node.args and self.has_written_keys(owner):
            default = [*node.args, ast.Constant(None)][1]
            return code("records.item_or({}, {}, {})", *map(self._visit, (owner, node.args[0], default)))
        if name == "items" and self._unit.packs:  # No compiled function can return an iterator.
            return code("(lambda _own: zip(_own.keys(), _own.values()))({})", self._visit(owner))
        if name == "copy" and self._unit.packs:
            return self.copied(owner, deep=False)
        return self.replaced(owner, node.keywords) if name == "_replace" else None

    def has_written_keys(self, node: ast.expr) -> bool:
        """Whether it is a dict that this function writes out. All its entries are then taken to be read."""
        written = [getattr(key, "value", None) for key in node.keys] if isinstance(node, ast.Dict) else []
        keys = self._names.keys.get(getattr(node, "id", ""), written)
        if not (keys and all(type(key) in (str, int) for key in keys)):
            return False
        for key in keys:
            self._unit.require(key, Fact.READ)
        return True

    def copied(self, node: ast.expr, deep: bool) -> Any:
        return code("records.copy_of({}, {})", self._visit(node), marker(deep))

    def replaced(self, record: ast.expr, changes: list[ast.keyword]) -> Any:
        found = self._visit(record)
        for one in changes:
            found = code(
                "records.with_entry({}, {}, {})", found, marker(one.arg, None), self._visit(one.value)
            )
        return found

    def function_of(self, name: str) -> tuple[Any, Any] | None:
        """The one class of records that has a method or a property by this name, and that."""
        found = [(kind, own) for kind in self.classes if (own := inspect.getattr_static(kind, name, None))]
        found = [one for one in found if isinstance(one[1], property) or inspect.isfunction(one[1])]
        return (
            found[0]
            if len(found) == 1 and not hasattr(np.ndarray, name) and not hasattr(list, name)
            else None
        )

    def instance(self, value: ast.expr, kind: Any) -> Any:
        return Translated(
            code("records.instance({}, {})", self._visit(value), marker(kind.__qualname__, None))
        )

    def as_tuple(self, value: Any) -> Any:
        """A translated value that is about to be unpacked or indexed."""
        return (
            code("records.items({})", value)
            if any(issubclass(kind, tuple) for kind in self.classes)
            else value
        )

    def is_private(self, variable: ast.expr) -> bool:
        """Whether it is a variable, and no other name may stand for its value."""
        name = getattr(variable, "id", "")
        return bool(name) and name not in self._names.parameters and name not in self._names.shared

    def store(self, owner: ast.expr, key: str, value: Any) -> str:
        """The line that assigns an entry. Both are translated already. A tuple is replaced by a new one."""
        if self.is_private(owner):
            if (name := ast.unparse(owner)) in self._names.keys:
                self._names.keys[name] = list(dict.fromkeys([*self._names.keys[name], key]))
            changed = code("records.assigned({}, {}, {})", owner, marker(key, None), value)
            return f"{name} = {ast.unparse(changed)}"
        if not self._unit.packs:
            raise NotCompilable(
                "A dict or a dataclass that a step makes can be changed only in the function that made it, "
                "and under one name."
            )
        return ast.unparse(code("records.assign({}, {}, {})", value, owner, marker(key, None)))
