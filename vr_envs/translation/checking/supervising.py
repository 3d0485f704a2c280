"""Answers what a translation hands over to Python while it is in use: checks, and steps that it cannot take.

Each compiled state logs its moves. To replay those in a copy of the env gives the same state in Python.
"""

import contextlib
import time
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.core.frame import TIMED_OUT, Floats
from vr_envs.translation.checking.comparing import (
    FLIPPING,
    GROSS,
    Comparer,
    Record,
    Widened,
    give_up,
    handed_over,
    pending,
    settle,
)
from vr_envs.translation.checking.original import Original, move_of, seed_of
from vr_envs.translation.machine import Machine, State
from vr_envs.translation.runtime import draws, serving
from vr_envs.translation.runtime.serving import (
    ADVANCE,
    ENDING,
    IN_PYTHON,
    MOVES,
    PAID,
    REAL,
    RESTART,
    RESTARTED,
    REWARD,
    SIMULATED,
    STEP,
)

_SHARE_OF_TIME = 1 / 30
_FIRST_CHECKS = 8  # They need no time to have been earned, since a new planner may stand anywhere.
# It looks at the clock so seldom. It is prime, so that checks fall at every depth.
_STEPS_BETWEEN_LOOKS = 8191
_MOST_HAND_OVERS = 1_000_000  # numba frees nothing that was in use when it raised.
_AGREEING = 16.0  # Tolerances, after many steps that each rounded otherwise.


class Supervisor:
    """A check that passes changes nothing, so results do not depend on when checks fall.

    Attributes:
        busy_since: when the caller's present run of simulations began. Checks take a share of their time.
    """

    def __init__(self, machine: Machine, env: Any, record: Record) -> None:
        self.machine, self.record, self._name = machine, record, type(env).__name__
        self._comparer = Comparer(machine.built, env, record)
        self._buffers = SimpleNamespace(**machine.buffers)
        self._first_checks, self._credit, self.busy_since = _FIRST_CHECKS, 0.0, time.perf_counter()
        machine.context[serving.UNTIL_CHECK] = 1

    def earn(self) -> float:
        """The seconds that checks may now take."""
        before, self.busy_since = self.busy_since, time.perf_counter()
        self._credit += _SHARE_OF_TIME * (self.busy_since - before)
        return self._credit

    def ask(self, request: int, argument: int) -> int:
        """Make a request as compiled code does."""
        try:
            result = self.machine.ask(request, argument)
        except Exception:
            result = 0
        return self.answer(request, argument) if self.machine.context[serving.OUTCOME] else result

    def answer(self, request: int, argument: int) -> int:
        """A request that compiled code has tried."""
        machine, at_root = self.machine, serving.is_at_root(request, argument)
        state = machine.states[REAL if at_root else SIMULATED]
        mask = self._buffers.root_mask if at_root else self._buffers.mask
        if machine.context[serving.OUTCOME] == serving.DUE_FOR_CHECK:
            result = int(machine.context[serving.RESULT])
            if not (fault := self._check_if_due(state, mask, request, argument, result)):
                return result
            self._give_up(f"{fault}. Simulations before this one may have been wrong")
            state.status[MOVES] -= request in (STEP, ADVANCE)
            state.replayed = None
        if request == RESTART:
            state.chance[draws.SEED], state.chance[draws.MIRRORED] = ~self._buffers.dice[0], argument
            state.out[:] = self.observed(machine.states[REAL]).out
            self._keep(state, self._new(self._root_copier(), state, state.chance))
            return 0
        if request in serving.LOOKING:
            self.observed(state)
            return machine.ask(request, argument)
        return self._take_over(state, mask, request, argument)

    def observed(self, state: State) -> State:
        """The state, with its observation built: in Python, if compiled code cannot."""
        if not self.record.fault:
            with contextlib.suppress(Exception):
                self.machine.observe(state)
        if state.out[serving.VISIBLE] >= serving.DEFERRED:
            seen = slice(serving.VISIBLE, serving.HEADER + state.numbers)
            state.out[seen] = self._caught_up(state).out[seen]
        return state

    def forked(self, state: State) -> State:
        """An exact copy, which is then the simulated state."""
        self.observed(state)
        self.machine.put(SIMULATED, twin := self.machine.new_state())
        if state.status[IN_PYTHON] or self.record.fault:
            original = self._caught_up(state)
            self._keep(twin, self._comparer.original(original.env, original.chance))
            twin.info = original.info
        else:
            self.machine.ask(serving.COPY, state.address)
            twin.chance[:], twin.status[:], twin.env, twin.start = (
                state.chance,
                state.status,
                state.env,
                state.start,
            )
        twin.out[:], twin.info = state.out, state.info if twin.info is None else twin.info
        return twin

    def in_python(self, state: State) -> tuple[Any, Any]:
        """The Python env where a state stands, to be read and not stepped, and its last step's `info`."""
        original = self._caught_up(state)
        return original.env, state.info if original.info is None else original.info

    def _new(self, copy: Callable[[Any], Any], like: State, chance: Any) -> Original:
        return Original(copy, like, chance, self._comparer.parts)

    def _moves(self, state: State) -> Floats:
        return state.dump(len(self._comparer.parts.lows))[0]

    def _root_copier(self) -> Callable[[Any], Any]:
        """It copies the root as that now stands. What it takes to find that is kept."""
        root = self.machine.states[REAL]
        if root.replayed is None or root.replayed.count != root.status[MOVES] or root.replayed.copy is None:
            env = self._caught_up(root).env if root.status[MOVES] else root.env
            root.replayed = root.replayed or SimpleNamespace(original=None, count=0)
            root.replayed.copy = Cloner(env, use_hook=False, lends=False).copier()
        return root.replayed.copy

    def _at_its_start(self, state: State, moves: Floats) -> Original:
        if not state.status[RESTARTED]:
            return self._comparer.original(state.env, state.start)
        original = self._new(self._root_copier(), state, state.chance)
        original.chance[draws.SEED] = ~(seed_of(moves[0]) if len(moves) else self._buffers.dice[0])
        return original

    def _caught_up(self, state: State) -> Original:
        """The Python env where the state stands.

        If rounding has led it elsewhere, its episode may have ended.
        """
        kept = None if state.status[RESTARTED] else state.replayed
        if state.status[IN_PYTHON] and kept and kept.original:
            return kept.original
        moves = np.zeros((0, 0)) if state.status[IN_PYTHON] else self._moves(state)
        if not (kept and kept.original):
            kept = SimpleNamespace(original=self._at_its_start(state, moves), count=0)
        for move in moves[kept.count :]:
            if not kept.original.out[ENDING]:
                kept.original.play(move)
        state.replayed, kept.count, kept.copy = kept, len(moves), None
        return kept.original

    def _keep(self, state: State, original: Original) -> None:
        """The state goes on from this original: compiled again, if that can be."""
        unit, state.chance[:], state.info = self.machine.built.unit, original.chance, original.info
        state.load(
            original.env,
            unit.read(original.env) if not self.record.fault and unit.fits(original.env) else None,
        )
        if state.status[IN_PYTHON]:
            state.replayed = SimpleNamespace(original=original, count=0, copy=None)

    def _take_over(self, state: State, mask: Any, request: int, argument: int) -> int:
        raised = not (state.status[IN_PYTHON] or self.record.fault)
        line, stepping = self.machine.built.last_line, request in (STEP, ADVANCE)
        settle(self.machine.built)
        original = self._caught_up(state)
        if original.out[ENDING] and stepping:
            self._buffers.gains[:] = 0.0
            return TIMED_OUT
        is_news = raised and line not in self.record.reported
        before = self._comparer.original(original.env, original.chance) if is_news and stepping else None
        try:
            result = original.act(self._buffers, mask, request, argument)
        except Exception as error:
            error.add_note("It came from a simulation of the env" + f", at {line}" * raised)
            raise
        if stepping:
            state.out[:] = original.out
        if is_news:
            self.record.reported.add(line)
            warnings.warn(handed_over(line, self._error_of(before, original, argument)), stacklevel=2)
        self.record.hand_overs += raised
        if raised and self.record.hand_overs > _MOST_HAND_OVERS:
            self._give_up("so many of its steps have needed Python")
        self._keep(state, original)
        return result

    def _error_of(self, before: Original | None, after: Original, action: int) -> Any:
        """What the compiled code raised. A simulation's call does not say."""
        values = before and self.machine.built.unit.read(before.env)
        try:
            if before and values:
                move = move_of(int(after.chance[draws.SEED]), self._buffers.rows[action])
                self._comparer.step_compiled(self._comparer.loaded(values, before.chance), move)
        except Exception as error:
            return error
        finally:
            settle(self.machine.built)
        return "it cannot run compiled"

    def _give_up(self, fault: str) -> None:
        give_up(self.machine.built, self.record, fault)
        warnings.warn(self.doubt(), stacklevel=2)

    def doubt(self) -> str:
        return f"{self._name}'s simulations now run in Python, in spite of compile_env: {self.record.fault}."

    def _check_if_due(self, state: State, mask: Any, request: int, argument: int, result: int) -> str:
        """The fault, if a check is due and finds one."""
        context, marks = self.machine.context, pending(self.machine.built)
        routine = context[serving.UNTIL_CHECK] <= 0
        due = routine and (self.earn() > 0 or self._first_checks > 0)
        if routine:
            self._first_checks -= 1
            context[serving.UNTIL_CHECK] = (
                state.status[MOVES] if self._first_checks > 0 else _STEPS_BETWEEN_LOOKS
            )
        if not (due or marks.any()):
            return ""
        context[serving.CHECKS_RULE] = True
        self.earn()
        try:
            return (
                self._fault_in(state, mask, request, argument, result)
                or FLIPPING * self.record.flips_too_often
            )
        finally:
            settle(self.machine.built, marks)
            began, self.busy_since = self.busy_since, time.perf_counter()
            self._credit -= (self.busy_since - began) * (self._first_checks < 0)

    def _fault_in(self, state: State, mask: Any, request: int, argument: int, result: int) -> str:
        """All the state's moves are replayed. Only if that ends otherwise is each step looked at."""
        root, comparer = self.machine.states[REAL], self._comparer
        if state.status[RESTARTED] and root.status[MOVES] and not self._replays_alike(root):
            return self._first_wrong_step(root)
        if not (original := self._replays_alike(state)):
            return self._first_wrong_step(state)
        self.record.compared += int(state.status[MOVES])
        if request in serving.LOOKING:
            return ""
        # What follows may use the first row, and so has a copy.
        buffers = SimpleNamespace(
            **vars(self._buffers) | ({} if self._buffers.listed else {"rows": self._buffers.rows.copy()})
        )
        if request not in (STEP, ADVANCE):
            alike = original.act(buffers, mask, request, argument) == result
            return (
                ""
                if alike and np.array_equal(buffers.rows[0], self._buffers.rows[0])
                else "is_legal gave another answer"
            )
        if comparer.built.module.HAS_CONSTRAINT and buffers.listed and not result:
            original.look(buffers, theirs := mask.copy())
            return "" if np.array_equal(theirs, mask) else "is_legal gave another answer"
        return ""

    def _replays_alike(self, state: State) -> Original | None:
        moves, comparer = self._moves(state), self._comparer
        try:
            original, paid = self._at_its_start(state, moves), []
            for move in moves:
                if original.out[ENDING]:
                    return None
                original.play(move)
                paid.append(original.out[REWARD])
            ours, theirs = comparer.of_compiled(state), comparer.of_original(original)
        except Exception:
            return None
        ours["the reward"], theirs["the reward"] = moves[:, PAID], np.array(paid, float)
        return original if not len(moves) or self.record.gap(ours, theirs) <= 1 else None

    def _first_wrong_step(self, state: State) -> str:
        """Each step begins from the original's state, so that rounding cannot add up.

        A compiled copy also runs on by itself. Where that leaps away, added-up rounding has decided a test.
        """
        moves, comparer, gap = self._moves(state), self._comparer, 0.0
        original = self._at_its_start(state, moves)
        if (values := comparer.built.unit.read(comparer.original(original.env, original.chance).env)) is None:
            return ""
        free = comparer.loaded(values, original.chance)
        for move in moves:
            if original.out[ENDING]:
                break
            flips = self.record.flips
            try:
                found = comparer.compare(original, move)
            except Widened:
                return "an attribute took another type than in Python" * (gap <= _AGREEING)
            except Exception as error:  # After rounding has led it elsewhere, the move may be illegal.
                return f"the env raised {error!r}, and its compiled code did not" * (gap <= _AGREEING)
            if found.difference:
                return f"on the same draws, {found.difference}"
            if gap <= _AGREEING:
                gap = self._gap_after(free, original, move)
                self.record.flips += gap > GROSS * _AGREEING and flips == self.record.flips
        return ""

    def _gap_after(self, free: State, original: Original, move: Floats) -> float:
        try:
            self._comparer.step_compiled(free, move)
        except Exception:
            return np.inf
        return self.record.gap(self._comparer.of_compiled(free), self._comparer.of_original(original))
