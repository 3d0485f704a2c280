"""Checks what the statistics assume: equal seeds give equal episodes, and other seeds other chance.

A few episodes of random play are run in one env, and then in reverse order in another. That is all that a
careful env costs. Where they differ, more trials find out why.
"""

import contextlib
import itertools
import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vr_agents.evaluation.seeding import SeededEnv, Seeding, episode_seeds, reset_any
from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import is_generator, key_of, state_key
from vr_envs.cloning.copying.outside import Reach, sparing_globals
from vr_envs.cloning.inspection.peeking import held_after_reset
from vr_envs.cloning.inspection.traces import random_steps
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.steppers import stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER
from vr_envs.core.match import Match
from vr_envs.support.process import held_warnings
from vr_envs.support.seeds import derive_seed

EXAMINED_EPISODES = 200  # What a run counts as whose episodes are not known beforehand.
_FEWEST_STEPS, _MOST_STEPS = 4, 1000  # Between these bounds, a trial has a step for each episode of the run.
_MORE_EPISODES = 32  # So many are played where two envs hold different things after equal resets.
_MOST_RESETS = 1000
_SIGNATURE_VERSION = 1  # Raise it when the trials change, since stored runs compare signatures.
_SEEDS = episode_seeds(derive_seed("independence", 0), range(_MOST_RESETS))
_REMEDY = "In reset, call super().reset(seed=seed), and draw all chance from self.np_random."


@dataclass
class _Episode:
    """What it showed; what the env held after its reset; and the generators that it drew from."""

    seen: list[Any]
    held: dict[str, str]
    used: list[int] = field(default_factory=list)  # Their marks after the reset.
    # It has the marks of those that steps drew from, or left whole.
    for_steps: list[int] = field(default_factory=list)
    from_seed: bool = True  # Whether all that the reset made were plainly made from its seed.
    unseeded: bool = False  # Whether steps drew from one of its own that the reset left as it was.
    spare: bool = False  # Whether it has one of its own that the reset did not draw from.


class _Trials:
    def __init__(self, make: Callable[[], Any], name: str, episodes: int, in_order: bool) -> None:
        self._code = (make, getattr(getattr(make, "__self__", None), "factory", None))
        self._make, self._name, self._episodes, self._in_order = make, name, episodes, in_order
        self._steps = min(max(episodes, _FEWEST_STEPS), _MOST_STEPS)
        self._conventions: Conventions | None = None
        self._made = 0
        self.seeding = Seeding()

    def _open(self, stack: contextlib.ExitStack) -> SeededEnv:
        """Open an env as a block of episodes does. Each is made with other global chance."""
        self._made += 1
        opened = stack.enter_context(contextlib.closing(SeededEnv(self._make, self.seeding)))
        stack.enter_context(opened.playing(seed=self._made))
        return opened

    def _play(self, opened: SeededEnv, seed: int, steps: int, watched: bool = False) -> _Episode:
        opened.prepare(seed)
        env, before = opened.env, self._marks(opened) if watched else {}
        began, started = time.perf_counter(), reset_any(env, seed=seed)
        episode = _Episode([key_of(started[0])], held_after_reset(env, seed, began))
        after, choices = self._marks(opened) if watched else {}, random.Random(seed)
        try:
            self._conventions = self._conventions or Conventions(EnvView(env))
            stepper = stepper_for(env, self._conventions, *started)
            episode.seen = [stepper.key()]
            # Stored signatures were made with these choices.
            played = random_steps(stepper, seed, lambda: int(choices.choice(stepper.legal())))
            for _ in itertools.islice(played, steps):
                episode.seen.append((stepper.mover == GAME_OVER or stepper.key(), *stepper.rewards))
        except Exception as error:  # An agent may play where we cannot. If not, it meets this itself.
            episode.seen.append(type(error).__name__)
        for place, (generator, mark) in after.items():
            stepped = generators.mark(generators.get_state(generator)) != mark or isinstance(generator, Match)
            kept = mark == before.get(place, (0, 0))[1]
            unused = not kept and generators.is_unused(generator, mark)
            episode.used += [mark] * (stepped or not (kept or unused))
            episode.for_steps += [mark] * (stepped or unused)
            episode.unseeded |= kept and stepped and generator not in opened.shared.values()
            episode.from_seed &= kept or _is_from(generator, seed)
            episode.spare |= (kept or unused) and generator is not vars(env.unwrapped).get("_np_random")
        return episode

    def _marks(self, opened: SeededEnv) -> dict[int, tuple[Any, int]]:
        held = [one for one in opened.parts() if is_generator(one) or isinstance(one, Match)]
        shared = generators.global_generators(sorted(self.seeding.shared)).values()
        return {
            id(one): (one, generators.mark(generators.get_state(one)))
            for one in (*held, *shared, *opened.outside)
        }

    def _run(self, opened: SeededEnv, most: int, watched: bool = False) -> list[_Episode]:
        played, left = list[_Episode](), self._steps
        while len(played) < 2 or (left > 0 and len(played) < most):
            played.append(
                self._play(opened, _SEEDS[len(played)], self._steps // 2, watched and len(played) < 2)
            )
            left -= len(played[-1].seen)
        return played

    def _replay(self, opened: SeededEnv, order: Sequence[int]) -> list[_Episode]:
        played = {at: self._play(opened, _SEEDS[at], self._steps // 2) for at in order}
        return [played[at] for at in sorted(played)]

    def examine(self) -> Seeding:
        with contextlib.ExitStack() as stack:
            with sparing_globals(self._code), contextlib.closing(self._make()) as env:
                if EnvView(env).compiled_episodes:
                    return self.seeding
                reach = Reach([env, self._make])
            self.seeding = Seeding(frozenset(reach.draws), tuple(reach.classes))
            return self._examine(stack, reach)

    def _examine(self, stack: contextlib.ExitStack, reach: Reach) -> Seeding:
        most = min(max(self._episodes // 32, 2), _MORE_EPISODES)
        first = self._run(one := self._open(stack), most, watched=True)
        second = self._replay(self._open(stack), range(len(first))[::-1])
        signature = f"{_SIGNATURE_VERSION}:{key_of([own.seen for own in first]) % 2**64:016x}"
        if _alike(first, second) and [own.held for own in first] != [own.held for own in second]:
            first = self._run(one := self._open(stack), _MORE_EPISODES, watched=True)
            second = self._replay(self._open(stack), range(len(first))[::-1])
        if not _alike(first, second):
            return self._diagnose(stack, one, first, reach)
        self.seeding = replace(self.seeding, signature=signature, keeps_generators=first[0].unseeded)
        return self._check_variety(one, first, reach)

    def _diagnose(
        self, stack: contextlib.ExitStack, one: SeededEnv, first: list[_Episode], reach: Reach
    ) -> Seeding:
        order, libraries = range(len(first)), {generators.NUMPY, generators.TORCH}
        if _alike(first, self._replay(self._open(stack), order)):
            skipping = self._open(stack)
            for seed in _SEEDS[: order[-1]]:
                skipping.prepare(seed)
                reset_any(skipping.env, seed=seed)
            if self._in_order and _alike(first[-1:], self._replay(skipping, order[-1:])):
                self.seeding = replace(self.seeding, counts_resets=True)
                return self._check_variety(one, first, reach)
            doubt = (
                f"An episode of {self._name} depends on those before it, which reset does not clear. They "
                "are played in blocks, each in a new env, so they may repeat and are not independent. Have "
                "reset start afresh, from its seed alone."
            )
            return replace(self.seeding, doubts=(doubt,))
        drawn_when_made = _alike(first, self._replay(one, order)) or self._made_differently()
        if drawn_when_made and not self.seeding.remakes:
            self.seeding = replace(self.seeding, remakes=True)
            return self._examine(stack, reach)
        if not libraries <= self.seeding.shared | one.shared.keys():  # A library may draw from them for it.
            self.seeding = replace(self.seeding, shared=self.seeding.shared | libraries)
            return self._examine(stack, reach)
        doubt = (
            f"Equal seeds give different episodes in {self._name}. Intervals hold, but results will not "
            f"repeat, and agents do not meet the same luck. {_REMEDY}"
        )
        return replace(self.seeding, doubts=(doubt,))

    def _made_differently(self) -> bool:
        keys = set()
        for _ in range(4):
            with sparing_globals(self._code), contextlib.closing(self._make()) as env:
                keys.add(state_key(EnvView(env).inner, chance=False))
        return len(keys) > 1

    def _check_variety(self, opened: SeededEnv, played: list[_Episode], reach: Reach) -> Seeding:
        """Among 3√n resets, a pool of n scenarios shows a repeat 99 times in 100."""
        one, other = played[:2]
        repeats = bool(set(one.for_steps) & set(other.for_steps))
        if not (repeats or one.used or other.used):
            builds = (reach.makes_generators or reach.seeds) and not (one.spare or self.seeding.remakes)
            doubt = (
                f"Every seed starts {self._name} alike, and no step drew a number, though its code makes or "
                f"seeds a generator. If it has chance, all episodes meet the same. {_REMEDY}"
            )
            return replace(self.seeding, doubts=(doubt,) if builds and one.held == other.held else ())
        repeats |= one.used == other.used
        if not (repeats or (one.from_seed and other.from_seed)):
            resets = _SEEDS[: math.ceil(3 * math.sqrt(self._episodes))]
            marks = [tuple(self._marks_after_reset(opened, seed)) for seed in resets]
            repeats = len(set(marks)) < len(marks)
        doubt = (
            f"Different seeds give the same chance in {self._name}, so episodes repeat. Means and intervals "
            f"then hold only for those few episodes, and no return is adjusted for luck. {_REMEDY}"
        )
        return replace(self.seeding, repeats=repeats, doubts=(doubt,) * repeats)

    def _marks_after_reset(self, opened: SeededEnv, seed: int) -> list[int]:
        """The marks of the generators that the reset set or drew from, but did not make from this seed."""
        opened.prepare(seed)
        before = self._marks(opened)
        reset_any(opened.env, seed=seed)
        marks = [
            mark
            for place, (generator, mark) in self._marks(opened).items()
            if mark != before.get(place, (0, 0))[1] and not _is_from(generator, seed)
        ]
        return marks or [seed]


def _alike(one: list[_Episode], other: list[_Episode]) -> bool:
    return key_of([own.seen for own in one]) == key_of([own.seen for own in other])


def _is_from(generator: Any, seed: int) -> bool:
    if isinstance(generator, Match):
        return generator.seed == derive_seed("episode", seed)
    sequence = getattr(getattr(generator, "bit_generator", None), "seed_seq", None)
    return np.array_equal(getattr(sequence, "entropy", -1), seed)


def examine(make: Callable[[], Any], name: str, episodes: int, in_order: bool) -> Seeding:
    """How to seed the env that `make` gives. The cost grows with the `episodes` of the run.

    `in_order` is whether those are numbered from 0, so that a block can catch up by resetting its env.
    """
    with held_warnings():
        return _Trials(make, name, episodes, in_order).examine()
