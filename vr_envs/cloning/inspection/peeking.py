"""Whether clones know more than their player: do episodes that look the same have the same futures?

Two such episodes are cloned with one generator and played alike. If nothing is hidden they never part. Where
they do, many clones of each tell whether the outcomes' distributions differ, or only their draws' order.
Such pairs come from two resets, and from two draws of one step. A rare secret is found by what it leaves
in the env's attributes: resets are many and cheap, and those that hold something unusual are played most.
"""

import itertools
import math
import random
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from vr_envs.cloning import adapters
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import attribute_keys, key_of, state_key
from vr_envs.cloning.copying.generators import all_unused
from vr_envs.cloning.copying.outside import Reach
from vr_envs.cloning.inspection.showing import numbers_in
from vr_envs.cloning.redealing import holders
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import is_passive, layers
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.steppers import Stepper, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, Floats
from vr_envs.spaces.actions import ActionParts

NO, POSSIBLE, YES = VERDICTS = ("no", "possible", "yes")

# Budgets are in clones and steps, so that a verdict repeats. Each seat has its own.
_WORK_ON_STARTS, _WORK_ON_STEPS, _WORK_ON_TESTS = 2500, 2500, 8000
# A slow env is stopped by the processor time of this thread, which other work on the machine does not use up.
_SECONDS_A_SEAT, _FEWEST_SECONDS, _MOST_SECONDS, _SECONDS_BETWEEN_LINES = 5.0, 10.0, 30.0, 30.0
_PAIRS_PLAYED, _FEWEST_PAIRS = 16, 3  # Whatever they hold.
# So many resets that look like an earlier one show a secret of 1 in 100, 19 times in 20.
_PAIRS_FOR_NO, _MOST_RESETS, _RESETS_TO_FIND_A_PAIR = 300, 1500, 200
_PLAYS_OF_A_DIFFERENCE, _PLAYS_OF_AN_ATTRIBUTE = 8, 64
_LONGEST_LOOK, _MOST_MOVES_BETWEEN_TURNS, _MOST_WALKS = 250, 100, 24
_DRAWS_OF_A_STEP = (3, 12)  # A step is drawn this often at least, and at most while none look alike.
_SAMPLES = (48, 192, 768)
_FALSE_ALARM = 1e-6  # This is the chance in one test. There are a few dozen.
_SLIGHT = (
    0.3  # A chance that changes by less, as under sticky actions, is taken for part of a step's own luck.
)
_FEWEST_MATCHED = 0.2  # Of steps with chance: the share whose outcomes must repeat.


class Verdict(NamedTuple):
    word: str
    reason: str = ""


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=lambda verdict: VERDICTS.index(verdict.word))


class _Leak(Exception):
    """Its text says what was foreseen."""


class _TooSlow(Exception):
    """The processor time has run out."""


class _Turn(NamedTuple):
    """The viewer's turn, or its episode's end."""

    stepper: Stepper
    reward: float
    view: int | None  # It is None at the end.


def _largest_gap(one: Floats, other: Floats) -> tuple[float, float, int]:
    """Compare paired rows of outcomes. Returns a bound on the p-value, the largest gap, and its column.

    If a column has one distribution in both, pairs straddle any threshold either way alike (McNemar's test).
    """
    best, columns = (0.0, 0.0, 0), np.flatnonzero((one != other).any(axis=0))
    for column in columns:
        first, second = one[:, column, None], other[:, column, None]
        thresholds = np.unique([first, second])
        signs = (first <= thresholds).astype(int) - (second <= thresholds)
        strengths = signs.sum(axis=0) ** 2 / np.maximum(2 * abs(signs).sum(axis=0), 1)
        best = max(best, (float(strengths.max()), float(abs(signs.mean(axis=0)).max()), int(column)))
    return 4 * len(one) * max(len(columns), 1) * math.exp(-best[0]), best[1], best[2]


def held_after_reset(env: Any, seed: int, began: float) -> dict[str, str]:
    """Its attributes, but for those that keep the seed or the time. The reset `began` at a `perf_counter`."""
    if match := EnvView(env).game_inside:  # Its frame also holds its chance.
        return {"its game's state": repr(key_of(match.state))}
    *wrappers, inner = layers(env)
    stack = holders(
        [*(one for one in wrappers if not (is_passive(one) and adapters.resets_passively(one))), inner]
    )
    clocks = (time.time(), time.perf_counter())
    lately = clocks[1] - began + 1
    return {
        name: repr(value)
        for name, value in attribute_keys(stack).items()
        if not ("seed" in name.lower() and value == seed)
        and not (type(value) is float and any(0 <= now - value < lately for now in clocks))
    }


class LeakTest:
    """One check. It plays only on clones."""

    def __init__(self, env: Any, conventions: Conventions) -> None:
        seconds = min(max(_SECONDS_A_SEAT * len(conventions.agents), _FEWEST_SECONDS), _MOST_SECONDS)
        self._env, self._conventions, self._deadline = env, conventions, time.thread_time() + seconds
        self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
        self._work = self._tested = self._pairs = self._chance_steps = self._matched_steps = 0
        self._deals_again, self._doubt, self._viewer = False, "", 0
        self._unshown, self._every_start_is_known = Counter[str](), True

    def verdict(self) -> Verdict:
        seats, unjudged = self._conventions.agents, []
        try:
            for self._viewer, seat in enumerate(seats):
                self._tested, alike = 0, self._pairs + self._matched_steps
                starts = self._compare_starts(_WORK_ON_STARTS / min(len(seats), 2))
                self._compare_steps(starts, _WORK_ON_STEPS / min(len(seats), 2))
                if starts and self._pairs + self._matched_steps - alike < _FEWEST_PAIRS:
                    unjudged.append(seat)
        except _Leak as leak:
            return Verdict(YES, str(leak))
        except _TooSlow:
            return Verdict(POSSIBLE, "it is too slow to check")
        if self._deals_again:
            return Verdict(NO, "it deals hidden state again")
        if self._doubt:
            return Verdict(POSSIBLE, self._doubt)
        if self._unshown:
            names = ", ".join(repr(name.strip()) for name in list(self._unshown)[:3])
            return Verdict(POSSIBLE, f"resets that look alike leave different values in {names}")
        few = self._pairs < (_FEWEST_PAIRS if self._every_start_is_known else _PAIRS_FOR_NO)
        if few or unjudged or self._matched_steps < _FEWEST_MATCHED * self._chance_steps:
            return Verdict(POSSIBLE, "too few of its episodes look alike to tell what it hides")
        if not self._chance_steps:
            return Verdict(
                POSSIBLE, "all clones agree on what comes next, as in a puzzle, or a replayed series"
            )
        resets = "its resets draw nothing" if self._every_start_is_known else f"{self._pairs} resets"
        rarest = min(self._matched_steps, math.inf if self._every_start_is_known else self._pairs)
        return Verdict(
            NO,
            f"episodes that look alike have the same futures ({resets}, and {self._matched_steps} random "
            f"steps; a secret rarer than 1 in {max(rarest // 3, 1)} may be missed)",
        )

    def _spend(self) -> None:
        self._work += 1
        if time.thread_time() > self._deadline:
            raise _TooSlow
        if time.monotonic() > self._next_line:  # An env that waits for something uses no processor time.
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"checking for peeking: {self._work:,} clones and steps so far", file=sys.stderr)

    def _fork(self, cloner: Cloner, seed: int) -> Stepper:
        self._spend()
        return stepper_for(cloner.fork(np.random.default_rng(seed)).env, self._conventions)

    def _step(self, stepper: Stepper, choice: int) -> float:
        self._spend()
        legal, in_parts = stepper.legal(), isinstance(self._conventions.indexes[stepper.mover], ActionParts)
        stepper.step(choice if in_parts else int(legal[choice % len(legal)]))
        return stepper.rewards[self._viewer]

    def _await_turn(self, stepper: Stepper, reward: float, others: random.Random) -> _Turn:
        for _ in range(_MOST_MOVES_BETWEEN_TURNS):
            if stepper.mover in (self._viewer, GAME_OVER):
                break
            reward += self._step(stepper, others.getrandbits(30))
        players = None if self._conventions.gym else stepper.env.agents  # All can see who has left.
        return _Turn(
            stepper, reward, key_of((stepper.key(), players)) if stepper.mover == self._viewer else None
        )

    def _resume(self, cloner: Cloner, turn: _Turn, seed: int) -> Stepper:
        stepper = self._fork(cloner, seed)
        if self._conventions.gym:
            stepper.observation, stepper.info = turn.stepper.observation, turn.stepper.info
        return stepper

    def _move(self, stepper: Stepper, choice: int, seed: int) -> _Turn:
        """The others' moves are part of the chance, and come from `seed`."""
        return self._await_turn(stepper, self._step(stepper, choice), random.Random(seed))

    def _reset(self, cloner: Cloner, seed: int) -> tuple[_Turn, bool]:
        """The viewer's first turn, and whether chance may have had a part in it."""
        self._spend()
        env = cloner.fork(generator := np.random.default_rng(seed)).env
        unused = generator.bit_generator.state
        started = reset_env(env, seed=seed) if self._conventions.gym else env.reset(seed=seed) and ()
        drew = seed >= _PAIRS_PLAYED or self._viewer > 0 or generator.bit_generator.state != unused
        drew = drew or not all_unused(env, generator)
        return self._await_turn(
            stepper_for(env, self._conventions, *(started or ())), 0.0, random.Random(seed)
        ), drew

    def _compare_starts(self, budget: float) -> list[_Turn]:
        cloner, first, starts = Cloner(self._env), dict[Any, tuple[_Turn, dict[str, Any]]](), list[_Turn]()
        pairs, played, drew = 0, 0, Reach([self._env], ["reset"]).has_chance or cloner.restorer is not None
        for seed in range(_MOST_RESETS):
            clock, (start, draws) = time.perf_counter(), self._reset(cloner, seed)
            drew |= draws
            if start.view is not None:
                starts += [start] * (len(starts) < _MOST_WALKS)
                dealt = (
                    self._fork(Cloner(start.stepper.env), 0)
                    if cloner.hooked or cloner.redeals
                    else start.stepper
                )
                held = held_after_reset(dealt.env, seed, clock)
                earlier, its = first.setdefault((start.view, start.reward), (start, held))
                if earlier is not start:
                    pairs, began = pairs + 1, self._work
                    unshown = [name for name in held | its if held.get(name) != its.get(name)]
                    rarest = min((self._unshown[name] for name in unshown), default=_PLAYS_OF_AN_ATTRIBUTE)
                    self._unshown.update(unshown)
                    plays = _PLAYS_OF_A_DIFFERENCE if rarest < 2 else rarest < _PLAYS_OF_AN_ATTRIBUTE
                    for play in range(max(plays, pairs <= _PAIRS_PLAYED)):
                        if (
                            played + self._work - began < budget * (1 + (rarest < 2))
                            or pairs <= _FEWEST_PAIRS
                        ):
                            self._compare(earlier, start, seed + play * _MOST_RESETS, from_reset=True)
                    played += self._work - began
            wanted = _PAIRS_FOR_NO if drew or self._unshown else _PAIRS_PLAYED - 1
            if pairs >= wanted or (seed >= _RESETS_TO_FIND_A_PAIR and pairs < 2 * _FEWEST_PAIRS):
                break
        self._pairs += pairs
        self._every_start_is_known &= not drew
        return starts

    def _compare_steps(self, starts: list[_Turn], budget: float) -> None:
        end, choices, first = self._work + budget, random.Random(0), self._matched_steps
        for walks, turn in enumerate(itertools.cycle(starts)):
            enough = not self._chance_steps or self._matched_steps - first >= _PAIRS_FOR_NO
            if self._work > end or (walks >= _MOST_WALKS and enough):
                break
            for _ in range(_LONGEST_LOOK):
                if self._work > end or turn.view is None:
                    break
                turn = self._branch(turn, choices.getrandbits(30))

    def _branch(self, turn: _Turn, choice: int) -> _Turn:
        """Compare those draws of one step that look alike. Returns one to go on from."""
        cloner, alike, dealt = Cloner(turn.stepper.env), defaultdict[Any, list[_Turn]](list), set()
        own_dealer = cloner.hooked or any(not redeal.shipped for redeal in cloner.redeals)
        for draw in range(_DRAWS_OF_A_STEP[1]):
            stepper = self._resume(cloner, turn, choice + draw)
            if draw < 2 and own_dealer and not self._deals_again:
                dealt.add(self._holdings(stepper))
            after = self._move(stepper, choice, choice + draw)
            alike[after.view].append(after)
            if draw + 1 >= _DRAWS_OF_A_STEP[0] and len(alike) <= draw:
                break
        self._deals_again |= len(dealt) > 1
        group = max(alike.values(), key=len)
        if len(alike) > 1 or len({one.reward for one in group}) > 1:
            self._chance_steps += 1
            self._matched_steps += len(group) > 1
        if group[0].view is not None and len(group) > 1:
            held = [(one, self._holdings(one.stepper)) for one in group]
            pairs = [
                (one, other) for (one, own), (other, its) in itertools.combinations(held, 2) if own != its
            ]
            if pairs:  # A reward may have told of the difference, so equal ones are the better evidence.
                one, other = min(pairs, key=lambda pair: pair[0].reward != pair[1].reward)
                self._compare(one, other, choice, from_reset=False)
        return after

    def _holdings(self, stepper: Stepper) -> int:
        match = EnvView(stepper.env).game_inside  # Its frame also holds its chance.
        return key_of(match.state) if match else state_key(stepper.env, chance=False)

    def _follow(self, turn: _Turn, seed: int) -> Iterator[tuple[_Turn, int]]:
        """A clone's turns, each with the choice that comes next."""
        choices, stepper = random.Random(seed), self._resume(Cloner(turn.stepper.env), turn, seed)
        turn = turn._replace(stepper=stepper)
        while True:
            yield turn, (choice := choices.getrandbits(30))
            turn = self._move(stepper, choice, choice)

    def _compare(self, one: _Turn, other: _Turn, seed: int, from_reset: bool) -> None:
        turns = zip(range(_LONGEST_LOOK), self._follow(one, seed), self._follow(other, seed), strict=False)
        for step, (first, _), (second, _) in turns:
            if first.view != second.view or (step and first.reward != second.reward):
                if self._tested < _WORK_ON_TESTS:
                    self._test(one, other, seed, step - 1, from_reset)
                return
            if first.view is None:
                return

    def _outcome(self, cloner: Cloner, turn: _Turn, choice: int, seed: int) -> list[float]:
        after = self._move(self._resume(cloner, turn, seed), choice, seed)
        seen = [] if after.view is None else [after.view % 2**52, *numbers_in(after.stepper.observation)]
        return [after.reward, after.view is None, *seen]

    def _test(self, one: _Turn, other: _Turn, seed: int, step: int, from_reset: bool) -> None:
        """They part after `step`, so they are played to there again."""
        began, rows = self._work, (list[Any](), list[Any]())
        sides = [
            next(pair for at, pair in enumerate(self._follow(turn, seed)) if at == step)
            for turn in (one, other)
        ]
        cloners = [Cloner(turn.stepper.env) for turn, _ in sides]
        for size in _SAMPLES:
            for (turn, choice), cloner, own in zip(sides, cloners, rows, strict=True):
                own += [self._outcome(cloner, turn, choice, seed + 1 + at) for at in range(len(own), size)]
            width = max(map(len, rows[0] + rows[1]))
            first, second = (np.nan_to_num([row + [0.0] * (width - len(row)) for row in own]) for own in rows)
            chance, gap, column = _largest_gap(first, second)
            if chance < _FALSE_ALARM and (from_reset or gap > _SLIGHT) and one.reward == other.reward:
                what = ("reward", "ending", "observation")[min(column, 2)]
                when = "the start" if from_reset else "a random step"
                raise _Leak(
                    "episodes that look the same have clones that foresee a different "
                    f"{what}, {step + 1} move{'s' * (step > 0)} after {when}"
                )
            differs = from_reset or (first != second).any(axis=1).mean() > _SLIGHT
            if (
                not differs
                or chance < _FALSE_ALARM
                or gap < 2 / math.sqrt(size)
                or self._tested + self._work - began > _WORK_ON_TESTS
            ):
                break
        if differs:
            self._doubt = "episodes that look the same hold different things, which change what happens"
        self._tested += self._work - began
