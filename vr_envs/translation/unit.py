"""One piece of translated code as it is built up: its functions, its fields, and what it holds fixed."""

import collections
import enum
import functools
import inspect
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from vr_envs.cloning.copying.contents import key_of
from vr_envs.cloning.copying.lending import OutsideChance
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
)
from vr_envs.translation.guards import outcome_of, signature
from vr_envs.translation.packing import (
    Packing,
    has_shared_parts,
    is_flat,
    layout_of,
    outline,
    parts_of,
    source_of_type,
)
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.runtime.arithmetic import FIRST_MARK
from vr_envs.translation.runtime.packed import plain

_SHARED = (
    "changes a list or an array that shares a part with another, and simulations keep the two apart. "
    "Give each its own copy, or use one name for both"
)
_SHARED_WITHIN = (
    "works on lists or objects that hold one list, dict or array in two places, and simulations keep the two "
    "apart. If a step changes it, give each its own copy"
)


class Fact(enum.Enum):
    """What one attempt at a translation can find out for the next, about a path's key or a site."""

    ASSIGNED = enum.auto()  # For `ENV`, any array may be.
    SET_TO_NONE = enum.auto()
    IN_COLUMNS = enum.auto()  # A container's items are kept so.
    UNTRANSLATABLE = enum.auto()
    SPECIALISED = enum.auto()  # A statement failed, and is tried with more of it worked out beforehand.
    EXCUSED = enum.auto()  # A line has been refused, and is passed over in the search for other obstacles.
    VARIES = enum.auto()  # It changes within an episode, so nothing that depends on it is a constant.
    READ = enum.auto()  # Some line reads this key of a dict in a variable.
    MADE = enum.auto()  # Objects of this class are kept in variables, as records.
    REPLACED = enum.auto()  # An attribute that holds a record is assigned another.
    SHARED = enum.auto()  # Records of this layout may go by two names, so none may be changed in place.
    NEEDED = enum.auto()  # What it changes is read, so it cannot be left out.
    NESTED = enum.auto()  # Of `ENV`: a list of lists that changes is kept as an array.
    PACKED = enum.auto()  # A step reshapes it, so `packing.py` keeps it. The detail is its path.
    COUNTS = enum.auto()  # Of `ENV`: a step makes a `Counter`, which is like a packed dict.
    LOG = enum.auto()  # Perhaps nothing reads the attribute of this name but the lines that change it.
    MASKED = enum.auto()  # Of `ENV`: its code reports a mask, though no watched step did.


class Discovered(Exception):
    """The translation must begin again with this among its `facts`."""

    def __init__(self, subject: Any, fact: Fact, detail: Any = True) -> None:
        self.key, self.detail = (subject, fact), detail


class Blocked(Exception):
    """A call, which is its argument, needs the result of a line that is `EXCUSED`."""


class Caller(NamedTuple):
    """The user's statement for which one of `dialects.py` is being translated, and its draws' place."""

    line: Line
    site: Any
    place: int


@dataclass
class Samples:
    """
    Attributes:
        episodes: copies of the env along several episodes, which show each attribute's type.
        keys: the keys of each `Dict` among its spaces, in order. Such a dict becomes a tuple.
        told: which of "action_mask" and "control_variate" it reports in `info`.
        reaches: whether the watched steps ran a line.
        action: one of the env's.
        outside: the chance that its steps may take from generators that it does not hold.
        spare: gives a copy of the env that may be spoiled.
    """

    episodes: list[list[Any]]
    keys: list[list[str]]
    reaches: Callable[[Line], bool]
    told: set[str] = field(default_factory=set)
    masked: int = 0
    action: Any = None
    outside: OutsideChance = field(default_factory=OutsideChance)
    spare: Callable[[], Any] = lambda: None


class Unit:
    """
    Attributes:
        guards: the signature of each value that was not data, and must stay as it was.
        lines: for each mark, its line. Each statement has a mark, and so has each branch.
        sites: each statement's, by its mark.
        branches: for each statement's mark, that of its branch.
        places: the place of the draws on a line by a method.
        left_out: each site that was, and the attributes that it may change.
        compared: what a comparison took to stay as it is, and the error if it does not.
        folded: for each expression that was tried as a constant, its operands, or None if it is none.
        outside: the paths to the generators, or their methods, that it draws from and the env does not hold.
        families: the classes of the distributions of SciPy's that it draws from.
        blocked: the functions whose results depend on a line that is `EXCUSED`.
        observers: the mark and the expression of each observation that is built only when it is read.
        passed_over: the attributes that such lines, and those that need them, name.
        under_way: the functions that are being translated, and whether each calls itself.
        copied_rows: the attributes whose lists some variable gets a copy of, where Python's is the list.
        notes: what the user should know of some lines.
        catching: whether the code that is being translated lies within a `try` that has handlers.
    """

    def __init__(self, samples: Samples, facts: dict[Any, Any]) -> None:
        self.samples, self.facts = samples, facts
        self.fields: dict[Any, Field] = {}
        self.guards: dict[Any, tuple[Path, Any]] = {}
        self.functions: dict[Any, str] = {}
        self.sources, self.lines = list[str](), [Line("", 0)] * FIRST_MARK
        self.sites, self.branches = dict[int, Any](), dict[int, int]()
        self.places: dict[tuple[str, int, str], int] = {}
        self.left_out: list[tuple[Any, set[str]]] = []
        self.compared: list[tuple[Path, Any, NotCompilable]] = []
        self.notes: dict[Line, str] = {}
        self.folded: dict[Any, list[Path] | None] = {}
        self.outside, self.families, self.blocked = dict[Any, Path](), set[Any](), set[str]()
        self.passed_over, self.observers = set[str](), list[tuple[int, str]]()
        self.under_way: dict[str, bool] = {}
        self.copied_rows = set[str]()
        self.caller: Caller | None = None
        self._objects: dict[Any, Path] = {}
        self.catching = self.has_sets = self.tells_masks = False
        # The path keeps its root's id from being reused.
        self._values: dict[Any, tuple[Path, list[Any]]] = {}
        self._data: dict[Any, bool] = {}

    def knows(self, subject: Any, fact: Fact) -> Any:
        return self.facts.get((subject, fact))

    def known(self, fact: Fact) -> dict[Any, Any]:
        """Each subject of which it holds, and the detail."""
        return {subject: detail for (subject, own), detail in self.facts.items() if own is fact}

    def require(self, subject: Any, fact: Fact) -> None:
        if not self.knows(subject, fact):
            raise Discovered(subject, fact)

    def failure(self, site: Any, obstacle: NotCompilable) -> Discovered:
        """What a statement's failure shows. It gets a second try."""
        if self.knows(site, Fact.SPECIALISED):
            return Discovered(site, Fact.UNTRANSLATABLE, obstacle)
        return Discovered(site, Fact.SPECIALISED)

    def mark(self, line: Line) -> int:
        self.lines.append(line)
        return len(self.lines) - 1

    def line_at(self, mark: int) -> Line:
        """The line that a mark names. Before any statement has run, it is that of the first function."""
        return self.lines[min(max(mark, FIRST_MARK), len(self.lines) - 1)]

    def place_of(self, first: Line, last: int, method: str) -> int:
        """The place of the draws by this method, in a statement that runs from `first` to the line `last`."""
        keys = [(first.file, number, method) for number in range(first.number, last + 1)]
        place = next((self.places[key] for key in keys if key in self.places), self.place_count)
        self.places |= {key: place for key in keys if key not in self.places}
        return place

    @property
    def place_count(self) -> int:
        return max(self.places.values(), default=0) + 1

    def values(self, path: Path) -> list[Any]:
        if path.key not in self._values:
            envs = list(itertools.chain(*self.samples.episodes)) if path.root is ENV else []
            self._values[path.key] = path, list(map(path.read, envs or [None]))
        return self._values[path.key][1]

    def holds_data(self, path: Path) -> bool:
        """Strings count as data only where they change."""
        if self.knows(path.key, Fact.PACKED):
            return True
        if path.key not in self._data:
            values, written = self.values(path), bool(self.knows(path.key, Fact.ASSIGNED))
            if self.packing.objects and any(
                layout_of(one) in self.packing.objects for own in values for one in (own, *parts_of(own))
            ):
                self._pack_if_possible(path)  # Such an object may be in two places at once.
            found = [value for value in values if value is not None and value is not ABSENT]
            self._data[path.key] = all(is_rectangular(encoded(value)) for value in found) and (
                written or any(value != values[0] for value in values)
                if any(map(has_text, found))
                else written or bool(found)
            )
        return self._data[path.key]

    @functools.cached_property
    def packing(self) -> Packing:
        return self._packing_with()

    @property
    def packs(self) -> bool:
        return bool(self.packing.kinds or self.knows(ENV, Fact.COUNTS))

    def _packing_with(self, *more: Path) -> Packing:
        return Packing({one.key: self.values(one) for one in (*self.known(Fact.PACKED).values(), *more)})

    def _pack_if_possible(self, path: Path, names: set[str] | None = None) -> None:
        if path.root is not ENV or not path.steps or any(how == "(" for how, _ in path.steps):
            return
        try:
            keys = self._packing_with(path).keys
        except TypeError:
            return
        if names is None or names & (path.names | keys):
            raise Discovered(path.key, Fact.PACKED, path)

    def pack_what_is_reshaped(self, named: set[str], changed: set[str]) -> None:
        """Begin again with the innermost such attribute that a failed statement has to do with, if any."""
        packed = self.known(Fact.PACKED).values()
        for path, values in sorted(self._values.values(), key=lambda one: -len(one[0].steps)):
            found = [one for one in values if one is not None and one is not ABSENT]
            if path.root is not ENV or any(one.lies_within(path) for one in packed) or is_flat(found):
                continue
            is_container = all(isinstance(one, list | dict | collections.deque) for one in found)
            if is_container or len(found) < len(values):
                replaced = is_container and path.steps and path.steps[-1][1] in changed
                if replaced or self.varies(path, outline):
                    self._pack_if_possible(path, named | changed)

    def varies(self, path: Path, measure: Callable[[Any], Any]) -> bool:
        """Whether this measure of it changes within a watched episode."""
        values = iter(self.values(path))
        episodes = [[measure(next(values)) for _ in episode] for episode in self.samples.episodes]
        return any(one != own[0] for own in episodes for one in own)

    def names_in(self, one: Field) -> set[str]:
        """The attributes by which a line could change it."""
        return one.path.names | (self.packing.keys if one.is_packed else set())

    def canonical(self, path: Path) -> Path:
        """The first path that was seen to lead to the same object, as `self.part.env` does to the env."""
        value = self.values(path)[0]
        ordinary = hasattr(value, "__dict__") and not isinstance(value, type | ModuleType | enum.Enum)
        if (
            path.root is not ENV
            or not ordinary
            or inspect.isroutine(value)
            or self.knows(path.key, Fact.REPLACED)
            or self.knows(path.key, Fact.PACKED)
        ):
            return path
        self._objects = self._objects or {tuple(map(id, self.values(Path(ENV)))): Path(ENV)}
        first = self._objects.setdefault(tuple(map(id, self.values(path))), path)
        if first.key != path.key:
            self.fixed(outcome_of(operator.is_, (first, path)))
        return first

    def is_steady(self, path: Path) -> bool:
        """Whether it may stay as it is throughout an episode. `require_consistency` has the last word."""
        if path.key == Path(ENV).key or self.knows(path.key, Fact.VARIES):
            return False
        return path.root is not ENV or not self.holds_data(path) or not self.varies(path, key_of)

    def require_consistency(self, anything: str) -> None:
        """Once all is translated: nothing reads what was left out, or changes what was compared."""
        fixed = [path.names for path, _ in self.guards.values()]
        read = {anything}.union(self.passed_over, *fixed, *map(self.names_in, self.fields.values()))
        for site, written in self.left_out:
            if written & read:
                raise Discovered(site, Fact.NEEDED)
        for path, site, error in self.compared:
            if any(one.assigned and one.path.lies_within(path) for one in self.fields.values()):
                raise Discovered(site, Fact.UNTRANSLATABLE, error)
        for path in itertools.chain(*filter(None, self.folded.values())):
            if any(one.assigned and one.path.lies_within(path) for one in self.fields.values()):
                raise Discovered(path.key, Fact.VARIES)
        if self.lists_of_lists and not self.knows(ENV, Fact.NESTED):
            raise Discovered(ENV, Fact.NESTED)
        for one in self.fields.values():
            if one.written_at and not one.is_packed and self._shares_parts(one):
                self.notes[one.written_at] = _SHARED
        if any(map(has_shared_parts, zip(*map(self.values, self.known(Fact.PACKED).values()), strict=True))):
            self.notes[self.line_at(0)] = _SHARED_WITHIN

    def fixed(self, path: Path) -> Any:
        """Its value, which is not data. The translation then holds only while it stays the same."""
        first, *others = self.values(path)
        if path.key not in self.guards:
            expected = signature(first)
            if any(signature(other) != expected for other in others):
                raise NotCompilable(
                    f"{path} changes, and is not made of numbers: keep it as a number or an array."
                )
            self.guards[path.key] = path, expected
        return first

    def field(self, path: Path) -> Field:
        if path.key not in self.fields and (own := self.packing.kinds.get(path.key)):
            sources = source_of_type(own), source_of_type(getattr(plain(own), "dtype", own))
            self.fields[path.key] = Field(
                f"f{len(self.fields)}", path, Kind("packed", sources), False, True, True
            )
        if path.key not in self.fields:
            values = self.values(path)
            found = [value for value in values if value is not None and value is not ABSENT]
            try:
                kind = Kind.of(encoded(found) or [0.0])
            except NotCompilable as error:
                raise NotCompilable(f"{path} cannot be stored. {error}") from None
            changes = (
                path.root is ENV
                and bool(self.samples.episodes)
                and (kind.form != "array" or self._changes(path))
            )
            optional = len(found) < len(values) or bool(self.knows(path.key, Fact.SET_TO_NONE))
            read = path if is_data(found) else path.then("(", encoded)
            self.has_sets |= any(isinstance(value, set | frozenset) for value in found)
            self.fields[path.key] = Field(f"f{len(self.fields)}", read, kind, optional, changes)
        return self.fields[path.key]

    def _changes(self, path: Path) -> bool:
        if self.knows(path.key, Fact.ASSIGNED) or self.knows(ENV, Fact.ASSIGNED):
            return True
        values = iter(self.values(path))
        episodes = [[next(values) for _ in episode] for episode in self.samples.episodes]
        return not all(one is own[0] or np.array_equal(own[0], one) for own in episodes for one in own)

    def stands_for_lists(self, one: Field) -> bool:
        """Whether it is an array where Python has lists, which would keep a fraction."""
        held = one.path.steps[-1:] and one.path.steps[-1][0] != "("
        values = self.values(one.path)
        return one.kind.form == "array" and bool(held) and any(isinstance(own, list) for own in values)

    @property
    def lists_of_lists(self) -> list[Field]:
        return [one for one in self.fields.values() if one.changes and self.stands_for_lists(one)]

    def _shares_parts(self, one: Field) -> bool:
        """Whether a part of it was seen twice within it, or in another field. Copies keep each apart."""

        def lists_in(value: Any) -> list[int]:
            return [id(value), *(at for row in value for at in lists_in(row))] if type(value) is list else []

        others = [self.values(other.path) for other in self.fields.values() if other is not one]
        for own, *theirs in zip(
            self.values(one.path), *(each for each in others if len(each) > 1), strict=False
        ):
            parts = lists_in(own)
            if len(set(parts)) < len(parts):
                return True
            for other in (other for other in theirs if other is not own):
                arrays = isinstance(own, np.ndarray) and isinstance(other, np.ndarray)
                if np.shares_memory(own, other) if arrays else set(parts) & set(lists_in(other)):
                    return True
        return False

    def fits(self, env: Any) -> bool:
        return all(signature(path.read(env)) == expected for path, expected in self.guards.values())

    @functools.cached_property
    def _may_share(self) -> list[Field]:
        """The fields that each simulation copies, where one list or array could stand for two."""
        own = [
            one for one in self.fields.values() if one.changes and one.kind.form not in ("number", "tuple")
        ]
        own = [one for one in own if one.path.steps[-1][0] != "("]
        return [one for one in own if sum(other.kind == one.kind for other in own) > 1]

    def _shared_in(self, values: list[Any]) -> set[tuple[str, str]]:
        pairs = itertools.combinations(zip(self._may_share, values, strict=True), 2)
        return {
            (one.name, other.name)
            for (one, own), (other, theirs) in pairs
            if own is theirs and one.kind == other.kind and isinstance(own, list | np.ndarray)
        }

    @functools.cached_property
    def aliases(self) -> set[tuple[str, str]]:
        """The pairs of fields that were seen to hold one list or array. Their copies then do too."""
        columns = [self.values(one.path) for one in self._may_share]
        return set().union(*(self._shared_in(list(row)) for row in zip(*columns, strict=True)))

    @functools.cached_property
    def _readers(self) -> list[tuple[Field, Any, Any]]:
        own = {one.name: one.kind.converter() for one in self.fields.values() if not one.is_packed}
        return [
            (one, convert := own.get(one.name), convert and convert(one.kind.blank()))
            for one in self.fields.values()
        ]

    def read(self, env: Any) -> tuple[Any, ...] | None:
        """Its fields as the translation's `load` takes them, or None if some value does not fit its type."""
        own = [one.path.read(env) for one in self._may_share]
        shared = self._shared_in(own) if len(set(map(id, own))) < len(own) else set()
        if not shared <= self.aliases:
            return None
        values: list[Any] = [0, *(pair in shared for pair in sorted(self.aliases))]
        seen = dict[int, int]()
        for one, convert, blank in self._readers:
            value = one.path.read(env)
            missing = value is None or value is ABSENT
            try:
                if convert is None:
                    values.append(self.packing.pack(one.path.key, value, seen))
                    continue
                values += [missing] * one.optional + [blank if missing and one.optional else convert(value)]
            except (ArithmeticError, TypeError, ValueError):
                return None
            if missing and not one.optional:
                return None
        return tuple(values)
