"""Why an env cannot be compiled, and where."""

import linecache
from typing import NamedTuple

from vr_envs.support.checks import InputError


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}: `{linecache.getline(*self).strip()}`"


class NotCompilable(InputError):
    """It has no `line` until `at` gives it one."""

    line: Line | None = None
    cause = ""

    def at(self, line: Line) -> "NotCompilable":
        if str(self).startswith("cannot compile "):
            return self
        placed = NotCompilable(f"cannot compile {line}. {self}")
        placed.line, placed.cause = line, str(self)
        return placed


def all_of(refusals: list[NotCompilable]) -> NotCompilable:
    """One that lists their causes, each after its lines."""
    if len(refusals) == 1:
        return refusals[0]
    lines: dict[str, list[str]] = {}
    for one in sorted(refusals, key=lambda one: one.line or Line("", 0)):
        lines.setdefault(one.cause, []).append(str(one.line))
    listed = "".join(f"\n- {'; '.join(own)}. {cause}" for cause, own in lines.items())
    return NotCompilable(f"cannot compile these {len(refusals)} lines:{listed}")
