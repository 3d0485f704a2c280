"""An observation that depends only on the state after the step is built when something reads it, if ever."""

import ast
import re

from vr_envs.translation.rewriting.effects import ANYTHING
from vr_envs.translation.rewriting.expressions import Expressions
from vr_envs.translation.unit import Unit


def _with_callees(unit: Unit, text: str) -> str:
    """Translated code, and that of all that it calls. A function's source comes after its callees'."""
    for source in reversed(unit.sources):
        if re.search(rf"\b{source.split('def ', 1)[1].partition('(')[0]}\(", text):
            text += source
    return text


def is_only_returned(definition: ast.FunctionDef, variable: str) -> bool:
    """Whether it is read once, as the observation in the function's last statement."""
    uses = [one for one in ast.walk(definition) if getattr(one, "id", "") == variable]
    results = getattr(getattr(definition.body[-1], "value", None), "elts", [None])
    return len(uses) == 2 and isinstance(definition.body[-1], ast.Return) and results[0] in uses


def deferred(
    expressions: Expressions, node: ast.expr, translated: ast.expr, later: list[ast.AST]
) -> int | None:
    """Its number among the unit's `observers`, if it would come out the same after the `later` code."""
    unit, names, text = expressions.unit, expressions.names, ast.unparse(translated)
    own, whole = expressions.effects_of(node), _with_callees(unit, text)
    variables = {one.id for one in ast.walk(translated) if isinstance(one, ast.Name)}
    private = {
        one.id
        for loop in ast.walk(node)
        if isinstance(loop, ast.comprehension)
        for one in ast.walk(loop.target)
        if isinstance(one, ast.Name)
    }
    acts = own.attributes or own.variables or own.raises or re.search(r"\b(draw_|serving\.)", whole)
    if acts or variables & (names.locals - private) or unit.catching:
        return None
    fields = set(re.findall(r"_s\.(f\d+)", whole))
    read = {ANYTHING}.union(*(unit.names_in(one) for one in unit.fields.values() if one.name in fields))
    if any(expressions.effects_of(one).attributes & read for one in later):
        return None
    mark = unit.mark(names.line_of(expressions.statement))
    unit.sites[mark] = names.site_of(expressions.statement)
    unit.observers.append((mark, text))
    return len(unit.observers) - 1
