"""Says what numba lacks of Python's syntax in the syntax that it has, before any name is looked up."""

import ast
import copy
import re
from typing import Any, NamedTuple


def code(template: str, *parts: Any) -> Any:
    texts = [f"({ast.unparse(part)})" if isinstance(part, ast.AST) else part for part in parts]
    return ast.parse(template.format(*texts), mode="eval").body


class Translated(NamedTuple):
    """An argument that needs no more translating."""

    value: Any


def is_call_of(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in names


def simplified(definition: ast.FunctionDef) -> ast.FunctionDef:
    return ast.fix_missing_locations(_Simplifier().visit(definition))


def _assignment(target: ast.expr | str, value: ast.expr, like: ast.AST) -> ast.stmt:
    stored = ast.Name(target, ast.Store()) if isinstance(target, str) else target
    return ast.copy_location(ast.Assign([stored], value), like)


def _condition(pattern: ast.pattern, subject: ast.expr) -> Any:
    """Raises a `LookupError` for a pattern that binds a name or takes an object apart."""
    match pattern:
        case ast.MatchValue(value):
            return code("{} == {}", subject, value)
        case ast.MatchSingleton(value):
            return code("{} is {}", subject, repr(value))
        case ast.MatchOr(patterns):
            return ast.BoolOp(ast.Or(), [_condition(one, subject) for one in patterns])
        case ast.MatchSequence(patterns):
            parts = [_condition(one, code("{}[{}]", subject, at)) for at, one in enumerate(patterns)]
            return ast.BoolOp(ast.And(), [code("len({}) == {}", subject, len(parts)), *parts])
        case ast.MatchAs(None, None):
            return ast.Constant(True)
    raise LookupError


def _only_lists(call: ast.Call) -> bool:
    name = getattr(call.func, "id", getattr(call.func, "attr", ""))
    return name in ("range", "len", "list", "enumerate", "zip", "keys", "values", "items")


def _mapped(function: ast.expr, items: ast.expr) -> Any:
    if isinstance(function, ast.Lambda) and len(function.args.args) == 1:
        return code("[{} for {} in {}]", function.body, function.args.args[0].arg, items)
    return code("[{}(_item) for _item in {}]", function, items)


def _ending_with(block: list[ast.stmt], last: list[ast.stmt], in_loop: bool = False) -> list[ast.stmt]:
    found = list[ast.stmt]()
    for node in block:
        if isinstance(node, ast.Return):
            values = getattr(node.value, "elts", [node.value] if node.value else [])
            names = [f"_returned{node.lineno}_{at}" for at in range(len(values))]
            found += map(_assignment, names, values, values)
            node.value = code(
                f"({', '.join(names)},)" if hasattr(node.value, "elts") else "".join(names) or "None"
            )
        if isinstance(node, ast.Return) or (isinstance(node, ast.Break | ast.Continue) and not in_loop):
            found += copy.deepcopy(last)
        for part in ("body", "orelse") if isinstance(node, ast.If | ast.For | ast.While | ast.Try) else ():
            looped = in_loop or (part == "body" and isinstance(node, ast.For | ast.While))
            setattr(node, part, _ending_with(getattr(node, part), last, looped))
        found.append(node)
    return found


class _Simplifier(ast.NodeTransformer):
    def visit_Match(self, node: ast.Match) -> Any:
        self.generic_visit(node)
        name, rest = f"_subject{node.lineno}", list[ast.stmt]()
        try:
            for case in reversed(node.cases):
                test = _condition(case.pattern, code(name))
                if isinstance(test, ast.Constant) and not case.guard:
                    rest = case.body
                    continue
                test = ast.BoolOp(ast.And(), [test, case.guard]) if case.guard else test
                rest = [ast.copy_location(ast.If(test, case.body, rest), case.pattern)]
        except LookupError:
            return node
        return [_assignment(name, node.subject, node.subject), *rest]

    def visit_If(self, node: ast.If) -> Any:
        """numba loses the type of `(name := call())`, so one that is evaluated first becomes a statement."""
        self.generic_visit(node)
        holder, field = node, "test"
        if isinstance(node.test, ast.Compare):
            holder, field = node.test, "left"  # type: ignore[assignment]
        if not isinstance(first := getattr(holder, field), ast.NamedExpr):
            return node
        setattr(holder, field, code(first.target.id))
        return [_assignment(first.target, first.value, first), node]

    def visit_With(self, node: ast.With) -> Any:
        """To silence warnings changes no result."""
        self.generic_visit(node)
        calls = [ast.unparse(one.context_expr) for one in node.items if one.optional_vars is None]
        quiet = [
            one for one in calls if re.fullmatch(r"(np|numpy)\.errstate\((\w+='(ignore|warn)',? ?)*\)", one)
        ]
        return node.body if len(quiet) == len(node.items) else node

    def visit_Try(self, node: ast.Try) -> Any:
        """`finally` is written out before each way of leaving the block."""
        self.generic_visit(node)
        if node.finalbody:
            node.body, node.orelse = (_ending_with(part, node.finalbody) for part in (node.body, node.orelse))
        return node

    def visit_Assign(self, node: ast.Assign) -> Any:
        """`first, *rest = items`; and `one, other = ...` where they can take their values in turn."""
        self.generic_visit(node)
        parts, values = getattr(node.targets[0], "elts", []), getattr(node.value, "elts", [])
        read = {getattr(one, "id", "") for one in ast.walk(node.value)}
        if (
            len(node.targets) == 1
            and 0 < len(parts) == len(values)
            and all(isinstance(part, ast.Name) and part.id not in read for part in parts)
        ):
            return [_assignment(part, value, value) for part, value in zip(parts, values, strict=True)]
        stars = [at for at, part in enumerate(parts) if isinstance(part, ast.Starred)]
        if not stars or len(node.targets) > 1:
            return node
        name, star = f"_unpacked{node.lineno}", stars[0]
        places = [*range(star), f"{star}:{star + 1 - len(parts) or ''}", *range(star + 1 - len(parts), 0)]
        targets = [*parts[:star], parts[star].value, *parts[star + 1 :]]
        return [
            _assignment(name, code("list({})", node.value), node),
            *(
                _assignment(target, code("{}[{}]", name, at), target)
                for target, at in zip(targets, places, strict=True)
            ),
        ]

    def visit_Expr(self, node: ast.Expr) -> Any:
        """`items.sort(key=...)` sorts a copy, and assigns that to the items."""
        match node.value:
            case ast.Call(ast.Attribute(items, "sort"), [], named) if any(one.arg == "key" for one in named):
                if not any(isinstance(one, ast.Call) for one in ast.walk(items)):
                    target = ast.Subscript(copy.deepcopy(items), ast.Slice(), ast.Store())
                    return self.visit(_assignment(target, ast.Call(code("sorted"), [items], named), node))
        return self.generic_visit(node)

    def visit_Set(self, node: ast.Set) -> Any:
        return code("set({})", self.visit(ast.List(node.elts, ast.Load())))

    def visit_SetComp(self, node: ast.SetComp) -> Any:
        return code("set({})", self.visit(ast.ListComp(node.elt, node.generators)))

    def visit_Compare(self, node: ast.Compare) -> Any:
        if isinstance(node.ops[-1], ast.In | ast.NotIn) and isinstance(last := node.comparators[-1], ast.Set):
            node.comparators[-1] = ast.Tuple(last.elts, ast.Load())
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        given = {one.arg: one.value for one in node.keywords}
        if is_call_of(node, "dict") and not node.args and None not in given:
            return ast.Dict(list(map(ast.Constant, given)), list(given.values()))
        if is_call_of(node, "reversed") and len(node.args) == 1:
            return code("list({})[::-1]", *node.args)
        if is_call_of(node, "map") and len(node.args) == 2:
            return _mapped(*node.args)
        match node:
            case ast.Call(ast.Name("filter"), [ast.Lambda(ast.arguments(args=[one]), test), items]):
                return code("[{0} for {0} in {1} if {2}]", one.arg, items, test)
        if ast.unparse(node.func) == "itertools.product" and not given:
            names = [f"_item{at}" for at in range(len(node.args))]
            loops = " ".join(f"for {name} in {{}}" for name in names)
            return code(f"[({', '.join(names)},) {loops}]", *node.args)
        if "key" in given and len(node.args) == 1:
            items, keys = copy.deepcopy(node.args[0]), _mapped(given["key"], node.args[0])
            if any(isinstance(one, ast.Call) and not _only_lists(one) for one in ast.walk(items)):
                # The items are found once, since to find them may draw numbers or change something.
                node.args[0] = code("_items")
                return code("_with_items(lambda _items: {}, {})", self.visit(node), items)
            if is_call_of(node, "min", "max") and len(given) == 1:
                return code("list({})[_place_of_{}({})]", items, ast.unparse(node.func), keys)
            if is_call_of(node, "sorted"):
                return code("_sorted_by(list({}), {}, {})", items, keys, given.get("reverse", "False"))
        return node
