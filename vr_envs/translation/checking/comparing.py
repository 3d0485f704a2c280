"""Holds one step of a translation against the original, from the same state and on the same draws."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.spaces.actions import ActionParts, numbers_of
from vr_envs.translation.building import Built
from vr_envs.translation.checking.original import Original, move_of, seed_of
from vr_envs.translation.machine import Machine, State
from vr_envs.translation.refusal import Line, NotCompilable
from vr_envs.translation.runtime import draws, serving
from vr_envs.translation.runtime.arithmetic import CHECKS, FIRST_MARK, GIVEN_UP, PENDING
from vr_envs.translation.runtime.serving import ENDING, HEADER, LUCK, MOVE_HEADER, REWARD
from vr_envs.translation.watching import Moment, copy_of

Snapshot = dict[str, Any]
"""The arrays that a step leaves, by the names that a message gives them."""

# How far rounding may move a result, as a share of its usual size: with float32 in the env, and without.
_SINGLE, _DOUBLE = 1e-5, 1e-10
# An input is nudged by a few of its last digits. A result that is further off than `GROSS` tolerances is no
# longer rounding, unless a nudge makes the same test fall the other way.
_NUDGE, _NUDGES, GROSS = 0.05, 16, 1000.0
_STEPS_A_FLIP = 10_000  # Among real numbers rounding decides a test more rarely than this.
_TYPICAL_MOMENTS = 100


class Widened(Exception):
    """Its argument is a copy of the env in which an attribute has a wider type than was seen."""


@dataclass
class Record:
    """What checking has found of one translation.

    Attributes:
        typical: the usual size of each number in a snapshot.
        compared: how many steps have been.
        flips: in how many of those rounding decided a test.
        fault: why the translation was given up, if it was.
        reported: the lines that the user knows to be taken in Python.
        hand_overs: how many requests have been.
    """

    tolerance: float
    typical: Snapshot = field(default_factory=dict)
    compared: int = 0
    flips: int = 0
    fault: str = ""
    reported: set[Line] = field(default_factory=set)
    hand_overs: int = 0

    def gaps(self, compiled: Snapshot, python: Snapshot, slack: Snapshot | None = None) -> dict[str, float]:
        """How far each that differs is off, in tolerances. Whole numbers have none."""
        found = {}
        for name, theirs in python.items():
            ours = compiled.get(name, np.zeros(0))
            if ours.shape == theirs.shape and (ours == theirs).all():
                continue
            if ours.shape != theirs.shape or theirs.dtype.kind != "f":
                found[name] = np.inf
                continue
            typical = self.typical.get(name, np.zeros(()))
            typical = typical if typical.shape == theirs.shape else np.median(typical) if typical.size else 0
            with np.errstate(all="ignore"):
                allowed = self.tolerance * np.maximum(abs(theirs), typical)
                allowed = np.clip((slack or {}).get(name, 0), allowed, GROSS * allowed)
                gap = np.nan_to_num(abs(ours - theirs) / allowed, nan=np.inf, posinf=np.inf)
            found[name] = float(
                np.where((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), 0, gap).max()
            )
        return found

    def gap(self, compiled: Snapshot, python: Snapshot, slack: Snapshot | None = None) -> float:
        return max(self.gaps(compiled, python, slack).values(), default=0.0)

    @property
    def flips_too_often(self) -> bool:
        return self.flips > 1 + self.compared // _STEPS_A_FLIP


FLIPPING = (
    "rounding often decides one of its tests, and compiled code rounds otherwise. Compare with a tolerance, "
    "or keep those numbers whole or in float64"
)


@dataclass(frozen=True)
class Finding:
    """It is what one step showed.

    With neither a `difference` nor an `error` of the compiled code, the two agreed.
    """

    difference: str = ""
    error: Exception | None = None
    line: Line | None = None


class Comparer:
    """It has a machine of its own, so that no simulation is disturbed."""

    def __init__(self, built: Built, env: Any, record: Record) -> None:
        self.built, self.record, self.parts = built, record, ActionParts(env.action_space, False)
        masked = built.unit.samples.masked
        self._machine = Machine(built, env, self.parts, masked, mask=np.ones(masked, np.int8))
        self.state = self._machine.states[serving.SIMULATED]

    def original(self, env: Any, chance: Any) -> Original:
        return Original(functools.partial(copy_of, env), self.state, chance, self.parts)

    def of_compiled(self, state: State) -> Snapshot:
        self._machine.observe(state)
        return self._snapshot(state, state.dump(len(self.parts.lows))[1])

    def of_original(self, original: Original) -> Snapshot:
        if (values := self.built.unit.read(original.env)) is None:
            raise Widened(original.env)
        return self._snapshot(original, values[1 + len(self.built.unit.aliases) :])

    def _snapshot(self, state: State | Original, values: tuple[Any, ...]) -> Snapshot:
        out, end, given = state.out.copy(), HEADER + state.numbers, iter(values)
        found = {
            "the ending": np.int64(out[ENDING]),
            "the reward": out[REWARD],
            "the control variate": out[LUCK],
        }
        found |= {
            "the observation": out[HEADER:end],
            "the mask": out[end:] != 0 if not out[ENDING] else False,
        }
        for one in self.built.unit.fields.values():
            missing, value = one.optional and next(given), next(given)
            found[f"whether {one.path} is None"] = missing
            if one.is_packed:
                found[f"{one.path}, in its lengths or whole numbers, "], found[f"{one.path} "] = value
            elif not missing:
                own = np.array(value) if one.changes else np.asarray(value)
                whole = "float64" not in one.kind.types and one.kind.form in ("list", "rows")
                found[f"{one.path} "] = (
                    own if one.kind.form == "array" else own.ravel().astype(np.int64 if whole else own.dtype)
                )
        return {name: np.asarray(value) for name, value in found.items()}

    def step_compiled(self, state: State, move: Floats) -> None:
        buffers = self._machine.buffers
        buffers["rows"][0], buffers["dice"][0] = move[MOVE_HEADER:], seed_of(move)
        self._machine.put(serving.SIMULATED, state)
        self._machine.ask(serving.STEP)
        self._machine.observe(state)

    def loaded(self, values: tuple[Any, ...], chance: Any, state: State | None = None) -> State:
        state = state or self._machine.new_state()
        state.chance[:] = chance
        state.load(None, values)
        return state

    def compare(self, original: Original, move: Floats, other: Floats | None = None) -> Finding:
        """Both take the move, and are first asked whether the action `other` is legal."""
        if (values := self.built.unit.read(original.env)) is None:
            raise Widened(original.env)
        values = tuple(map(_own_copy, values))  # They are views of arrays that the original will change.
        chance, state, error = original.chance.copy(), self.loaded(values, original.chance, self.state), None
        try:
            if other is not None:
                self._machine.buffers["rows"][0] = other
                self._machine.put(serving.SIMULATED, state)
                if self._machine.ask(serving.IS_LEGAL) != original.is_legal(other):
                    return Finding("is_legal gave another answer")
            self.step_compiled(state, move)
        except Exception as raised:
            error = raised
        original.play(move)
        theirs = self.of_original(original)
        if error is not None:
            return Finding(error=error, line=self.built.last_line)
        ours = self.of_compiled(state)
        self.record.compared += 1
        if (gaps := self.record.gaps(ours, theirs)) and max(gaps.values()) > 1:
            marks = self.built.marks.copy()
            excused = self._is_rounding(ours, theirs, list(self._nudged(values, chance, move)))
            # What only a nudge reached has not been checked.
            self.built.marks[FIRST_MARK:] = marks[FIRST_MARK:]
            if not excused:
                name = max(gaps, key=gaps.__getitem__)
                shown = (
                    f"{name.strip()} came out otherwise than in Python: {ours.get(name)} for {theirs[name]}"
                )
                return Finding(" ".join(shown.split())[:300])
        return Finding()

    def _nudged(self, values: tuple[Any, ...], chance: Any, move: Floats) -> Iterator[Snapshot]:
        """The compiled step's results from states and actions that differ from these only by rounding."""
        rng, size = np.random.default_rng(0), _NUDGE * self.record.tolerance

        def nudge(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(nudge, value))
            if np.asarray(value).dtype.kind != "f":
                return value
            # Among the floats of a list of tuples are its whole numbers and its strings.
            moved = value * (
                1 + size * rng.uniform(-1, 1, np.shape(value)) * (np.ndim(value) < 2 or value % 1 != 0)
            )
            return _own_copy(moved.astype(value.dtype)) if isinstance(value, np.ndarray) else float(moved)

        for _ in range(_NUDGES):
            other = move.copy()
            other[MOVE_HEADER:] = np.where(self.parts.levels, move[MOVE_HEADER:], nudge(move[MOVE_HEADER:]))
            try:
                self.step_compiled(state := self.loaded(nudge(values), chance, self.state), other)
            except Exception:
                continue
            yield self.of_compiled(state)

    def _is_rounding(self, ours: Snapshot, theirs: Snapshot, nudged: list[Snapshot]) -> bool:
        """Whether Python's result is one that rounding in the inputs could give (a backward error)."""
        slack = {}
        for name, own in ours.items():
            alike = [one[name] for one in nudged if name in one and one[name].shape == own.shape]
            if alike and own.dtype.kind == "f":
                with np.errstate(invalid="ignore"):
                    slack[name] = np.nan_to_num(8 * np.median(abs(np.array(alike) - own), axis=0))
        if self.record.gap(ours, theirs, slack) <= 1:
            return True
        flipped = any(self.record.gap(one, theirs, slack) <= 1 for one in nudged)
        self.record.flips += flipped
        return flipped


def _own_copy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        (value := value.copy()).flags.writeable = False
    return value


def settle(built: Built, checked: Any = None) -> None:
    """Count one check of the marks that are `checked`, and let no other stay pending."""
    marks = built.marks[FIRST_MARK:]
    marks &= PENDING - 1
    if checked is not None:
        marks -= checked & (marks > 0)


def pending(built: Built) -> Any:
    return built.marks[FIRST_MARK:] >= PENDING


def _typical(snapshots: list[Snapshot]) -> Snapshot:
    """The median size of each number that is not 0; or of all in an array whose shape changes."""
    found = {}
    for name in {name for one in snapshots for name, value in one.items() if value.dtype.kind == "f"}:
        arrays = [one[name] for one in snapshots if name in one]
        alike = len({array.shape for array in arrays}) == 1
        sizes = abs(np.array(arrays) if alike else np.concatenate([array.ravel() for array in arrays]))
        sizes = np.ma.masked_equal(np.nan_to_num(sizes, posinf=0), 0)
        found[name] = np.ma.filled(np.ma.median(sizes, axis=0), 0.0) if sizes.size else np.zeros(())
    return {name: np.asarray(sizes, float) for name, sizes in found.items()}


def check(built: Built, moments: list[Moment]) -> tuple[Record, list[str]]:
    """Take a step from each watched moment. Returns what it found, and what the user should be told."""
    env, moments = moments[0].env, [moment for moment in moments if moment.action is not None]
    single = "float32" in repr((env.observation_space, env.action_space)) + built.source
    comparer = Comparer(built, env, record := Record(_SINGLE if single else _DOUBLE))

    def start(seed: int) -> tuple[Original, Floats]:
        original = comparer.original(moments[seed].env, comparer.state.chance)
        original.chance[draws.SEED], original.chance[draws.MIRRORED] = ~seed, seed % 2
        return original, move_of(seed, numbers_of(env.action_space, moments[seed].action))

    snapshots, findings = list[Snapshot](), list[Finding]()
    for original, move in map(start, range(0, len(moments), len(moments) // _TYPICAL_MOMENTS + 1)):
        original.play(move)
        snapshots.append(comparer.of_original(original))
    record.typical, constrained = _typical(snapshots), built.module.HAS_CONSTRAINT
    for seed in range(len(moments)):
        other = comparer.parts.draw(np.random.default_rng(seed)) if constrained else None
        findings.append(comparer.compare(*start(seed), other))
        settle(built, None if findings[-1].error else pending(built))
    if faults := [one.difference for one in findings if one.difference]:
        raise NotCompilable(
            f"cannot compile {type(env).__name__}: in {len(faults)} of {len(moments)} steps on the same "
            f"draws, {faults[0]}. Look for a whole number that overflows, two attributes that share one "
            "array, or a loop over a set whose order matters."
        )
    errors = {one.line: one.error for one in findings if one.line}
    if 2 * sum(bool(one.error) for one in findings) > len(findings):
        line, error = next(iter(errors.items()))
        raise NotCompilable(f"In most steps it cannot run compiled: {error}.").at(line)
    if record.flips_too_often:
        give_up(built, record, FLIPPING)
    record.reported |= errors.keys()
    return record, [*(handed_over(*one) for one in errors.items()), *_about_lines(built)]


def give_up(built: Built, record: Record, fault: str) -> None:
    built.marks[GIVEN_UP], record.fault = 1, fault


def handed_over(line: Line, error: Any) -> str:
    return f"Some steps are taken in Python, which is slow, because of {line} ({error})."


def _about_lines(built: Built, shown: int = 5) -> Iterator[str]:
    unit = built.unit
    yield from (f"This {note}: {line}." for line, note in unit.notes.items())
    reached = {unit.lines[mark] for mark, branch in unit.branches.items() if built.marks[branch] < CHECKS}
    if lines := sorted({unit.lines[mark] for mark in unit.branches} - reached - unit.notes.keys()):
        more = f"; and {len(lines) - shown} more" * (len(lines) > shown)
        yield (
            "These lines were compiled, but the check against the original never reached them, so the first "
            f"simulations that do will be checked: {'; '.join(map(str, lines[:shown]))}{more}"
        )
