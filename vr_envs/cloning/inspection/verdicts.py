"""The verdict on peeking for each kind of env, found once; and what an agent does with it."""

import contextlib
import contextvars
import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium.utils import EzPickle

from vr_envs.cloning import redealing
from vr_envs.cloning.adapters import adapter_for
from vr_envs.cloning.copying.cloner import Cloner, clone
from vr_envs.cloning.copying.contents import arguments_of, is_simple, key_of, plain_bytes, state_key
from vr_envs.cloning.copying.outside import sparing_globals
from vr_envs.cloning.errors import PeekingWarning
from vr_envs.cloning.inspection.peeking import NO, POSSIBLE, YES, LeakTest, Verdict
from vr_envs.cloning.stepping import gymnasium_wrappers, rounds
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import is_passive, sampling_layer
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError
from vr_envs.support.process import held_warnings

ON_PEEKING = ("warn", "raise", "allow")
NEVER_CLONES = Verdict(NO)
UNPLAYED = "the check could not play it"

_MOST_KINDS, _HOOK_CALLS = 1024, 8

_verdicts: dict[Any, Verdict] = {}
_listener = contextvars.ContextVar[list[tuple[Verdict, str]] | None]("listener", default=None)


def _plays_as_its_core(view: EnvView) -> bool:
    plain = (is_passive(layer) or gymnasium_wrappers.steps_left(layer) < np.inf for layer in view.layers[:-1])
    return view.shows_raw_observations and all(plain)


def _known(view: EnvView, cloner: Cloner | None) -> Verdict | None:
    inner = view.inner
    if view.engine and (secret := view.engine.secret()) is not None:
        if secret:
            return Verdict(YES, f"they know {secret}")
        return Verdict(NO, "it hides nothing, or deals that again") if _plays_as_its_core(view) else None
    if type(inner).__module__.startswith("vr_envs.functions.") and _plays_as_its_core(view):
        return Verdict(NO, "it hides nothing")
    if cloner is None or cloner.hooked or any(not redeal.shipped for redeal in cloner.redeals):
        return None
    if not view.gym and rounds.is_simultaneous(inner) and not rounds.can_rewind.get(type(inner), True):
        return Verdict(YES, "they keep the moves that others have made at the same time")
    if secret := (adapter := adapter_for(inner)).secret(inner):
        return Verdict(YES, secret)
    if adapter.possible_secret:
        return Verdict(POSSIBLE, adapter.possible_secret)
    if adapter.hides_nothing(inner) and _plays_as_its_core(view):
        return Verdict(NO, "it hides nothing, or deals that again")
    return None


def _kind(view: EnvView, cloner: Cloner) -> Any:
    """The env's kind includes its arguments.

    Where they are not on record, its state after a reset stands for them.
    """
    arguments = [arguments_of(layer) for layer in redealing.holders(view.layers)]
    settings: Any = key_of([one for one in arguments if is_simple(one)])
    if view.game_inside:
        arguments.pop()  # `kind` has the game's own.
    if any(one is None or not is_simple(one) for one in arguments):
        fresh = clone(view.env, 0)
        fresh.reset(seed=0)
        functions = [getattr(value, "__code__", None) for one in arguments for value in (one or {}).values()]
        settings = settings, state_key(fresh), *functions
    return view.kind, settings, tuple(redeal.function for redeal in cloner.redeals)


def verdict_on(view: EnvView, conventions: Conventions | None = None) -> Verdict:
    """The env is not changed."""
    if wrapper := sampling_layer(view.layers):
        return adapter_for(wrapper).check(view)
    if verdict := _known(view, None):
        return verdict
    for part in (part for layer in view.layers for part in vars(layer).values()):
        if secret := adapter_for(part).secret_of_part(part):
            return Verdict(YES, secret)
    cloner = Cloner(view.env)
    if verdict := _known(view, cloner):
        return verdict
    own = copy.deepcopy(conventions)
    return remembered(view, lambda view: LeakTest(view.env, own or Conventions(view)).verdict())


def remembered(view: EnvView, check: Callable[[EnvView], Verdict], settings: Any = None) -> Verdict:
    """Each kind of env is checked once, for each of the check's `settings`."""
    try:
        with sparing_globals(view.env), held_warnings():
            if (verdict := _verdicts.get(kind := (_kind(view, Cloner(view.env)), settings))) is None:
                if len(_verdicts) > _MOST_KINDS:
                    _verdicts.clear()
                verdict = _verdicts[kind] = check(view)
            return verdict
    except Exception as error:  # Planning needs no reset to work, nor random play to.
        return Verdict(POSSIBLE, f"{UNPLAYED} ({type(error).__name__}: {error!s:.80})")


def lost_by_hook(view: EnvView) -> str:
    """A warning if a `clone_with_rng` seems to use `copy.copy`, which makes an `EzPickle` env afresh."""
    env, kind = view.inner, type(view.inner)
    rebuilt = isinstance(env, EzPickle) and kind.__getstate__ is EzPickle.__getstate__
    if not (rebuilt and hasattr(kind, "clone_with_rng") and not hasattr(kind, "__copy__")):
        return ""
    if not {"copy", "deepcopy"} & set(
        getattr(getattr(kind.clone_with_rng, "__code__", None), "co_names", ())
    ):
        return ""
    fresh = copy.copy(env)
    lost = [
        name
        for name, value in vars(env).items()
        if is_simple(value) and not name.startswith("_") and name != "render_mode"
    ]
    twins = [fresh, *(env.clone_with_rng(np.random.default_rng(seed)) for seed in range(_HOOK_CALLS))]
    for name in lost:
        values = {plain_bytes(getattr(twin, name, None)) for twin in twins}
        if len(values) == 1 and plain_bytes(vars(env)[name]) not in values:
            return (
                f"Clones of {view.name} lose its {name!r}, so plans are wrong: copy.copy makes an "
                "EzPickle env afresh. Remove clone_with_rng, and deal hidden things in redeal(self, rng)."
            )
    return ""


def describe(verdict: Verdict, name: str) -> str:
    """It gives one line, or none for "no"."""
    if verdict.word == YES:
        finding = f"Planners peek at hidden state in {name}, so their scores are too high: {verdict.reason}"
        return f"{finding}. {redealing.REMEDY}."
    if verdict.word == POSSIBLE:
        return f"Planners may be peeking at hidden state in {name}: {verdict.reason}."
    return ""


def respond(verdict: Verdict, name: str, on_peeking: str, first: bool) -> None:
    """Call this before each decision. `first` is whether it is this agent's first with this verdict."""
    if verdict.word == YES and on_peeking == "raise":
        raise InputError(f'{describe(verdict, name)} (This is an error because on_peeking="raise".)')
    if (heard := _listener.get()) is not None:
        if (verdict, on_peeking) not in heard:
            heard.append((verdict, on_peeking))
    elif verdict.word == YES and on_peeking == "warn" and first:
        warnings.warn(describe(verdict, name), PeekingWarning, stacklevel=5)


@contextlib.contextmanager
def listening(enabled: bool = True) -> Iterator[list[tuple[Verdict, str]]]:
    """Collects the verdict and `on_peeking` of each planner meanwhile, in place of its warning."""
    heard: list[tuple[Verdict, str]] = []
    token = _listener.set(heard if enabled else None)
    try:
        yield heard
    finally:
        _listener.reset(token)
