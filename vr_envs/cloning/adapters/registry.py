"""What is known of one outside package, and how to find that for an env, a wrapper or a part of one."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from vr_envs.support.classes import module_of


class PartCopier(Protocol):
    """Copies the parts of an env that `deepcopy` cannot."""

    def build(self, memo: dict[int, Any]) -> None:
        """Put a copy of each part in `deepcopy`'s memo."""

    def finish(self, memo: dict[int, Any]) -> None:
        """The rest of the clone now exists."""


class Parts(NamedTuple):
    """`shared` has, by id, what a clone gets in place of a copy. `approximate` copies may stray a little."""

    shared: Mapping[int, Any]
    copier: PartCopier | None
    approximate: bool = False


def _nothing(*given: Any) -> Any:
    return None


@dataclasses.dataclass(frozen=True)
class Adapter:
    """It applies to objects that have a class from `package`, which is a prefix of modules' names.

    Each function takes such an object, and by default gives None, which means that nothing is known.

    Attributes:
        passive_steps: the wrappers whose `step` passes actions, rewards and endings through unchanged.
        only_records: whether a wrapper exists to draw or film. Clones leave those out.
        constant_attributes: the names of what `step` never changes, which clones may share.
        trusted_tables: more of those, which an env's own `constant_attributes` replaces.
        constant_parts: such objects that lie deeper.
        blank_attributes: what a clone gets in place of those that write files, or grow without end.
        copier: a function that copies an attribute quickly, given the clone's generator.
        contents: the arrays that tell such an object from another, where the rest of it is only caches.
        is_part: whether an object within an env is for `copy_parts`.
        copy_parts: it takes all those of one env, whether that has a window, and a function that says
            whether its steps use any of some names.
        reduce: how pickle sends such a part to a worker.
        spare_arguments: for the spare env that a saved state is restored in.
        after_restore: it takes the restored clone, the original and the clone's generator.
        inexact: whether copies are only close.
        redeal: a function `(env, rng)` that deals hidden state again.
        secret: what its clones know and its player does not, as a clause.
        secret_of_part: the same, for an object that an env holds.
        possible_secret: the same, where that is not sure.
        hides_nothing: whether a clone, after `redeal`, knows no more than its player.
        check: the verdict on peeking in an `EnvView`, in place of the usual check.
        action_mask: the mask of an env that otherwise shows it only in `info`.
        constraint: a function that says whether an action is legal.
        default_action: the action that does nothing.
        has_ended: whether a Gymnasium episode is over.
        repeats_rewards: whether `rewards` still has the last move's. Such an env's `last` is not trusted.
    """

    package: str
    passive_steps: Collection[str] = ()
    only_records: Callable[[Any], bool] = _nothing
    constant_attributes: tuple[str, ...] = ()
    trusted_tables: Callable[[Any], Iterable[str] | None] = _nothing
    constant_parts: Callable[[Any], Iterable[Any] | None] = _nothing
    blank_attributes: Callable[[Any], dict[str, Any] | None] = _nothing
    copier: Callable[[Any], Callable[[np.random.Generator], Any] | None] = _nothing
    contents: Callable[[Any], list[Any] | None] = _nothing
    is_part: Callable[[Any], bool] = _nothing
    copy_parts: Callable[[list[Any], bool, Callable[[set[str]], bool]], Parts] = _nothing
    reduce: Callable[[Any], tuple[Any, ...]] | None = None
    spare_arguments: tuple[tuple[str, Any], ...] = ()
    after_restore: Callable[[Any, Any, np.random.Generator], None] = _nothing
    inexact: bool = False
    redeal: Callable[[Any], Any] = _nothing
    secret: Callable[[Any], str | None] = _nothing
    secret_of_part: Callable[[Any], str | None] = _nothing
    possible_secret: str = ""
    hides_nothing: Callable[[Any], bool] = _nothing
    check: Callable[[Any], Any] = _nothing
    action_mask: Callable[[Any], Any] = _nothing
    constraint: Callable[[Any], Callable[[Any], bool] | None] = _nothing
    default_action: Callable[[Any], Any] = _nothing
    has_ended: Callable[[Any], bool] = _nothing
    repeats_rewards: Callable[[Any], bool] | None = None


_adapters: list[Adapter] = []


def register(adapter: Adapter) -> None:
    """Where several apply to one object, a later one's members replace an earlier one's."""
    _adapters.append(adapter)
    _merged.cache_clear()


def adapter_for(value: Any) -> Adapter:
    kind: Any = type(value)
    return _merged(kind)


def adapter_of_module(name: str) -> Adapter | None:
    """The adapter of the module's package as a whole."""
    return next((one for one in _adapters if one.package == name.partition(".")[0] + "."), None)


@functools.lru_cache(maxsize=4096)
def _merged(kind: type) -> Adapter:
    modules = [module_of(base) + "." for base in kind.__mro__]
    members: dict[str, Any] = {
        field.name: value
        for adapter in _adapters
        if any(module.startswith(adapter.package) for module in modules)
        for field in dataclasses.fields(Adapter)
        if (value := getattr(adapter, field.name)) != field.default
    }
    return Adapter(members.pop("package", ""), **members)
