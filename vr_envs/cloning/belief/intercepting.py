"""Puts traced generators where an env's code looks for global ones, or makes new ones, during a replay.

Another thread that meets one of these meanwhile draws as it would have.
"""

import contextlib
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from vr_envs.cloning.belief.tape import Tape
from vr_envs.cloning.belief.tracing import Sources, address_in, running, traced
from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import is_generator
from vr_envs.cloning.copying.lending import taking_turns
from vr_envs.cloning.copying.outside import STEPPING, Reach

_TORCH_NUMBERS = ("rand", "randn", "randint", "rand_like", "randn_like", "normal", "poisson", "bernoulli")


_legacy: Any = np.random


def put_back(generator: Any, state: Any) -> None:
    """In a clone, `np.random` has a stream of another kind."""
    if (
        generator is np.random.mtrand._rand
        and state["bit_generator"] != type(_legacy.get_bit_generator()).__name__
    ):
        _legacy.set_bit_generator(getattr(np.random, state["bit_generator"])())
    generators.set_state(generator, state)


def _maker(usual: Any) -> Any:
    """What it makes is traced. In place of a class it still serves `isinstance`."""

    def make(*positional: Any, **named: Any) -> Any:
        made = usual(*positional, **named)
        if running.tape is None:
            return made
        return tuple(map(traced, made)) if type(made) is tuple else traced(made)

    members = {
        "__call__": lambda _, *positional, **named: make(*positional, **named),
        "__instancecheck__": lambda _, value: isinstance(value, usual),
        "__subclasscheck__": lambda _, kind: issubclass(kind, usual),
    }
    return type("Maker", (type,), members)(usual.__name__, (), {}) if isinstance(usual, type) else make


def _of_torch(name: str, usual: Any) -> Callable[..., Any]:
    def draw(*positional: Any, **named: Any) -> Any:
        if (tape := running.tape) is None:
            return usual(*positional, **named)
        if tape.rng:
            seed = int(tape.rng.integers(2**62))
            named["generator"] = sys.modules["torch"].Generator().manual_seed(seed)
            if name.endswith("_like"):  # These take no generator.
                named.pop("generator")
                sys.modules["torch"].default_generator.manual_seed(seed)
        made = usual(*positional, **named)
        if name == "randperm":
            return made.new_tensor(tape.order(address_in(tape), made.tolist()))
        given = tuple(one.tolist() if hasattr(one, "tolist") else one for one in positional)
        given = () if name.endswith("_like") else given
        method = "normal" if name == "normal" and len(given) > 1 else f"torch.{name}"
        return made.new_tensor(tape.numbers(address_in(tape), method, (given, {}), made.numpy().copy()))

    return draw


class Interceptor:
    """
    Attributes:
        outside: the generators that the env may draw from and does not hold, by name or number.
    """

    def __init__(self, env: Any, names: set[str]) -> None:
        """`names` has any global generators that only trials have shown it to use."""
        reach = Reach([env], (*STEPPING, "reset", "seed"))
        shared = generators.global_generators(sorted(reach.draws | names & set(generators.GLOBALS)))
        self.outside: dict[Any, Any] = shared | dict(enumerate(reach.generators))
        self._traced = {id(one): traced(one) for one in self.outside.values()}
        modules = [
            one
            for one, name in ((np.random, generators.NUMPY), (random, generators.RANDOM))
            if name in shared
        ]
        places = [(sys.modules.get(module), name) for module, name in reach.uses_of_chance]
        places += [(module, name) for module in modules for name in module.__all__ if name.islower()]
        places += [
            (sys.modules.get(owner) if isinstance(owner, str) else owner, name) for owner, name in reach.named
        ]
        places += [(seeding, "np_random"), (np.random, "Generator")]
        found = {(id(owner), name): (owner, name) for owner, name in places}
        self._patches = [one for place in found.values() if (one := self._patch(*place))]

    def _patch(self, owner: Any, name: str) -> tuple[Any, str, Any, Any] | None:
        """An object, the name of its attribute, and that attribute's usual and traced values."""
        value = getattr(owner, "__dict__", {}).get(name)
        if is_generator(value):
            return owner, name, value, self.stand_in(value)
        if not callable(value):
            return None
        if id(source := getattr(value, "__dict__", {}).get("_random_state")) in self._traced:
            return value, "_random_state", source, self.stand_in(source)
        called = getattr(value, "__name__", "")
        if id(source := getattr(value, "__self__", None)) in self._traced:
            return owner, name, value, getattr(self.stand_in(source), called)
        if value is np.random.seed:
            return owner, name, value, self.stand_in(np.random.mtrand._rand).seed
        if getattr(value, "__module__", "") == "torch" and called in (*_TORCH_NUMBERS, "randperm"):
            return owner, name, value, _of_torch(called, value)
        makes = value in (np.random.Generator, np.random.RandomState, random.Random)
        return (
            (owner, name, value, _maker(value)) if makes or called in ("default_rng", "np_random") else None
        )

    def stand_in(self, generator: Any) -> Any:
        return self._traced.get(id(generator)) or traced(generator)

    @contextlib.contextmanager
    def sparing(self) -> Iterator[None]:
        """Replays run within it. It leaves the `outside` generators as they were."""
        with taking_turns, generators.restored(self.outside.values()), contextlib.ExitStack() as stack:
            if generators.NUMPY in self.outside:
                stack.callback(_legacy.set_bit_generator, _legacy.get_bit_generator())
            yield

    @contextlib.contextmanager
    def through(self, tape: Tape, sources: Sources) -> Iterator[None]:
        earlier = running.tape, running.sources
        try:
            running.tape, running.sources = tape, sources
            for owner, name, _, own in self._patches:
                setattr(owner, name, own)
            yield
        finally:
            running.tape, running.sources = earlier
            for owner, name, usual, _ in self._patches:
                setattr(owner, name, usual)


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """For code that is not the env's, within a replay."""
    tape, running.tape = running.tape, None
    try:
        yield
    finally:
        running.tape = tape
