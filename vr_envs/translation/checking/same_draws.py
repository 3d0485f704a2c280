"""A numpy generator that gives Python code the draws that its translation gets."""

import copy
import functools
import sys
from typing import Any

import numpy as np

from vr_envs.translation.fields import encoded, is_rectangular
from vr_envs.translation.runtime import draws

_FROM_A_POOL = ("choice", "permutation", "shuffle")


class SameDraws(np.random.Generator):
    """`places` has the place of the draws by each file, line and method.

    numpy's own method is always called too. So its errors are raised, the result has its type and its shape,
    and it serves where we have no sampler.
    """

    def __init__(self, chance: Any, places: dict[tuple[str, int, str], int]) -> None:
        super().__init__(bits := np.random.PCG64(0))
        self.chance, self._places, self._numpy = chance, places, np.random.Generator(bits)

    def reseed(self, seed: int) -> None:
        """What numpy's own methods draw."""
        state = {"state": seed % 2**64 * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128, "inc": 1}
        self.bit_generator.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}

    def _draw(self, method: str, *positional: Any, **named: Any) -> Any:
        caller = sys._getframe(1)
        place = self._places.get((caller.f_code.co_filename, caller.f_lineno, method), 0)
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


def _method(name: str) -> property:
    return property(lambda self: functools.partial(self._draw, name))


for _name in draws.METHODS:
    setattr(SameDraws, _name, _method(_name))
