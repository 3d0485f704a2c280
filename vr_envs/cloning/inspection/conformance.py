"""`check_cloneable`: whether a planner can be trusted in an env."""

import itertools
from collections import defaultdict
from typing import Any

import gymnasium
import numpy as np

from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.outside import sparing_globals
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.inspection.probing import probe
from vr_envs.cloning.inspection.showing import numbers_in
from vr_envs.cloning.inspection.verdicts import respond, verdict_on
from vr_envs.cloning.redealing import REMEDY
from vr_envs.cloning.stepping import rounds
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.legacy import as_gymnasium
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.steppers import Stepper, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER

_EPISODES, _STEPS, _CLONES = 48, 4, 12
_TOLERANCE = 0.01  # One step may stray so far in a physical world that was built again.


def _start(cloner: Cloner, seed: int, conventions: Conventions | None = None) -> Stepper:
    env = cloner.fork(np.random.default_rng(seed)).env
    started = reset_env(env, seed=seed) if isinstance(env, gymnasium.Env) else env.reset(seed=seed)
    return stepper_for(
        env, conventions or Conventions(EnvView(env)), *(started if isinstance(env, gymnasium.Env) else ())
    )


def _outcome(stepper: Stepper, action: int) -> tuple[Any, ...]:
    mover = stepper.mover
    stepper.step(action)
    # Another player's observation may rightly differ, with cards that the mover could not see.
    return *stepper.rewards, stepper.mover, stepper.key() if stepper.mover == mover else None


def _is_close(twin: Stepper, real: Stepper) -> bool:
    own, theirs = (np.array(list(numbers_in(one.observation))) for one in (twin, real))
    return own.shape == theirs.shape and np.allclose(own, theirs, _TOLERANCE, _TOLERANCE)


def compare_with_clones(cloner: Cloner, conventions: Conventions) -> tuple[bool, bool]:
    """Over the first steps of new episodes: whether clones stray from them, and whether they foresee them."""
    foreseen: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
    unforeseen: set[tuple[Any, ...]] = set()
    fresh_seeds = itertools.count(_EPISODES)
    misses = comparisons = 0
    for episode in range(_EPISODES):
        real = _start(cloner, episode, conventions)
        histories: list[tuple[Any, ...]] = [() for _ in conventions.agents]
        for step in range(_STEPS):
            legal = real.legal()
            action = int(legal[(episode >> step) % 2 * (len(legal) - 1)])
            history = histories[real.mover] = (*histories[real.mover], real.key(), action)
            here = Cloner(real.env)
            clones = [here.fork(np.random.default_rng(next(fresh_seeds))).env for _ in range(_CLONES)]
            twins = [stepper_for(clone, conventions) for clone in clones]
            predicted = {_outcome(twin, action) for twin in twins}
            outcome = _outcome(real, action)
            if predicted == {outcome}:
                foreseen[history].append(outcome)
            else:
                unforeseen.add(history)
            if len(predicted) == 1:
                close = outcome in predicted or (here.approximate and _is_close(twins[0], real))
                comparisons, misses = comparisons + 1, misses + (not close)
            if real.mover == GAME_OVER:
                break
    strays = misses > max(8, comparisons / 4)
    return strays, any(len(set(seen)) > 1 and history not in unforeseen for history, seen in foreseen.items())


def check_cloneable(env: Any) -> str:
    """Raise an error that names the cause unless `vr_envs.clone` gives fair, independent clones of `env`.

    It checks that the env can be copied, that a clone continues from the same point, that equal `rng`
    gives an equal future, that playing a clone changes neither the original nor a global generator,
    and that clones do not know the next outcome better than the player does. It plays on copies,
    so `env` is not changed.

    Returns the planners' verdict on peeking: "no", "possible" or "yes". A leak that only that wider check
    finds is a `PeekingWarning`, and not an error.
    """
    env = as_gymnasium(rounds.as_aec(env))
    with sparing_globals(env):  # A reset may draw from them.
        return _check(env, type(layers(env)[-1]).__name__)


def _check(env: Any, name: str) -> str:
    try:
        first = _start(cloner := Cloner(env), 0)
    except (AttributeError, TypeError):  # A hook or a redeal may need an episode to have begun.
        first = _start(cloner := Cloner(env, use_hook=False), 0)
    conventions = probe(EnvView(first.env), first.observation, first.info).conventions
    strays, foresees = compare_with_clones(cloner, conventions)
    if strays:
        raise CloneError(f"clones of {name} do not continue from the point where the original is")
    if foresees:
        raise CloneError(
            f"clones of {name} foresee outcomes that its player cannot: they keep hidden state, chance drawn "
            "in advance, or the original's generator",
            REMEDY,
        )
    verdict = verdict_on(EnvView(first.env), conventions)
    respond(verdict, name, "warn", first=True)
    return verdict.word
