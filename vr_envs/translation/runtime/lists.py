"""Ways to take items out of a list, for lists whose items are counted references, as arrays and objects are.

numba's own leave a stale item beyond the list's end, which its next `append` frees a second time.
"""

# mypy: disable-error-code="no-untyped-def"

from typing import Any

from numba import types

from vr_envs.jit.allocating import register_jitable
from vr_envs.translation.runtime.arithmetic import SCALAR, compiled_by


def _counts_references(kind: Any) -> bool:
    def is_plain(item: Any) -> bool:
        return all(map(is_plain, item)) if isinstance(item, types.BaseTuple) else isinstance(item, SCALAR)

    return isinstance(kind, types.List) and not is_plain(kind.dtype)


def _or_with(careful: Any) -> Any:
    """The decorated function is compiled as it stands for any other container."""

    def decorate(usual):
        return compiled_by(lambda items, *_: careful if _counts_references(items) else usual)(usual)

    return decorate


def _pop(items, at):
    item = items[at]
    for place in range(at % len(items), len(items) - 1):
        items[place] = items[place + 1]
    items.pop()
    return item


@_or_with(_pop)
def pop(items, at):
    return items.pop(at)


def _remove(items, item):
    pop(items, items.index(item))


@_or_with(_remove)
def remove(items, item):
    items.remove(item)


def _clear(items):
    while len(items):
        items.pop()


@_or_with(_clear)
def clear(items):
    items.clear()


def _assign(items, places, new):
    start, stop, step = places.indices(len(items))
    if step != 1:
        raise ValueError("a slice with a step is assigned")
    result = items[:start] + list(new) + items[max(start, stop) :]
    clear(items)
    items.extend(result)


@_or_with(_assign)
def assign(items, places, new):
    items[places] = new


@register_jitable
def delete(items, places):
    assign(items, places, items[:0])


@register_jitable
def push(items, item, longest, at_the_left):
    """A `deque`'s `append` or `appendleft`. With no limit, `longest` is negative."""
    items.insert(0 if at_the_left else len(items), item)
    if len(items) > longest >= 0:
        pop(items, -1 if at_the_left else 0)
