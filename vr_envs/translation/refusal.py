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
    """It has no line until `at` gives it one."""

    def at(self, line: Line) -> "NotCompilable":
        placed = str(self).startswith("cannot compile ")
        return self if placed else NotCompilable(f"cannot compile {line}. {self}")
