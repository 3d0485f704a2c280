"""Makes an episode's seed fix all of its chance, whatever the env's `reset` does with that seed."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import SIMPLE_SPACES, constants_of, is_generator, reachable
from vr_envs.cloning.copying.lending import taking_turns
from vr_envs.cloning.copying.outside import Reach
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.core.match import Match
from vr_envs.support.process import is_alone
from vr_envs.support.seeds import derive_seed

# 2**32 over the golden ratio keeps seeds far apart, for wrappers that count on from the one they are given.
SEED_STRIDE = 0x9E3779B9
_AGENTS_PLACES = 2**32  # This offset keeps an env's seeds the same beside every agent.


def episode_seeds(seed: int, episodes: Sequence[int], stride: int = SEED_STRIDE) -> list[int]:
    """The seeds count on from a hashed start. None repeats, and they are 32-bit, which every env accepts."""
    first = derive_seed("evaluation", seed)
    return [(first + episode * stride) % 2**32 for episode in episodes]


def reset_any(env: Any, **given: Any) -> tuple[Any, Any]:
    """The observation and `info` of a Gymnasium env. PettingZoo's gives neither."""
    if isinstance(env, gymnasium.Env):
        return reset_env(env, **given)
    env.reset(**given)
    return None, None


@dataclass(frozen=True)
class Seeding:
    """What an env needs for independent episodes that repeat. `independence.examine` finds that out.

    Attributes:
        shared: the global generators that it uses.
        classes: the user's own among its parts. Their code may reach other generators, and other state.
        remakes: whether each episode needs a new env, since that draws something when it is made.
        counts_resets: whether an episode depends on how many resets came before it.
        repeats: whether different seeds give the same chance.
        doubts: what is still wrong.
        signature: a hash of a few seeded episodes, if they repeat. It changes with the env's rules.
        keeps_generators: whether it draws from one of its own that `reset` does not seed.
    """

    shared: frozenset[str] = frozenset()
    classes: tuple[type, ...] = ()
    remakes: bool = False
    counts_resets: bool = False
    repeats: bool = False
    doubts: tuple[str, ...] = ()
    signature: str | None = None
    keeps_generators: bool = False

    @property
    def may_reuse_an_env(self) -> bool:
        return not (self.doubts or self.counts_resets)

    @property
    def needed_help(self) -> bool:
        """Whether `reset(seed=)` alone would have left its episodes to repeat, or to come in clusters."""
        return self.remakes or self.counts_resets or self.keeps_generators


class SeededEnv:
    """`env`, with every generator that it keeps from one episode to the next.

    Use it within `playing`. Call `prepare` before each reset, and read `env` again afterwards.
    """

    def __init__(self, make: Callable[[], Any], seeding: Seeding) -> None:
        self._make, self._seeding, self.outside = make, seeding, Reach([seeding.classes]).generators
        self.shared: dict[str, Any] = {}
        self.env: Any = None
        self._held, self._of_players = list[Any](), list[Any]()
        self._lent: list[Any] = []  # Spaces that had no generator. They may belong to the env's class.

    @property
    def draws_outside(self) -> bool:
        return bool(self._seeding.shared or self.outside)

    @contextlib.contextmanager
    def playing(self, players: Sequence[Any] = (), seed: int = 0) -> Iterator[tuple[Any, Any]]:
        """It makes the env if need be, resets it, and yields what `reset_any` gave.

        `players` are users' agents, which we have no other way to seed. Generators that others may share
        are put back afterwards. With other threads in the process, only those global ones are touched that
        the env or the players use.
        """
        with self.seeding(players):
            yield self._renew(seed) if self.env is None else reset_any(self.env, seed=0)

    @contextlib.contextmanager
    def seeding(self, players: Sequence[Any] = ()) -> Iterator[None]:
        """`playing`, where an episode may be under way."""
        used, self._of_players = self._seeding.shared, []
        if players:
            theirs = Reach(players)
            found = [*filter(is_generator, reachable(list(players), set())), *theirs.generators]
            self._of_players = [one for one in found if id(one) not in map(id, self.outside)]
            used |= theirs.draws
        self.shared = generators.global_generators(generators.GLOBALS if is_alone() else sorted(used))
        with (
            taking_turns if used or self.outside or self._of_players else contextlib.nullcontext(),
            generators.restored([*self.shared.values(), *self.outside, *self._of_players]),
        ):
            yield

    def _renew(self, seed: int) -> tuple[Any, Any]:
        self.close()
        self.seed_outside(seed ^ 2)  # What is drawn now must not come again in the episode.
        self.env = self._make()
        started = reset_any(self.env, seed=0)  # It may add generators.
        self._find_generators()
        return started

    def parts(self) -> Iterator[Any]:
        """The env's parts include spaces that belong to its class, and leave out constant tables."""
        stack, names = layers(self.env), ("action_space", "observation_space")
        of_the_class = [getattr(type(stack[-1]), name, None) for name in names]
        return reachable([self.env, *of_the_class], constants_of(stack, True))

    def _find_generators(self) -> None:
        self._held = []
        for value in self.parts():
            if isinstance(value, SIMPLE_SPACES):
                if value._np_random is None:
                    value._np_random = np.random.default_rng(0)
                    self._lent.append(value)
                value = value._np_random
            if is_generator(value) or isinstance(value, Match):
                self._held.append(value)
        # A generator's children come from its seed, and not from its state.
        seeds = [getattr(getattr(one, "bit_generator", one), "seed_seq", None) for one in self._held]
        self._held += [one for one in seeds if getattr(one, "n_children_spawned", 0)]

    def prepare(self, seed: int) -> None:
        if self._seeding.remakes or self.env is None:
            self._renew(seed)
        self.seed_outside(seed)
        for place, generator in enumerate(self._held):
            generators.seed_in_place(generator, seed, place)
        for place, generator in enumerate(self._of_players, _AGENTS_PLACES):
            generators.seed_in_place(generator, seed, place)

    def seed_outside(self, seed: int) -> None:
        generators.seed_globals(self.shared, seed)
        for place, generator in enumerate(self.outside, 1):
            generators.seed_in_place(generator, seed, -place)

    def close(self) -> None:
        while self._lent:
            self._lent.pop()._np_random = None
        if self.env is not None:
            self.env, env = None, self.env
            env.close()
