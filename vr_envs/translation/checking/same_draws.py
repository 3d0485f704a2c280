"""Generators that give Python code the draws that its translation gets."""

import contextlib
import copy
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from vr_envs.cloning.copying.generators import RandomFromNumpy
from vr_envs.translation.fields import encoded, is_rectangular
from vr_envs.translation.runtime import draws, quantiles
from vr_envs.translation.runtime.dialects import DIALECTS, kind_of
from vr_envs.translation.unit import Unit

_FROM_A_POOL = ("choice", "permutation", "shuffle")


class SameDraws(np.random.Generator):
    """`places` has the place of the draws by each file, line and method.

    The library's own method is always called too. So its errors are raised, the result has its type and its
    shape, and it serves where we have no sampler.
    """

    stands_for = np.random.Generator
    _place: int | None = None  # While a dialect runs, it is that of its caller.

    def __init__(self, chance: Any, places: dict[tuple[str, int, str], int]) -> None:
        super().__init__(bits := np.random.PCG64(0))
        self.chance, self._places, self._numpy = chance, places, np.random.Generator(bits)

    def reseed(self, seed: int) -> None:
        """What the libraries' own methods draw."""
        state = {"state": seed % 2**64 * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128, "inc": 1}
        self.bit_generator.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}

    def in_place_of(self, generator: Any) -> Any:
        """One of the same kind, on these draws; or None if that kind cannot be compiled."""
        if (kind := kind_of(generator)) is np.random.RandomState:
            return _SameLegacy(self, np.random.RandomState(self.bit_generator))
        if kind is random.Random:
            return _SameRandom(self, RandomFromNumpy(self._numpy))
        return self if kind else None

    def place_of(self, caller: Any, method: str) -> int:
        return self._place or self._places.get((caller.f_code.co_filename, caller.f_lineno, method), 0)

    def in_dialect(self, place: int, theirs: Any, dialect: Callable[[], Any]) -> Any:
        """What the `dialect` draws, or else `theirs`."""
        self._place = place
        try:
            ours = dialect()
        except (ArithmeticError, TypeError, ValueError):
            self.chance[draws.DREW] = 1
            return theirs
        finally:
            self._place = None
        return type(theirs)(ours) if type(theirs) in (int, float) and isinstance(ours, np.generic) else ours

    def _draw(self, place: int, method: str, positional: Any, named: dict[str, Any]) -> Any:
        before = copy.copy([*positional, *named.values()][0]) if method == "shuffle" else None
        theirs = getattr(self._numpy, method)(*positional, **named)
        try:
            name, arguments, dtype = draws.call_for(method, positional, named)
            if name in _FROM_A_POOL:
                return self._from_a_pool(name, place, theirs, before, *arguments)
            ours = draws.FUNCTIONS[name](self.chance, place, *arguments)
        except (ArithmeticError, TypeError, ValueError):
            self.chance[draws.DREW] = 1
            return theirs
        if dtype is not None:
            ours = draws.as_dtype(ours, np.dtype(dtype).type, method == "random")
        if np.shape(ours) != np.shape(theirs):
            return theirs
        return np.asarray(ours, theirs.dtype) if isinstance(theirs, np.ndarray) else type(theirs)(ours)

    def _from_a_pool(self, name: str, place: int, theirs: Any, before: Any, pool: Any, *others: Any) -> Any:
        """The items may be of any kind, so only their places are drawn."""
        items, is_count = pool if before is None else before, isinstance(pool, int | np.integer)
        numbers = items if is_count else encoded(items if isinstance(items, np.ndarray) else list(items))
        numbers = numbers if is_count or is_rectangular(numbers) else np.arange(len(items))
        size, replace, p = others or (pool if is_count else len(items), False, None)
        places = draws.chosen_places(
            self.chance, place, numbers, int(np.prod(1 if size is None else size)), replace, p
        )
        if name == "shuffle":
            for at, source in enumerate(places):
                pool[at] = before[source]
            return None
        found = places if is_count else np.asarray(items)[places]
        if size is not None:
            return found.reshape(theirs.shape)
        return type(theirs)(found[0]) if is_count else found[0]


class _SameLegacy(np.random.RandomState):
    stands_for = np.random.RandomState

    def __init__(self, same: SameDraws, usual: Any) -> None:
        super().__init__(same.bit_generator)
        self.same, self.usual = same, usual


class _SameRandom(RandomFromNumpy):
    stands_for = random.Random

    def __init__(self, same: SameDraws, usual: Any) -> None:
        super().__init__(np.random.Generator(same.bit_generator))
        self.same, self.usual = same, usual


def _own_method(name: str) -> Callable[..., Any]:
    def method(self: SameDraws, *positional: Any, **named: Any) -> Any:
        return self._draw(self.place_of(sys._getframe(1), name), name, positional, named)

    return method


def _method_in_dialect(name: str, dialect: Any) -> Callable[..., Any]:
    dialect = dialect or getattr(SameDraws, name)

    def method(self: Any, *positional: Any, **named: Any) -> Any:
        same = self.same
        if not (place := same.place_of(sys._getframe(1), name)):
            same.chance[draws.DREW] = 1
            return getattr(self.usual, name)(*positional, **named)
        theirs = None if name == "shuffle" else getattr(self.usual, name)(*positional, **named)
        return same.in_dialect(place, theirs, lambda: dialect(same, *positional, **named))

    return method


for _kind in (SameDraws, _SameLegacy, _SameRandom):
    for _name, _dialect in DIALECTS[_kind.stands_for].items():
        _method = _own_method(_name) if _kind is SameDraws else _method_in_dialect(_name, _dialect)
        _method.__name__ = _name
        setattr(_kind, _name, _method)


class _OnOneThread:
    """It is `own` on the thread that made it, and `usual` on any other."""

    def __init__(self, own: Any, usual: Any) -> None:
        self._either, self._thread = (usual, own), threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._either[threading.get_ident() == self._thread], name)

    @property
    def __call__(self) -> Any:  # As a property it adds no frame, so a draw still finds its caller.
        return self._either[threading.get_ident() == self._thread]


def _rvs(same: SameDraws, usual: Callable[..., Any]) -> Callable[..., Any]:
    thread = threading.get_ident()

    def rvs(distribution: Any, *positional: Any, **named: Any) -> Any:
        place = same.place_of(sys._getframe(1), "rvs") if threading.get_ident() == thread else 0
        theirs = usual(distribution, *positional, **named)
        if not place:
            return theirs
        draw = quantiles.read_call(distribution, positional, named)
        table = quantiles.table_of(distribution, *draw.shapes)
        return same.in_dialect(place, theirs, lambda: draw.dialect(same, *table, *draw[2:]))

    return rvs


@contextlib.contextmanager
def also_outside(same: SameDraws, unit: Unit) -> Iterator[None]:
    """Meanwhile the generators that the env draws from and does not hold have the same draws too."""
    with contextlib.ExitStack() as stack:

        def replace(how: str, holder: Any, name: str, own: Any) -> None:
            put = holder.__setitem__ if how == "[" else lambda *given: setattr(holder, *given)
            stack.callback(put, name, holder[name] if how == "[" else getattr(holder, name))
            put(name, own)

        for path in unit.outside.values():
            usual, (how, name) = path.read(None), path.steps[-1]
            if isinstance(usual, _OnOneThread):  # Two paths lead to it.
                continue
            own = same.in_place_of(usual) or getattr(same.in_place_of(usual.__self__), usual.__name__)
            replace(how, path.owner.read(None), name, _OnOneThread(own, usual))
        for family in {next(base for base in one.__mro__ if "rvs" in vars(base)) for one in unit.families}:
            replace(".", family, "rvs", _rvs(same, family.rvs))
        yield
