"""One piece of translated code as it is built up: its functions, its fields, and what it holds fixed."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_envs.translation.fields import (
    ABSENT,
    ENV,
    Field,
    Kind,
    Path,
    encoded,
    has_text,
    is_data,
    is_rectangular,
    same,
)
from vr_envs.translation.refusal import Line, NotCompilable

SPREAD = "spread"


class Written(Exception):
    """Its argument belongs in `Unit.written`, and the translation must then begin again."""


class Unit:
    """
    Attributes:
        episodes: copies of the env along several episodes, which show each attribute's type.
        keys: the keys of each `Dict` among its spaces, in order. Such a dict becomes a tuple.
        told: which of "action_mask" and "control_variate" it reports.
        written: the keys of paths that are known to be assigned; with None, to None. `ENV` stands for all.
            With `SPREAD`, it is the key of a container whose items are kept in columns.
        logs: lists of objects that are appended to. That is left out, so nothing may read them.
        action: one of the env's.
        guards: what was not data, and must stay as it was.
        lines: each translated statement's.
        places: how many places draw numbers.
    """

    def __init__(
        self, episodes: Sequence[Sequence[Any]], keys: list[list[str]], told: set[str], written: set[Any]
    ) -> None:
        self.episodes, self.keys, self.told, self.written = episodes, keys, told, written
        self.action: Any = None
        self.fields: dict[Any, Field] = {}
        self.guards: dict[Any, tuple[Path, Any]] = {}
        self.functions: dict[Any, str] = {}
        self.sources, self.lines, self.places = list[str](), list[Line](), 0
        self.codes: set[Any] = set()
        self.logs: list[tuple[Path, Line]] = []
        self._values: dict[
            Any, tuple[Path, list[Any]]
        ] = {}  # The path keeps its root's id from being reused.
        self._data: dict[Any, bool] = {}

    def values(self, path: Path) -> list[Any]:
        if path.key not in self._values:
            envs = [env for episode in self.episodes for env in episode] if path.root is ENV else [None]
            self._values[path.key] = path, list(map(path.read, envs))
        return self._values[path.key][1]

    def holds_data(self, path: Path) -> bool:
        """Strings count as data only where they change."""
        if path.key not in self._data:
            values, written = self.values(path), path.key in self.written
            found = [value for value in values if value is not None and value is not ABSENT]
            self._data[path.key] = all(is_rectangular(encoded(value)) for value in found) and (
                written or any(value != values[0] for value in values)
                if any(map(has_text, found))
                else written or bool(found)
            )
        return self._data[path.key]

    def refuse_logs_that_are_read(self) -> None:
        for log, line in self.logs:
            root, steps = log.key
            if any(key[0] == root and key[1][: len(steps)] == steps for key in (*self.fields, *self.guards)):
                raise NotCompilable(
                    f"{log} holds objects or lists, so it cannot grow: let it hold tuples of numbers."
                ).at(line)

    def fixed(self, path: Path) -> Any:
        """Its value, which is not data. The translation then holds only while it stays the same."""
        first, *others = self.values(path)
        if not all(same(first, other) for other in others):
            raise NotCompilable(
                f"{path} changes, and is not made of numbers: keep it as a number or an array."
            )
        self.guards[path.key] = path, first
        return first

    def field(self, path: Path) -> Field:
        if path.key not in self.fields:
            values = self.values(path)
            found = [value for value in values if value is not None and value is not ABSENT]
            try:
                kind = Kind.of(encoded(found) or [0.0])
            except NotCompilable as error:
                raise NotCompilable(f"{path} cannot be stored. {error}") from None
            changes = path.root is ENV and (kind.form != "array" or self._changes(path))
            optional = len(found) < len(values) or (path.key, None) in self.written
            read = path if is_data(found) else path.then("(", encoded)
            self.fields[path.key] = Field(f"f{len(self.fields)}", read, kind, optional, changes)
        return self.fields[path.key]

    def _changes(self, path: Path) -> bool:
        if path.key in self.written or ENV in self.written:
            return True
        return not all(
            np.array_equal(path.read(episode[0]), path.read(env))
            for episode in self.episodes
            for env in episode
        )

    def fits(self, env: Any) -> bool:
        return all(same(value, path.read(env)) for path, value in self.guards.values())

    @functools.cached_property
    def _readers(self) -> list[tuple[Field, Any, Any]]:
        converters = [field.kind.converter() for field in self.fields.values()]
        return [
            (one, own, own(one.kind.blank()))
            for one, own in zip(self.fields.values(), converters, strict=True)
        ]

    def read(self, env: Any) -> tuple[Any, ...] | None:
        """Its fields as the translation's `load` takes them, or None if some value does not fit its type."""
        values: list[Any] = [0]  # So that it is never empty.
        for field, convert, blank in self._readers:
            value = field.path.read(env)
            missing = value is None or value is ABSENT
            try:
                values += [missing] * field.optional + [
                    blank if missing and field.optional else convert(value)
                ]
            except (ArithmeticError, TypeError, ValueError):
                return None
            if missing and not field.optional:
                return None
        return tuple(values)
