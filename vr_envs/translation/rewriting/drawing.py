"""Rewrites draws, from any generator and from SciPy's distributions, to those of addressed chance."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_envs.translation.fields import ENV, Path
from vr_envs.translation.guards import outcome_of
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.rewriting.expressions import Expressions
from vr_envs.translation.rewriting.simplifying import code, is_call_of
from vr_envs.translation.runtime import draws, quantiles
from vr_envs.translation.runtime.dialects import DIALECTS, kind_of
from vr_envs.translation.unit import Caller

_ADDRESSED = Path(np.random.default_rng(0))  # A dialect gets it as its generator. It never draws.


def _kind_behind(method: Any) -> Any:
    return kind_of(method.__self__)


class Draws:
    """`call_own` translates a call of a Python function."""

    def __init__(self, expressions: Expressions, call_own: Callable[..., Any]) -> None:
        self._in, self._unit, self._names, self._call_own = (
            expressions,
            expressions.unit,
            expressions.names,
            call_own,
        )

    def call(self, path: Path, node: ast.Call) -> Any:
        """The translation of a call of `path`, if that draws."""
        unit, owner = self._unit, path.owner
        method, holder = unit.values(path)[0], unit.values(owner)[0]
        source, name = getattr(method, "__self__", None), getattr(method, "__name__", "")
        if name == "rvs" and source is holder and quantiles.is_distribution(holder):
            return self._of_scipy(owner, node)
        if (kind := kind_of(source)) is None:
            return None
        if name not in DIALECTS[kind]:
            raise NotCompilable(
                f"{name} cannot be compiled. Draw by one of: {', '.join(sorted(DIALECTS[kind]))}."
            )
        if source is holder:
            unit.fixed(owner)
        else:  # The method itself was kept, or imported.
            unit.fixed(path.then(".", "__name__"))
            unit.fixed(path.then("(", _kind_behind))
        if path.root is not ENV and path.root is not _ADDRESSED.root:
            own = owner if source is holder else path
            if not own.steps:
                raise NotCompilable("A generator cannot be a parameter's default: let the env hold it.")
            unit.outside[own.key] = own
        if dialect := DIALECTS[kind][name]:
            return self._in_dialect(dialect, name, node.args, node.keywords)
        return self._of_generator(name, node)

    def _place(self, name: str) -> int:
        if self._unit.caller and self._names.is_dialect:
            return self._unit.caller.place
        statement = self._in.statement
        body = getattr(statement, "body", None)
        last = max(body[0].lineno - 1, statement.lineno) if body else statement.end_lineno
        return self._unit.place_of(self._names.line_of(statement), last, name)

    def _in_dialect(self, dialect: Any, name: str, arguments: list[Any], keywords: list[ast.keyword]) -> Any:
        listed = [
            isinstance(one, ast.AST) and is_call_of(one, "range") for one in arguments
        ]  # numba indexes none.
        arguments = [
            code("list({})", one) if own else one for one, own in zip(arguments, listed, strict=True)
        ]
        caller = Caller(
            self._names.line_of(self._in.statement),
            self._names.site_of(self._in.statement),
            self._place(name),
        )
        return self._call_own(
            Path(dialect), _ADDRESSED, ast.Call(ast.Name(name), arguments, keywords), caller=caller
        )

    def _of_scipy(self, distribution: Path, node: ast.Call) -> Any:
        unit, sample = self._unit, self._unit.fixed(distribution)
        draw = quantiles.read_call(sample, node.args, {str(one.arg): one.value for one in node.keywords})
        shapes: list[Any] = [self._names.constant(one) for one in draw.shapes]
        if not all(shapes):
            raise NotCompilable(
                "A distribution of SciPy's must keep its shape within an episode. Draw from "
                "self.np_random, whose parameters may change."
            )
        table = outcome_of(quantiles.table_of, [distribution, *shapes])
        unit.folded[table.key] = [distribution, *shapes]
        unit.families.add(type(sample))
        quantiles.table_of(sample, *(unit.values(one)[0] for one in shapes))  # A path would hide a refusal.
        given = [one if isinstance(one, ast.AST) else ast.Constant(one) for one in draw[2:]]
        return self._in_dialect(draw.dialect, "rvs", [table.then("[", 0), table.then("[", 1), *given], [])

    def _of_generator(self, name: str, node: ast.Call) -> Any:
        if name == "shuffle" and node.args:
            self._in.changed(node.args[0])

        def rewritten(argument: ast.AST) -> Any:
            found = self._in.visit(argument)
            return None if isinstance(found, ast.Constant) and found.value is None else found

        given = list(map(rewritten, node.args)), {str(one.arg): rewritten(one.value) for one in node.keywords}
        try:
            function, arguments, dtype = draws.call_for(name, *given)
        except TypeError as error:
            raise NotCompilable(f"{error}.") from None
        if ... in arguments:
            raise NotCompilable(f"{name} lacks an argument.")
        drawn = code(
            "draw_{}(_s.chance, {}" + ", {}" * len(arguments) + ")", function, self._place(name), *arguments
        )
        return drawn if dtype is None else code("draws.as_dtype({}, {}, {})", drawn, dtype, name == "random")
