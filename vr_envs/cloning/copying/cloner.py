"""Copies any env, wrappers included, and replaces every random generator in the copy."""

import copy
import functools
import random
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any

import numpy as np
from gymnasium.utils import EzPickle
from pettingzoo import ParallelEnv

from vr_envs.cloning import adapters, redealing
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.awkward import Sink, fill_forwarding, forwards, only_writes, state_of
from vr_envs.cloning.copying.contents import (
    ATOMS,
    SIMPLE_SPACES,
    cells_of,
    is_frozen,
    is_generator,
    reachable,
    state_key,
)
from vr_envs.cloning.copying.deep import deep_copy
from vr_envs.cloning.copying.generators import replacement
from vr_envs.cloning.copying.lending import OutsideChance, lend, outside_chance_of, without_loans
from vr_envs.cloning.copying.outside import STEPPING, Reach, line_that_sets
from vr_envs.cloning.copying.recipes import Copier, plain_copier
from vr_envs.cloning.copying.restoring import Restorer
from vr_envs.cloning.errors import CloneError as CloneError
from vr_envs.cloning.stepping import gymnasium_wrappers, rounds
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.legacy import LegacyEnv
from vr_envs.core.hosting import MatchHost
from vr_envs.support.seeds import as_generator, draw_seed

_LRU_CACHE: Any = type(functools.cache(len))
_REDEALS_TRIED, _REWINDS_TRIED = 3, 8


@dataclass
class Fork:
    """A clone, and the `seed` methods of those generators in it that cannot share the numpy one."""

    env: Any
    seeders: list[Callable[[int], Any]] = field(default_factory=list)


def is_view(array: np.ndarray) -> bool:
    plain = type(array) is np.ndarray and array.dtype != object and array.size > 0
    return plain and isinstance(array.base, np.ndarray) and array.base.flags.c_contiguous


def _cached_methods(value: Any) -> tuple[str, ...]:
    kind: Any = type(value)
    return _cached_methods_of(kind) if kind.__dictoffset__ else ()


@functools.lru_cache(maxsize=1024)
def _cached_methods_of(kind: type) -> tuple[str, ...]:
    """The methods whose `functools` cache belongs to the class, and so would keep every clone alive."""
    if kind.__hash__ is not object.__hash__ or not kind.__weakrefoffset__:
        return ()
    members = {name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()}
    return tuple(name for name, member in members.items() if isinstance(member, _LRU_CACHE))


def _deal(
    redeal: redealing.Function, layer: Any, generator: np.random.Generator, outside: OutsideChance
) -> None:
    """A `redeal` may draw as the env's steps do."""
    if outside:
        (outside.of_resets or outside).call(generator, redeal, layer, generator)
    else:
        redeal(layer, generator)


class _OwnCache:
    """A cached method whose cache goes with its object."""

    def __init__(self, owner: Any, name: str) -> None:
        self._owner, self._name, self._results = weakref.ref(owner), name, dict[Any, Any]()

    def __call__(self, *positional: Any, **named: Any) -> Any:
        key = (positional, tuple(named.items()))
        if key not in self._results:
            method = getattr(type(self._owner()), self._name).__wrapped__
            self._results[key] = method(self._owner(), *positional, **named)
        return self._results[key]

    def cache_clear(self) -> None:
        self._results.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return _OwnCache, (self._owner(), self._name)


class Cloner:
    """Studies an env once, then makes clones of it for as long as it is not stepped or reset.

    The outermost layer with a `clone_with_rng` of its own clones itself. Layers outside it are copied
    attribute by attribute, because `EzPickle` would rebuild them from their arguments and lose the board.
    An `exact` copy keeps all hidden state, so it uses no such method, and no `redeal`.
    Unless it `lends`, clones draw from the global generators as those stand.

    Attributes:
        redeals: what deals hidden state again in each clone.
        approximate: whether a clone may stray a little from the original, as a rebuilt physical world does.
        outside: the chance that its steps take from elsewhere, which each clone takes from its own generator.
    """

    _is_plain = False

    def __init__(
        self,
        env: Any,
        *,
        use_hook: bool = True,
        share_tables: bool = True,
        exact: bool = False,
        lends: bool = True,
    ) -> None:
        stack = layers(env)
        self.env, self._exact, self._lends = stack[0], exact, lends
        hooks = [use_hook and not exact and hasattr(type(layer), "clone_with_rng") for layer in stack]
        split = hooks.index(True) if any(hooks) else len(stack)
        self._inner, outer = stack[split:], stack[:split]
        self.hooked = bool(self._inner)
        self._dropped = [layer for layer in outer if adapters.only_records(layer)]
        kept = [layer for layer in outer if not adapters.only_records(layer)] if self._dropped else outer
        self._copied = [
            (layer, without_loans(state_of(layer)) | adapters.blank_attributes(layer)) for layer in kept
        ]
        self._shared: dict[int, Any] = {
            id(np.random): np.random,
            id(random): random,
        }  # An env may hold these.
        for layer, state in self._copied:
            constants = [
                state[name] for name in adapters.constant_attributes(layer, share_tables) if name in state
            ]
            self._shared |= {
                id(value): value for value in (*constants, *(adapter_for(layer).constant_parts(layer) or ()))
            }
        self.restorer = None if self._inner else Restorer.of(stack[-1], self._shared)
        self._shared |= dict.fromkeys(map(id, self.restorer.handles() if self.restorer else ()))
        self._survey(stack)
        if exact and (self.approximate or adapter_for(stack[-1]).inexact):
            raise CloneError(f"copies of {type(stack[-1]).__name__} are close, but not exact")
        self._changing = [
            [name for name, value in state.items() if not is_frozen(value)] for _, state in self._copied
        ]
        self.redeals: list[redealing.Redeal] = []
        if use_hook and not exact:
            self.redeals = list(filter(self._keeps_the_view, redealing.find(stack, self.hooked)))
            if not self._inner and rounds.is_simultaneous(stack[-1]) and self._can_rewind(stack[-1]):
                self.redeals.append(redealing.Redeal(stack[-1], rounds.redeal, True))

    def _can_rewind(self, inner: Any) -> bool:
        """Whether other first choices, taken back, leave no trace. Some such envs apply each at once."""
        if (
            type(inner) not in rounds.can_rewind
            and "_agent_selector" in vars(inner)
            and len(inner.agents) > 1
        ):
            if any(inner.terminations.values()) or any(inner.truncations.values()):
                return False
            keys = set()
            for seed in range(_REWINDS_TRIED):
                twin = self._copy(np.random.default_rng(0))[1][id(inner)]
                for choice in (seed, 0):
                    rounds.rewind(twin)
                    rounds.choose_at_random(twin, np.random.default_rng(choice))
                keys.add(state_key(twin))
            rounds.can_rewind[type(inner)] = len(keys) == 1
        return rounds.can_rewind.get(type(inner), False)

    def _keeps_the_view(self, redeal: redealing.Redeal) -> bool:
        if redeal.shipped:
            return True
        generator = np.random.default_rng(0)
        fork, memo = self._copy(generator)
        return redealing.keeps_the_view(redeal, fork.env, memo[id(redeal.layer)], generator, _REDEALS_TRIED)

    def _survey(self, stack: list[Any]) -> None:
        self._generators, self._spaces, self._methods, functions = [], [], [], []
        self._forwarding: list[Any] = []
        code: set[Any] = set(map(type, stack))
        self._check_copies, parts = False, defaultdict[Any, list[Any]](list)
        self._caching = [layer for layer in stack if _cached_methods(layer)]
        families: dict[int, list[np.ndarray]] = defaultdict(list)
        on_screen = vars(stack[-1]).get("render_mode") == "human"
        own = {id(layer) for layer in stack}
        roots = [value for _, state in self._copied for value in state.values() if type(value) not in ATOMS]
        for value in reachable(roots, own | set(self._shared)):
            if _cached_methods(value):
                self._caching.append(value)
            if type(value) in (tuple, list, dict):
                continue
            code.add(value.__code__ if isinstance(value, FunctionType) else type(value))
            if is_generator(value):
                self._generators.append(value)
            elif isinstance(value, SIMPLE_SPACES):
                self._spaces.append(value)
            elif isinstance(value, FunctionType):
                functions.append(value)
            elif isinstance(value, BuiltinMethodType | MethodType) and is_generator(value.__self__):
                self._methods.append(value)
            elif (adapter := adapter_for(value)).is_part(value):
                parts[adapter.copy_parts].append(value)
            elif isinstance(value, EzPickle):
                self._copied.append((value, state_of(value)))
            elif isinstance(value, np.ndarray):
                families[id(value.base if isinstance(value.base, np.ndarray) else value)].append(value)
            elif only_writes(value):  # It is a log, which simulations must not add to.
                self._shared[id(value)] = Sink()
            elif forwards(value):
                self._forwarding.append(value)
            elif not isinstance(value, np.generic | list | dict | tuple):
                # Copied by its own methods, it might bring a generator past our replacements.
                self._check_copies |= hasattr(type(value), "__deepcopy__")
        self._code = frozenset(code)
        self.outside = outside_chance_of(self.env, self._code) if self._lends else OutsideChance()
        # Wrappers that only watch are left out of some clones, and an adapter out of others.
        idle = [
            gymnasium_wrappers.only_watches(one) or isinstance(one, LegacyEnv) or adapters.only_records(one)
            for one in stack[:-1]
        ]
        self._borrower = stack[[*idle, False].index(False)]
        if self._lends and (
            loan := vars(self._borrower).get("step")
        ):  # Trials in another process may have found more.
            self.outside.names |= getattr(loan, "chance", self.outside).names
        found = [study(own, on_screen, self._steps_use) for study, own in parts.items()]
        self._shared |= {key: value for one in found for key, value in one.shared.items()}
        self._part_copiers = [one.copier for one in found if one.copier]
        self.approximate = any(one.approximate for one in found)
        self._views: list[Any] = [
            view for family in families.values() if len(family) > 1 for view in family if is_view(view)
        ]
        replaced = own | {id(generator) for generator in self._generators}
        self._closures = [f for f in functions if any(id(cell) in replaced for cell in cells_of(f))]

    @property
    def has_only_new_generators(self) -> bool:
        """Whether each is numpy's `Generator`, so that a clone has the one that it is given and no other."""
        return all(isinstance(one, np.random.Generator) for one in self._generators)

    def read_code_again(self) -> None:
        """A module's generator may have been replaced since an env of this kind was last read."""
        outside_chance_of(self.env, self._code, again=True)

    def take_outside_chance(self, generator: np.random.Generator) -> None:
        """Have the env itself, which must be of our own making, draw that from `generator` too."""
        if self.outside:
            lend(self._borrower, self.outside, generator)
            del self._borrower.reset  # Whoever resets it seeds that chance.

    def _steps_use(self, names: set[str]) -> bool:
        return Reach([self.env], STEPPING).uses(names)

    def fork(self, generator: np.random.Generator) -> Fork:
        """A clone whose numpy generators all draw from `generator`."""
        fork, memo = self._copy(generator)
        if self.outside:
            lend(memo[id(self._borrower)], self.outside, generator)
        for redeal in self.redeals:
            _deal(redeal.function, memo[id(redeal.layer)], generator, self.outside)
        return fork

    @functools.cached_property
    def quick_fork(self) -> Callable[[np.random.Generator], Fork]:
        """`fork`, for a caller who wants many."""
        if not self.has_only_new_generators:
            return self.fork
        copy_quickly = self.copier()
        return lambda generator: Fork(copy_quickly(generator))

    def copy_with(self, replace: Callable[[Any], Any]) -> Any:
        """A copy with `replace(old)` for each generator, and for each None that waits to become one."""
        return self._copy(np.random.default_rng(0), replace)[0].env

    def copier(self) -> Copier:
        """A function that gives `fork(generator).env`. What must be copied is worked out once."""
        special = (
            self.restorer
            or self._views
            or self._caching
            or self._exact
            or self._dropped
            or self._part_copiers
        )
        quick: Copier | None = None
        if not special and len(self._copied) == (0 if self._inner else 1):
            if self._inner:
                quick = self._hook_alone if vars(self._inner[-1]).get("render_mode") != "human" else None
            elif self._copied[0][1].keys() == without_loans(vars(self.env)).keys():
                shared = {key for key, value in self._shared.items() if value is not None}
                quick = plain_copier(*self._copied[0], shared)
        quick = quick and self._lending(quick)
        self._is_plain = quick is not None and not self.redeals
        if quick is None or any(redeal.layer is not self.env for redeal in self.redeals):
            return lambda generator: self.fork(generator).env
        redeals = [redeal.function for redeal in self.redeals]

        def copy_and_redeal(generator: np.random.Generator) -> Any:
            twin = quick(generator)
            for redeal in redeals:
                _deal(redeal, twin, generator, self.outside)
            return twin

        return copy_and_redeal if redeals else quick

    def _lending(self, quick: Copier) -> Copier:
        def copy_and_lend(generator: np.random.Generator) -> Any:
            lend(twin := quick(generator), self.outside, generator)
            return twin

        return copy_and_lend if self.outside else quick

    def later_copier(self, env: Any) -> Copier:
        """`copier` for this env or a like one, at another step. A plain one needs no second study."""
        return self.plain_copier_of(env) or Cloner(env).copier()

    def plain_copier_of(self, env: Any) -> Copier | None:
        """`later_copier`, if `copier` has found this env plain and that one is so too."""
        if self._is_plain and self._inner:
            return self._lending(env.clone_with_rng)
        if self._is_plain and (state := without_loans(vars(env))).keys() == self._copied[0][1].keys():
            state = state | self._blanks
            if quick := plain_copier(env, state, {id(state[name]) for name in self._constant_names}):
                return self._lending(quick)
        return None

    @functools.cached_property
    def _blanks(self) -> dict[str, Any]:
        return adapters.blank_attributes(self.env)

    @functools.cached_property
    def _constant_names(self) -> list[str]:
        return [name for name, value in self._copied[0][1].items() if self._shared.get(id(value)) is not None]

    def _copy(
        self, generator: np.random.Generator, replace: Callable[[Any], Any] | None = None
    ) -> tuple[Fork, dict[int, Any]]:
        """It also gives each original object's copy, by its id."""
        memo, fork = dict(self._shared), Fork(None)
        if self._inner:
            memo.update(zip(map(id, self._inner), self._call_hook(generator), strict=False))
        for layer, _ in self._copied:
            memo[id(layer)] = object.__new__(type(layer))
        for layer in reversed(self._dropped):
            memo[id(layer)] = memo[id(layer.env)]
        for value in self._forwarding:
            memo[id(value)] = (dict if isinstance(value, dict) else object).__new__(type(value))
        self._replace_chance(memo, generator, fork, replace)
        for view in self._views:  # A deep copy would cut them loose from the array that they look into.
            offset = view.ctypes.data - view.base.ctypes.data
            memo[id(view)] = np.ndarray(
                view.shape, view.dtype, copy.deepcopy(view.base, memo), offset, view.strides
            )
        for copier in self._part_copiers:
            copier.build(memo)
        for value in self._forwarding:
            fill_forwarding(memo[id(value)], value, memo)
        for (layer, state), changing in zip(self._copied, self._changing, strict=True):
            self._fill(memo[id(layer)], layer, state, changing, memo)
        for copier in self._part_copiers:
            copier.finish(memo)
        fork.env = memo[id(self.env)]
        for original in self._caching:
            if (twin := memo.get(id(original), original)) is not original:
                vars(twin).update({name: _OwnCache(twin, name) for name in _cached_methods(twin)})
        if not self._inner:
            base = layers(fork.env)[-1]
            # It is None until first used.
            if not replace and isinstance(getattr(base, "_np_random", 0), np.random.Generator | None):
                base._np_random, base._np_random_seed = generator, -1
            if self.restorer:
                self.restorer.restore(base, generator)
            if self._exact and isinstance(base, MatchHost):
                base.match.replace_future(draw_seed(generator), redeals=False)
        if self._check_copies and not replace:
            self._reseed_strays(fork, generator, memo)
        return fork, memo

    def _hook_alone(self, generator: np.random.Generator) -> Any:
        original = self._inner[0]
        twin = original.clone_with_rng(generator)
        if twin is original or not hasattr(twin, "step"):
            raise CloneError(f"{type(original).__name__}.clone_with_rng must return a new env, not {twin!r}")
        return twin

    def _call_hook(self, generator: np.random.Generator) -> list[Any]:
        stack = layers(self._hook_alone(generator))
        if vars(stack[-1]).get("render_mode") == "human":
            stack[-1].render_mode = None
        return stack

    def _replace_chance(
        self,
        memo: dict[int, Any],
        generator: np.random.Generator,
        fork: Fork,
        replace: Callable[[Any], Any] | None,
    ) -> None:
        for old in self._generators:
            new = memo[id(old)] = replace(old) if replace else replacement(old, generator)
            if seed := new.seed if isinstance(new, random.Random) else getattr(new, "manual_seed", None):
                fork.seeders.append(seed)
        for method in self._methods:
            memo[id(method)] = getattr(memo[id(method.__self__)], method.__name__)
        for space in self._spaces:  # An env may draw its chance with `space.sample()`.
            twin = memo[id(space)] = object.__new__(type(space))
            vars(twin).update(vars(space), _np_random=replace(space._np_random) if replace else generator)
        for function in self._closures:
            cells = tuple(CellType(memo.get(id(cell), cell)) for cell in cells_of(function))
            rebuilt = FunctionType(
                function.__code__, function.__globals__, None, function.__defaults__, cells
            )
            rebuilt.__kwdefaults__ = function.__kwdefaults__
            memo[id(function)] = rebuilt

    def _fill(
        self, twin: Any, layer: Any, state: dict[str, Any], changing: list[str], memo: dict[int, Any]
    ) -> None:
        copied = dict(state)
        for name in changing:
            try:
                copied[name] = deep_copy(state[name], memo)
            except Exception as error:
                copied[name] = self._as_its_env_would_copy(layer, name, error)
        if copied.keys() == getattr(layer, "__dict__", {}).keys():
            vars(twin).update(copied)
        else:  # Some are in slots.
            for name, value in copied.items():
                object.__setattr__(twin, name, value)

    def _as_its_env_would_copy(self, layer: Any, name: str, error: Exception) -> Any:
        """An env's own `__getstate__` may know to leave a handle out."""
        if not isinstance(layer, EzPickle) and type(layer).__getstate__ is not object.__getstate__:
            state = layer.__getstate__()
            if isinstance(state, dict) and state.get(name) is None:
                return None
        raise CloneError(
            f"cannot copy {type(layer).__name__}.{name}{line_that_sets(type(layer), name)}: {error}; "
            "vr_envs.SampleHiddenState(env) and vr_envs.Replayable(env) need no copy"
        ) from error

    def _reseed_strays(self, fork: Fork, generator: np.random.Generator, memo: dict[int, Any]) -> None:
        accounted = {id(memo[id(old)]) for old in self._generators} | set(map(id, self._generators))
        for stray in reachable([fork.env], accounted | set(self._shared) | {id(generator)}):
            if isinstance(stray, np.random.Generator):
                bits = stray.bit_generator
                bits.state = type(bits)(draw_seed(generator)).state
            elif isinstance(stray, np.random.RandomState | random.Random):
                stray.seed(draw_seed(generator) % 2**32)


def fork_with_hidden_state(env: Any, generator: np.random.Generator) -> Fork:
    """A clone in which nothing is dealt again, unless only the env's own `clone_with_rng` can copy it."""
    try:
        return Cloner(env, use_hook=False).fork(generator)
    except CloneError:
        return Cloner(env).fork(generator)


def clone(env: Any, rng: int | np.random.Generator) -> Any:
    """An independent copy of any Gymnasium or PettingZoo env, with its future chance from `rng`.

    Wrappers keep their state. Those that only draw or film are left out, a window is not opened, and a
    `Monitor` writes no file. Hidden state is dealt again only by an env's own `clone_with_rng` or `redeal`,
    or a registered one.
    """
    if isinstance(env, ParallelEnv):
        return Cloner(rounds.around(env)).fork(as_generator(rng)).env.env
    twin = (cloner := Cloner(env)).fork(as_generator(rng)).env
    return twin if cloner.env is env else twin.env
