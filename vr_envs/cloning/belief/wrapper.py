"""`SampleHiddenState`, in Gymnasium's form and PettingZoo's."""

import contextlib
import copy
import functools
import secrets
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import gymnasium
import numpy as np
from pettingzoo.utils import BaseWrapper

from vr_envs.cloning.belief.history import Event, History, snapshot, summary
from vr_envs.cloning.belief.intercepting import Interceptor
from vr_envs.cloning.belief.replays import Replayer, RivalModel, Sample
from vr_envs.cloning.belief.sampler import Belief
from vr_envs.cloning.belief.series import Index, Series
from vr_envs.cloning.belief.tape import Proposal
from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import Opaque, key_of
from vr_envs.cloning.copying.lending import OutsideChance, entropy_from, lend, outside_chance_of
from vr_envs.cloning.copying.recipes import Copier
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.replaying import Blueprint, Replayable, next_seed
from vr_envs.cloning.stepping.layers import SamplingLayer, layers, sampling_layer
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.support.checks import InputError, check_int
from vr_envs.support.process import is_alone
from vr_envs.support.seeds import as_generator

_SLOW_SECONDS = 2.0  # Of one position's samples, from which the user is told.
_PAUSE = 0.02  # A global generator that moves in so many idle seconds is another thread's.


def _mark(generator: Any) -> int:
    return generators.mark(generators.get_state(generator))


class Worlds(Opaque):
    """One position's samples. Each gives envs without the wrapper, and is prepared when it is first asked."""

    def __init__(self, makers: list[Callable[[], Copier]]) -> None:
        self._makers, self._copiers = makers, dict[int, Copier]()

    def copy(self, at: int, generator: np.random.Generator) -> Any:
        if at not in self._copiers:
            self._copiers[at] = self._makers[at]()
        return self._copiers[at](generator)

    def __len__(self) -> int:
        return len(self._makers)

    def __reduce__(self) -> tuple[Any, ...]:
        return _worlds_of, ([self.copy(at, np.random.default_rng(0)) for at in range(len(self))],)


def _worlds_of(envs: list[Any]) -> Worlds:
    return Worlds([lambda env=env: Sample(env, []).copier for env in envs])  # type: ignore[misc]


class _Cache(Opaque):
    """What can be worked out again. Copies of the wrapper share it, and pickles leave it out."""

    def __init__(self) -> None:
        self.beliefs: dict[Any, tuple[Belief, Worlds, History]] = {}
        self.interceptor: Interceptor | None = None
        self.outside: OutsideChance | None = None
        self.in_other_threads: set[str] = set()
        self.model: RivalModel | None = None
        self.told = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cache, ()


class SampleHiddenState(SamplingLayer):
    """Gives each clone hidden state from the mover's belief, so that a planner cannot peek at it.

    Put it around a Gymnasium or PettingZoo env before its first reset. The env's own episodes stay the same.
    It replays the episode so far with other draws, and keeps the replays in which the mover would have seen
    the same observations, rewards and masks. So it needs no code from the env, and no copy of a running one.

    Args:
        series: for each attribute with recorded data, the attribute or the function of the env that gives
            the last row that the player has seen. Later rows are taken from like places in the data.
        period: the rows after which that data comes round, such as 24 for hourly prices.
        samples: how many hidden states the clones of one position choose from. Its time grows with them.
    """

    env: Any

    def __new__(cls, env: Any = None, *positional: Any, **named: Any) -> Any:
        if cls is not SampleHiddenState:
            return object.__new__(cls)
        return object.__new__(_OfGymnasium if isinstance(layers(env)[0], gymnasium.Env) else _OfPettingZoo)

    def __init__(
        self, env: Any, series: Mapping[str, Index] | None = None, period: int = 1, samples: int = 64
    ) -> None:
        self._series, self._size = (
            Series({} if series is None else series, period),
            check_int("samples", samples, 1, 2**16),
        )
        stack = layers(env)
        if any(isinstance(layer, SampleHiddenState) for layer in stack):
            raise InputError("env has SampleHiddenState on it already")
        self._blueprint: Blueprint | None = None
        if isinstance(stack[0], Replayable):
            stack = stack[1:]
        with contextlib.suppress(CloneError):  # It is needed only where a used env cannot be copied.
            self._blueprint = Blueprint(stack[0])
        super().__init__(stack[0])  # type: ignore[call-arg]
        self._history: History | None = None
        self._worlds: Worlds | None = None  # A clone has its original's, until it is stepped.
        self._cache, self._seed, self._is_clone = _Cache(), None, False

    def _interceptor(self) -> Interceptor:
        if self._cache.interceptor is None:
            self._cache.outside = outside_chance_of(self.env, tuple(map(type, layers(self))), again=True)
            self._cache.interceptor = Interceptor(self.env, self._cache.outside.names)
        return self._cache.interceptor

    def _event(self, action: Any, play: Callable[[], Any]) -> tuple[Event, Any]:
        """A library may draw for the env from a global generator, which shows only in that it moves."""
        watched, known, entropy = generators.global_generators(), self._interceptor().outside, list[int]()
        states = {name: generators.get_state(one) for name, one in (watched | known).items()}
        with entropy_from(lambda: entropy.append(secrets.randbits(128)) or entropy[-1]):  # type: ignore[func-returns-value]
            result = play()
        for name in watched.keys() - known.keys() - self._cache.in_other_threads:
            if (now := _mark(watched[name])) != generators.mark(states[name]):
                time.sleep(0 if is_alone() else _PAUSE)
                if _mark(watched[name]) != now:
                    self._cache.in_other_threads.add(name)
                else:
                    self._cache.outside.names.add(name)  # type: ignore[union-attr]
                    self._cache.interceptor, self._cache.beliefs = None, {}
        states = {name: states[name] for name in self._interceptor().outside}
        return Event(action, states, entropy, key_of(summary(self.env, result))), result

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Without a seed it takes one that follows from the last, since a replay needs one."""
        self._seed = seed = next_seed(self._seed) if seed is None else seed  # type: ignore[assignment]
        if self._is_clone:
            self._cache, self._is_clone = _Cache(), False
        self._history = self._worlds = None
        before = snapshot(self.env, self._interceptor().outside.values(), self._blueprint)
        reset = (
            functools.partial(reset_env, self.env) if isinstance(self.env, gymnasium.Env) else self.env.reset
        )
        event, result = self._event((seed, copy.deepcopy(options)), lambda: reset(seed=seed, options=options))
        self._history = History(before, (event,))
        return result

    def step(self, action: Any) -> Any:
        self._worlds = None
        if self._history is None:
            return self.env.step(action)
        event, result = self._event(copy.deepcopy(action), lambda: self.env.step(action))
        self._history = self._history.then(event)
        return result

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        """Once a clone has been stepped, its own clones keep its hidden state."""
        return clone_reading(self, as_generator(rng), None)


class _OfGymnasium(SampleHiddenState, gymnasium.Wrapper[Any, Any, Any, Any]):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)


class _OfPettingZoo(SampleHiddenState, BaseWrapper):
    pass


def clone_reading(wrapper: Any, generator: np.random.Generator, model: RivalModel | None) -> Any:
    """A clone whose hidden state also agrees with the rivals' moves, by this model of them."""
    twin, worlds = object.__new__(type(wrapper)), wrapper._worlds
    if worlds is None and wrapper._history is not None:
        worlds = _follow(wrapper, model)[1]
    if worlds is not None:
        env = worlds.copy(int(generator.integers(len(worlds))), generator)
    else:
        env = Sample(wrapper.env, []).copier(generator)
    twin.__dict__ = vars(wrapper) | {"env": env, "_history": None, "_worlds": worlds, "_is_clone": True}
    wrapper._interceptor()
    if outside := wrapper._cache.outside:
        lend(twin, outside, generator)
    return twin


def belief_of(wrapper: Any) -> Belief | None:
    """The one that the mover's clones last came from. A clone has none, until it is reset."""
    if wrapper._history is None:
        return None
    return _follow(wrapper, wrapper._cache.model)[0]


def has_history(wrapper: Any) -> bool:
    """Whether its clones get hidden state of their own."""
    return wrapper._history is not None or wrapper._worlds is not None


def without_sampling(env: Any) -> Any:
    """It may change `env`, which must be of our own making."""
    stack = layers(env)
    if (wrapper := sampling_layer(stack)) is None:
        return env
    if wrapper is env:
        return wrapper.env
    stack[stack.index(wrapper) - 1].env = wrapper.env
    return env


def series_of(wrapper: Any) -> Series:
    return wrapper._series


def _follow(wrapper: Any, model: RivalModel | None) -> tuple[Belief, Worlds, History]:
    history, cache, env = wrapper._history, wrapper._cache, wrapper.env
    viewer = None if isinstance(env, gymnasium.Env) else env.agent_selection
    known = cache.beliefs.pop((viewer, model), None)  # An error must leave no belief half done.
    if known is None or known[2] is not history:
        began = time.perf_counter()
        if known is not None and history.follows(known[2]):
            belief = known[0]
        else:
            cache.beliefs = {key: one for key, one in cache.beliefs.items() if history.follows(one[2])}
            belief = Belief(Replayer(history, wrapper._interceptor(), viewer, model), wrapper._size)
        samples = belief.follow(history, env)
        futures = wrapper._series.futures(layers(env)[-1], len(samples), belief.replayer.rng)
        makers = [
            _maker(belief.replayer, one, future if wrapper._series.indexes else None)
            for one, future in zip(samples, futures, strict=True)
        ]
        known = belief, Worlds(makers), history
        if not cache.told and (seconds := time.perf_counter() - began) > _SLOW_SECONDS:
            cache.told = True
            warnings.warn(
                f"To sample hidden state took {seconds:.0f} s after {len(history.events) - 1} steps, and "
                "that grows with the episode. Lower samples=, or give the env a redeal.",
                stacklevel=2,
            )
    cache.beliefs[viewer, model], cache.model = known, model
    return known


def _maker(replayer: Replayer, sample: Sample, future: Callable[[Any], None] | None) -> Callable[[], Copier]:
    def by_replay(generator: np.random.Generator) -> Any:
        """Running processes may hold the traced generators, so those are turned to the new stream."""
        with replayer.interceptor.sparing():
            run = replayer.run(Proposal(sample.trace), len(sample.trace))
        if run is None:
            raise CloneError("the env played otherwise when it was replayed with the same draws", "")
        for one in run[1].made:
            one.source = generators.replacement(one.source, generator)
        if future:
            future(layers(run[0].env)[-1])
        return run[0].env

    def prepare() -> Copier:
        if future is None:
            return sample.copier
        future(layers(env := sample.copier(np.random.default_rng(0)))[-1])
        return Sample(env, []).copier

    if sample is replayer.truth and replayer.can_copy:  # Its env will go on.
        sample = Sample(sample.copier(np.random.default_rng(0)), sample.trace)
    return prepare if replayer.can_copy else lambda: by_replay
