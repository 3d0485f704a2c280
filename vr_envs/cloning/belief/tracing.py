"""Generators that send each draw through the tape of this thread, and that otherwise draw as usual."""

import copy
import random
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_envs.cloning.belief.densities import WEIGHTED, Given
from vr_envs.cloning.belief.tape import Address, Tape
from vr_envs.cloning.copying.generators import RandomFromNumpy

_JOINT = {
    "bytes",
    "dirichlet",
    "multinomial",
    "multivariate_hypergeometric",
    "multivariate_normal",
    "permuted",
}
_NOT_DRAWS = {"bit_generator", "get_state", "seed", "set_state", "spawn"}
_GO_BETWEENS = (__name__, "random", "scipy", "gymnasium.spaces")  # A draw has the address of their caller.

_seed_numpy = np.random.seed


class _Running(threading.local):
    tape: Tape | None = None
    sources: "Sources | None" = None


running = _Running()


class Sources:
    """A generator of each kind, all on the stream of `rng`. A replay's fresh draws come from these."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.generator, self.legacy = rng, np.random.RandomState(rng.bit_generator)
        self.python = RandomFromNumpy(rng)


def address_in(tape: Tape) -> Address:
    frame: Any = sys._getframe(2)
    while (name := frame.f_globals.get("__name__", "")).startswith(_GO_BETWEENS) and frame.f_back:
        if name.startswith("random") and name != "random":
            break
        frame = frame.f_back
    return tape.address(frame.f_code.co_filename, frame.f_lineno)


def _frozen(positional: tuple[Any, ...], named: dict[str, Any]) -> Given:
    """The env may go on to change an array that it has passed."""
    if any(type(one) in (np.ndarray, list) for one in (*positional, *named.values())):
        return copy.deepcopy((positional, named))
    return positional, named


def _shuffled(tape: Tape, count: int, first: Sequence[int]) -> list[int]:
    """A sample without replacement is the start of a shuffle. Its other places can then be swapped in."""
    if len(first) == count:
        return tape.order(address_in(tape), list(first))
    rest = np.delete(np.arange(count), first)
    rest = tape.rng.permutation(rest) if tape.rng else rest
    return tape.order(address_in(tape), [*first, *rest.tolist()])[: len(first)]


def _traced_method(name: str, trace: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """`trace` takes the tape, the generator to draw from, and the method's arguments."""

    def method(self: Any, *positional: Any, **named: Any) -> Any:
        if (tape := running.tape) is None:
            return getattr(self.source, name)(*positional, **named)
        source = getattr(running.sources, self.kind) if tape.rng else self.source
        if trace and (found := trace(tape, source, *positional, **named)) is not NotImplemented:
            return found
        given = _frozen(positional, named)
        if trace or name in _JOINT:
            value = tape.whole(address_in(tape), name, given, getattr(source, name)(*positional, **named))
            return copy.deepcopy(value)
        return tape.numbers(address_in(tape), name, given, getattr(source, name)(*positional, **named))

    method.__name__ = name
    return method


def _shuffle(tape: Tape, source: Any, x: Any, axis: int = 0) -> None:
    source.shuffle(order := list(range(np.shape(x)[axis] if axis else len(x))))
    order = _shuffled(tape, len(order), order)
    if isinstance(x, np.ndarray):
        x[...] = x.take(order, axis)
    else:
        for place, item in enumerate([x[at] for at in order]):
            x[place] = item


def _permutation(tape: Tape, source: Any, x: Any, axis: int = 0) -> Any:
    _shuffle(tape, source, out := np.arange(x) if isinstance(x, int | np.integer) else np.array(x), axis)
    return out


def _choice(
    tape: Tape, source: Any, a: Any, size: Any = None, replace: bool = True, p: Any = None, **more: Any
) -> Any:
    if more or not (replace or p is None):
        return NotImplemented
    items = np.asarray(a)
    count = len(items) if items.ndim else int(items)
    at = source.choice(count, size, replace, p)
    if not replace:
        at = np.reshape(np.array(_shuffled(tape, count, np.ravel(at).tolist()), int), np.shape(at))[()]
    elif p is None:
        at = tape.numbers(address_in(tape), "integers", ((count,), {}), at)
    else:
        at = tape.numbers(address_in(tape), WEIGHTED, ((np.array(p, float),), {}), at)
    return items[at] if items.ndim else at


class _Traced:
    """`source` is the generator that it stands for, and `kind` names its like among the `Sources`."""

    source: Any
    kind: str

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self.source,)


def _reseeding(name: str) -> Callable[..., Any]:
    """A replay's draws are fresh whatever the env seeds."""

    def method(self: Any, *positional: Any, **named: Any) -> None:
        if running.tape is None or running.tape.rng is None:
            # Only the module's function can seed the global one while it has a clone's stream.
            is_global = name == "seed" and self.source is np.random.mtrand._rand
            (_seed_numpy if is_global else getattr(self.source, name))(*positional, **named)

    return method


class TracedGenerator(_Traced, np.random.Generator):
    kind = "generator"

    def __init__(self, source: np.random.Generator) -> None:
        super().__init__(source.bit_generator)
        self.source = source

    def spawn(self, n_children: int) -> list[Any]:
        return [traced(child) for child in self.source.spawn(n_children)]


class TracedRandomState(_Traced, np.random.RandomState):
    kind = "legacy"
    seed, set_state = _reseeding("seed"), _reseeding("set_state")

    def __init__(self, source: Any) -> None:
        super().__init__(source._bit_generator)
        self.source = source


for _class, _base in ((TracedGenerator, np.random.Generator), (TracedRandomState, np.random.RandomState)):
    _special: Any = {"choice": _choice, "permutation": _permutation, "shuffle": _shuffle}
    for _name in set(dir(_base)) - _NOT_DRAWS:
        if not _name.startswith("_"):
            setattr(_class, _name, _traced_method(_name, _special.get(_name)))


def _randrange(tape: Tape, source: Any, start: int, stop: int | None = None, step: int = 1) -> int:
    return _pick(tape, source, range(start) if stop is None else range(start, stop, step))


def _pick(tape: Tape, source: Any, seq: Any) -> Any:
    at = source.choice(range(len(seq)))
    return seq[tape.numbers(address_in(tape), "integers", ((len(seq),), {}), at)]


def _sample(tape: Tape, source: Any, population: Any, k: int, **more: Any) -> Any:
    if more:
        return NotImplemented
    return [
        population[at] for at in _shuffled(tape, len(population), source.sample(range(len(population)), k))
    ]


def _choices(
    tape: Tape, source: Any, population: Any, weights: Any = None, *, k: int = 1, **more: Any
) -> Any:
    if more:
        return NotImplemented
    chances = np.ones(len(population)) if weights is None else np.array(weights := list(weights), float)
    at = np.array(source.choices(range(len(population)), weights, k=k), int)
    return [
        population[one]
        for one in tape.numbers(address_in(tape), WEIGHTED, ((chances / chances.sum(),), {}), at)
    ]


def _as_numpys(name: str, method: str, arguments: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    def trace(tape: Tape, source: Any, *positional: Any, **named: Any) -> Any:
        value = getattr(source, name)(*positional, **named)
        return tape.numbers(address_in(tape), method, (arguments(*positional, **named), {}), value)

    return _traced_method(name, trace)


class TracedRandom(_Traced, random.Random):
    """Its other methods come down to `random`, or to these."""

    kind = "python"

    def __init__(self, source: random.Random) -> None:
        self.source = source

    def getstate(self) -> Any:
        return self.source.getstate()

    seed, setstate = _reseeding("seed"), _reseeding("setstate")
    random, getrandbits = _traced_method("random"), _traced_method("getrandbits")
    randrange, choice = _traced_method("randrange", _randrange), _traced_method("choice", _pick)
    shuffle, sample = _traced_method("shuffle", _shuffle), _traced_method("sample", _sample)
    choices = _traced_method("choices", _choices)
    gauss = _as_numpys("gauss", "normal", lambda mu=0.0, sigma=1.0: (mu, sigma))
    normalvariate = _as_numpys("normalvariate", "normal", lambda mu=0.0, sigma=1.0: (mu, sigma))
    expovariate = _as_numpys("expovariate", "exponential", lambda lambd=1.0: (1 / lambd,))
    gammavariate = _as_numpys("gammavariate", "gamma", lambda alpha, beta: (alpha, beta))
    uniform = _as_numpys("uniform", "uniform", lambda a, b: sorted((a, b)))  # type: ignore[arg-type,return-value]


_TRACED: dict[type, Any] = {
    np.random.Generator: TracedGenerator,
    np.random.RandomState: TracedRandomState,
    random.Random: TracedRandom,
}


def traced(generator: Any) -> Any:
    """Anything else is returned as it is."""
    kind = next((own for base, own in _TRACED.items() if isinstance(generator, base)), None)
    if kind is None or isinstance(generator, _Traced):
        return generator
    twin = kind.__new__(kind)
    twin.__init__(generator)
    if running.tape:
        running.tape.made.append(twin)
    return twin
