"""Lends a clone's stream to the generators outside it, such as `np.random`, for one call at a time."""

import contextlib
import functools
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from vr_envs.cloning.copying import generators
from vr_envs.cloning.copying.contents import Opaque
from vr_envs.cloning.copying.outside import STEPPING, Reach
from vr_envs.support.seeds import draw_seed

FRESH = "new generators"  # Those that a step makes with no seed.
_MOST_KINDS = 1024
_legacy: Any = np.random

taking_turns = threading.RLock()  # Whoever changes a generator that the process shares holds it.
_by_kind: dict[Any, "OutsideChance"] = {}


class OutsideChance(Opaque):
    """What a kind of env's steps draw from, besides the generators that it holds.

    Attributes:
        names: those of `GLOBALS`, and `FRESH`.
        others: the generators in its modules' globals and its classes' attributes.
        of_resets: the same for all of its code, if that has any more.
    """

    of_resets: "OutsideChance | None" = None

    def __init__(self, names: Iterable[str] = (), others: Iterable[Any] = ()) -> None:
        self.names, self.others = set(names), list(others)

    def __bool__(self) -> bool:
        return bool(self.names or self.others or self.of_resets)

    def __reduce__(self) -> tuple[Any, ...]:
        return OutsideChance, (self.names,)

    def call(
        self, generator: np.random.Generator, function: Callable[..., Any], *given: Any, **named: Any
    ) -> Any:
        """Meanwhile all of that draws from `generator`. Afterwards it is as it was."""
        with taking_turns, contextlib.ExitStack() as stack:
            shared = generators.global_generators(sorted(self.names - {FRESH, generators.NUMPY}))
            for one in (*shared.values(), *self.others):
                stack.callback(generators.set_state, one, generators.get_state(one))
                generators.reseed(one, draw_seed(generator))
            if generators.NUMPY in self.names:
                _swap_numpys_bits(generator, stack)
            if FRESH in self.names:
                stack.enter_context(entropy_from(functools.partial(draw_seed, generator)))
            return function(*given, **named)


def _swap_numpys_bits(generator: np.random.Generator, stack: contextlib.ExitStack) -> None:
    """To swap is quicker than to seed, and shows whether a step drew. But it drops a spare normal draw."""
    if (state := _legacy.get_state(legacy=False))["has_gauss"]:
        stack.callback(_legacy.set_state, state)
    stack.callback(_legacy.set_bit_generator, _legacy.get_bit_generator())
    _legacy.set_bit_generator(generator.bit_generator)


@contextlib.contextmanager
def entropy_from(draw: Callable[[], int]) -> Iterator[None]:
    """numpy asks this function for a seed where it is given none. If that changes, trials refuse the env."""
    module, thread = vars(np.random.bit_generator), threading.get_ident()
    usual = module.get("randbits", random.SystemRandom().getrandbits)
    try:
        module["randbits"] = lambda bits: draw() if threading.get_ident() == thread else usual(bits)
        yield
    finally:
        module["randbits"] = usual


def outside_chance_of(env: Any, kind: Any, again: bool = False) -> OutsideChance:
    """`kind` is equal for envs with the same code, which is read only once, or `again`."""
    if again or kind not in _by_kind:
        if len(_by_kind) > _MOST_KINDS:
            _by_kind.clear()
        reach, found = Reach([env], STEPPING), _by_kind.setdefault(kind, OutsideChance())
        found.names |= reach.draws | ({FRESH} if reach.makes_generators else set())
        found.others, whole = reach.generators, Reach([env], (*STEPPING, "reset", "redeal"))
        if not whole.draws <= found.names or len(whole.generators) > len(found.others):
            found.of_resets = OutsideChance(found.names | whole.draws, whole.generators)
    return _by_kind[kind]


class Lent:
    """It takes the place of one env's method."""

    def __init__(self, env: Any, name: str, chance: OutsideChance, generator: np.random.Generator) -> None:
        self.env, self.name, self.chance, self.generator = env, name, chance, generator

    @property
    def method(self) -> Any:
        return getattr(type(self.env), self.name).__get__(self.env)

    def __call__(self, *given: Any, **named: Any) -> Any:
        return self.chance.call(self.generator, self.method, *given, **named)


def lend(env: Any, chance: OutsideChance, generator: np.random.Generator) -> None:
    """From now on this layer's steps, and all within them, have their outside chance from `generator`."""
    own, stepping = vars(env), ("step", "observe") if chance.names or chance.others else ()
    for name in ("reset", *stepping):
        if hasattr(type(env), name) and isinstance(own.get(name), Lent | None):
            own[name] = Lent(env, name, chance if name in stepping else chance.of_resets or chance, generator)


def without_loans(state: dict[str, Any]) -> dict[str, Any]:
    if "reset" not in state and "step" not in state:
        return state
    return {name: value for name, value in state.items() if type(value) is not Lent}
