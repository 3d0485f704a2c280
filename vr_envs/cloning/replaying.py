"""`Replayable`, for an env that cannot be copied while it runs."""

import contextlib
import copy
import random
import time
import warnings
from types import GeneratorType
from typing import Any, NamedTuple, Self

import gymnasium
import numpy as np

from vr_envs.cloning.copying.contents import (
    Opaque,
    arguments_of,
    contents_key,
    is_generator,
    key_of,
    reachable,
)
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.stepping.layers import is_passive, layers
from vr_envs.support.checks import InputError, NotRunningError
from vr_envs.support.seeds import as_generator, draw_seed

_SLOW_SECONDS = 0.005  # Of a clone, from which the user is told.
ADVICE = (
    "Draw all chance from self.np_random, have reset() start everything afresh, and change settings only "
    "before a reset"
)


class _Event(NamedTuple):
    """A step; or, with a `kind` of generator, the moment at which a clone took fresh chance.

    With `settings`, it is the moment at which those were found to have been changed from outside.
    """

    action: Any
    bits: Any  # The state of a clone's generator before it, since a planner reseeds that.
    kind: Any = None
    settings: Any = None


def settings_of(env: Any) -> dict[tuple[int, str], tuple[Any, Any]]:
    """The attributes that are plain data, by layer and name, each with its hash and its value."""
    stack, found = layers(env), {}

    def is_running(part: Any) -> bool:
        ours = any(part is layer for layer in stack) or isinstance(part, GeneratorType | gymnasium.Space)
        return ours or is_generator(part) or type(part).__module__.startswith(("simpy.", "_io", "_thread"))

    for depth, layer in enumerate(stack):
        for name, value in vars(layer).items() if layer is stack[-1] or not is_passive(layer) else ():
            if not name.startswith("_np_random") and not any(map(is_running, reachable([value], set()))):
                is_table = hasattr(type(value), "__array__")  # One of pandas's holds caches too.
                found[depth, name] = (
                    key_of(value) if is_table else contents_key([[value]], set(), False),
                    value,
                )
    return found


def changes(now: dict[Any, Any], before: dict[Any, Any]) -> dict[tuple[int, str], Any]:
    found = {}
    for place, (key, value) in now.items():
        if key != before.get(place, (None,))[0]:
            with contextlib.suppress(TypeError):  # A handle of a library in C is no setting.
                found[place] = copy.deepcopy(value)
    return found


def put(env: Any, settings: dict[tuple[int, str], Any]) -> None:
    stack = layers(env)
    for (depth, name), value in copy.deepcopy(settings).items():
        vars(stack[depth])[name] = value


def next_seed(last: int | None) -> int:
    return draw_seed(np.random.default_rng(None if last is None else last + 1)) % 2**32


def _made(blank: Any) -> Any:
    return layers(blank[0](**blank[1]))[0] if isinstance(blank, tuple) else copy.deepcopy(blank)


class Blueprint(Opaque):
    """How to make an env as it was before its first reset. `blank` is a copy, or its class and arguments."""

    def __init__(self, env: Any) -> None:
        try:
            self.blank: Any = copy.deepcopy(env)
        except Exception as error:
            if env is not env.unwrapped or (arguments := arguments_of(env)) is None:
                advice = "Wrap it before its first reset, or keep each argument in an attribute of its name"
                raise CloneError(f"cannot make a second {type(env.unwrapped).__name__}", advice) from error
            self.blank = (type(env), arguments)
        self._as_made = settings_of(env)

    def make(self) -> Any:
        return _made(self.blank)

    def changes_in(self, env: Any) -> dict[tuple[int, str], Any]:
        return changes(settings_of(env), self._as_made)


class Replayable(gymnasium.Wrapper[Any, Any, Any, Any]):
    """It makes clones of an env that cannot be copied, such as one with SimPy's running processes.

    A clone is a fresh env that replays the episode from its seed, and then takes new chance. So it costs as
    many steps as the episode has had. Each replay is checked against what the env showed. Events that are
    already scheduled keep their times, which is peeking: `SampleHiddenState` draws those again.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"Replayable takes a Gymnasium env, not {type(env).__name__}")
        super().__init__(env)
        self._blank = Blueprint(env).blank
        self._start: Any = None
        self._as_made = settings_of(env)
        self._events, self._shown, self._told = list[_Event](), 0, False
        self._fresh: Any = None
        self._others: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if seed is None:  # A replay needs one.
            seed = next_seed(self._start and self._start[0])
        self._start = seed, copy.deepcopy(options), changes(settings_of(self.env), self._as_made)
        self._events, self._fresh = [], None
        self._shown = key_of((result := self.env.reset(seed=seed, options=options))[0])
        return result

    def step(self, action: Any) -> Any:
        self._events.append(_Event(copy.deepcopy(action), self._fresh and self._fresh.bit_generator.state))
        result = self.env.step(action)
        self._shown = key_of((self._shown, *result[:4]))
        return result

    def _take_chance(self, generator: np.random.Generator) -> None:
        """Running processes may hold the old generators, so those are seeded where they are."""
        self._events.append(_Event(None, generator.bit_generator.state, type(generator)))
        own = [value for layer in layers(self.env) for value in vars(layer).values()]
        found = {
            id(one): one for one in reachable([*own, *self._others], {id(generator)}) if is_generator(one)
        }
        self._others, self._fresh = list(found.values()), generator
        for old in self._others:
            if isinstance(old, np.random.Generator):
                old.bit_generator.state = type(old.bit_generator)(draw_seed(generator)).state
            elif isinstance(old, np.random.RandomState | random.Random):
                old.seed(draw_seed(generator) % 2**32)
        self.env.unwrapped.np_random = generator

    def _replayed(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        if changed := changes(settings_of(self.env), settings_of(twin.env)):
            put(twin.env, changed)
            for one in (self, twin):
                one._events.append(_Event(None, None, settings=changed))
        return twin

    def __getstate__(self) -> Any:
        return self._blank, self._start, self._events, self._shown

    def __setstate__(self, state: Any) -> None:
        self._blank, start, events, shown = state
        gymnasium.Wrapper.__init__(self, _made(self._blank))
        self._start = None
        self._events = []
        self._shown = 0
        self._told = True
        self._fresh = None
        self._others = []
        self._as_made = settings_of(self.env)
        if start is not None:
            put(self.env, start[2] if len(start) > 2 else {})  # Release 0.3.0 kept no settings.
            self.reset(seed=start[0], options=start[1])
        for event in events:
            action, bits, kind, settings = event
            if settings:
                put(self.env, settings)
                self._events.append(event)
                continue
            generator = kind(getattr(np.random, bits["bit_generator"])()) if kind else self._fresh
            if bits:
                generator.bit_generator.state = bits
            self._take_chance(generator) if kind else self.step(action)
        if self._shown != shown:
            name = type(self.env.unwrapped).__name__
            raise CloneError(
                f"{name} played otherwise when it was replayed from the same seed and actions", ADVICE
            )

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        if self._start is None:
            raise NotRunningError("the env has not been reset: call env.reset() first")
        began = time.perf_counter()
        (twin := self._replayed())._take_chance(as_generator(rng))
        if (
            not self._told
            and len(self._events) > 20
            and (seconds := time.perf_counter() - began) > _SLOW_SECONDS
        ):
            self._told = True
            cost = f"{len(self._events)} steps, which takes {1e3 * seconds:.0f} ms"
            warnings.warn(
                f"Each simulation now replays {cost}, and that grows with the episode.", stacklevel=2
            )
        return twin
