"""One name for two functions: Python calls one, and compiled code the other."""

from collections.abc import Callable
from typing import Any

from numba.extending import typeof_impl


class TwoWay:
    __slots__ = ("__call__", "compiled")

    def __init__(self, interpreted: Callable[..., Any], compiled: Callable[..., Any]) -> None:
        self.__call__, self.compiled = interpreted, compiled


@typeof_impl.register(TwoWay)
def _type_as_its_compiled_side(value: TwoWay, context: Any) -> Any:
    return typeof_impl(value.compiled, context)
