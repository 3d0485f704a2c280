"""Random generators of every kind, the process's global ones too: their states, and seeding them in place."""

import contextlib
import hashlib
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from vr_envs.cloning.copying.contents import constants_of, is_generator, key_of, reachable
from vr_envs.cloning.stepping.layers import layers
from vr_envs.core.match import Match
from vr_envs.support.seeds import draw_seed

RANDOM, NUMPY, TORCH = GLOBALS = ("the random module", "np.random", "torch")


class RandomFromNumpy(random.Random):
    """It draws from the stream of `rng`."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self.gauss_next = rng, None

    def random(self) -> float:
        return self._rng.random()

    def getrandbits(self, k: int) -> int:
        raw = self._rng.bit_generator.random_raw
        return int(raw()) >> 64 - k if k <= 64 else self.getrandbits(k - 64) << 64 | int(raw())


def global_generators(names: Iterable[str] = GLOBALS) -> dict[str, Any]:
    """Torch's is left out until something imports torch."""
    torch_own = getattr(sys.modules.get("torch"), "default_generator", None)
    found = {RANDOM: random.random.__self__, NUMPY: np.random.mtrand._rand, TORCH: torch_own}  # type: ignore[attr-defined]
    return {name: found[name] for name in names if found[name] is not None}


def seed_globals(generators: dict[str, Any], seed: int) -> None:
    """The seed has 32 bits. Each gets other numbers than an env would that was given the same seed."""
    for name, generator in generators.items():
        if name == TORCH:
            generator.manual_seed(seed ^ 0x5BD1E995)
        else:
            generator.seed(seed + 2**32 if name == RANDOM else [seed, 1])


def _source(generator: Any) -> Any:
    return generator.bit_generator if isinstance(generator, np.random.Generator) else generator


def get_state(generator: Any) -> Any:
    """A compiled game counts as a generator, since each of its seeds gives the next."""
    source = _source(generator)
    if isinstance(source, np.random.BitGenerator | np.random.SeedSequence):
        return source.state
    if isinstance(source, np.random.RandomState):
        return source.get_state(legacy=False)
    if isinstance(source, random.Random):
        return None if isinstance(source, random.SystemRandom) else source.getstate()
    return source.seed if isinstance(source, Match) else source.get_state()


def mark(state: Any) -> int:
    """A hash of a state. The usual kinds are spared `key_of`, which is slow."""
    if type(state) is dict and state.get("bit_generator") == "MT19937":
        return hash((state["state"]["key"].tobytes(), state["state"]["pos"]))
    if type(state) is dict and state.get("bit_generator") == "PCG64":
        return hash((*state["state"].values(), state["has_uint32"], state["uinteger"]))
    return hash(state[:2]) if type(state) is tuple else key_of(state)


def generator_marks(env: Any) -> list[int]:
    """They change when the env draws a number."""
    return [mark(get_state(value)) for value in reachable([env], set()) if is_generator(value)]


def is_unused(generator: Any, its_mark: int | None = None) -> bool:
    """Whether it has drawn nothing since it was made, or had not at `its_mark`. Only numpy's can tell."""
    bits: Any = getattr(generator, "bit_generator", None)
    if not isinstance(sequence := getattr(bits, "seed_seq", None), np.random.SeedSequence):
        return False
    now = mark(bits.state) if its_mark is None else its_mark
    return not sequence.n_children_spawned and mark(type(bits)(sequence).state) == now


def all_unused(env: Any, given: np.random.Generator) -> bool:
    """Of the env's generators, apart from the one that it was `given` as a clone."""
    parts = reachable([env], constants_of(layers(env), True) | {id(given)})
    return all(is_unused(part) for part in parts if is_generator(part) or isinstance(part, Match))


def set_state(generator: Any, state: Any) -> None:
    source = _source(generator)
    if isinstance(source, np.random.BitGenerator):
        source.state = state
    elif isinstance(source, np.random.SeedSequence):
        source.__init__(**state)  # type: ignore[misc]
    elif isinstance(source, Match):
        source.seed = state
    elif state is not None:
        (source.setstate if isinstance(source, random.Random) else source.set_state)(state)


def seed_in_place(generator: Any, seed: int, place: int) -> None:
    """`place` tells apart the generators that one seed serves."""
    source = _source(generator)
    number = int.from_bytes(hashlib.blake2b(b"%d:%d" % (seed, place), digest_size=32).digest())
    if type(source) is np.random.PCG64:  # This is the usual kind. A new one would take ten times as long.
        state: Any = {"state": number >> 128, "inc": number % 2**128 | 1}
        source.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
    elif isinstance(source, np.random.RandomState):
        set_state(source, np.random.RandomState(type(source._bit_generator)(number)).get_state(legacy=False))
    elif isinstance(source, np.random.BitGenerator | np.random.SeedSequence):
        set_state(source, type(source)(number).state)
    elif isinstance(source, Match):
        source.seed = number % 2**63
    else:
        (source.seed if isinstance(source, random.Random) else source.manual_seed)(number % 2**63)


def reseed(generator: Any, seed: int) -> None:
    """`seed_in_place`, but quicker for a `RandomState`, and with other numbers."""
    if isinstance(generator, np.random.RandomState) and type(generator._bit_generator) is np.random.MT19937:
        generator.seed(seed % 2**32)
    else:
        seed_in_place(generator, seed, 0)


def replacement(old: Any, generator: np.random.Generator) -> Any:
    """A generator of the same kind, which draws from `generator` or else is seeded from it."""
    if own := hasattr(generator, "in_place_of") and generator.in_place_of(old):
        return own
    if isinstance(old, np.random.RandomState):
        return np.random.RandomState(generator.bit_generator)
    if isinstance(old, np.random.BitGenerator):
        return generator.bit_generator
    if isinstance(old, np.random.SeedSequence):
        return np.random.SeedSequence(draw_seed(generator))
    if isinstance(old, np.random.Generator | None):
        return generator
    if isinstance(old, random.Random):
        return random.Random(draw_seed(generator))
    return type(old)().manual_seed(draw_seed(generator))


@contextlib.contextmanager
def restored(generators: Iterable[Any]) -> Iterator[None]:
    states = [(generator, get_state(generator)) for generator in generators]
    try:
        yield
    finally:
        for generator, state in states:
            set_state(generator, state)
