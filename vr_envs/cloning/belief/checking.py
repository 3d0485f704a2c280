"""The verdict on peeking under `SampleHiddenState`: is there a secret that its samples do not shake?"""

import contextlib
import itertools
from typing import Any

from scipy.sparse import csgraph, csr_matrix

from vr_envs.cloning.belief import series
from vr_envs.cloning.belief.replays import OUTSIDE, SEED
from vr_envs.cloning.belief.sampler import Belief
from vr_envs.cloning.belief.tape import Site
from vr_envs.cloning.belief.wrapper import belief_of, has_history, series_of
from vr_envs.cloning.copying.cloner import clone
from vr_envs.cloning.copying.contents import state_key
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.peeking import NO, POSSIBLE, Verdict
from vr_envs.cloning.inspection.showing import numbers_in
from vr_envs.cloning.inspection.traces import random_steps
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.gymnasium_wrappers import changes_observations
from vr_envs.cloning.stepping.layers import layers, sampling_layer
from vr_envs.cloning.stepping.pettingzoo_wrappers import has_own_observe
from vr_envs.cloning.stepping.protocol import reset_env
from vr_envs.cloning.stepping.steppers import Stepper, stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER

_EPISODES, _LOOKS = 3, (1, 4)  # The samples are examined after so many steps of so many episodes.
_TRIES, _MOST_SITES = 8, 64


def _begun(env: Any, seed: int) -> Stepper:
    view = EnvView(twin := layers(clone(env, seed))[0])
    started = reset_env(twin, seed=seed) if view.gym else twin.reset(seed=seed) or ()
    return stepper_for(twin, Conventions(view), *(started if view.gym else ()))


def recorded_series(env: Any) -> list[str]:
    """The attributes that look like recorded data, and that `series=` does not name."""
    found: list[str] = []
    with contextlib.suppress(Exception):  # Planning needs no reset to work.
        found = series.suspects(*(vars(layers(_begun(env, seed).env)[-1]) for seed in range(2)))
    named = series_of(wrapper) if (wrapper := sampling_layer(layers(env))) else ()
    return [name for name in found if name not in named]


def _effects(belief: Belief, site: Site) -> set[tuple[int, int]] | None:
    """Which numbers of which step first show a change in this site. It is None if the site can move."""
    effects, replayer = set[tuple[int, int]](), belief.replayer
    for _ in range(_TRIES):
        if moves := belief.moves_alone(belief.samples[-1], site):
            return None
        step, view = replayer.failure
        if moves is not None:
            pairs = itertools.zip_longest(numbers_in(view), numbers_in(replayer.views.get(step)))
            effects |= {(step, at) for at, (one, other) in enumerate(pairs) if one != other} or {(step, -1)}
    return effects or None


def _confounded(belief: Belief) -> list[str]:
    """The lines of the draws that keep their true values, though what was seen cannot have fixed them all.

    Each site that is fixed by observation needs a number of its own there.
    """
    sites = sorted((place, at) for place, own in belief.tied.items() for at in own)[:_MOST_SITES]
    with belief.replayer.interceptor.sparing():
        stuck = {site: effects for site in sites if (effects := _effects(belief, site))}
    if not stuck:
        return []
    columns = sorted(set().union(*stuck.values()))
    links = csr_matrix([[column in own for column in columns] for own in stuck.values()])
    matched = csgraph.maximum_bipartite_matching(links, "column")
    shared = [
        own
        for (site, own), at in zip(stuck.items(), matched, strict=True)
        if at < 0 or site[0][1] in (SEED, OUTSIDE)
    ]
    addresses = [site[0][1] for site, own in stuck.items() if any(own & other for other in shared)]
    return list(dict.fromkeys(f"{file}, line {line}" if line else file for file, line, _ in addresses))


def _examine(view: EnvView) -> Verdict:
    shaken, doubt = bool(series_of(sampling_layer(view.layers))), ""
    for episode in range(_EPISODES):
        stepper = _begun(view.env, episode)
        steps = itertools.chain([0.0], random_steps(stepper, episode))
        for step, _ in zip(range(_LOOKS[-1] + 1), steps, strict=False):
            if stepper.mover == GAME_OVER or not (step in _LOOKS or step == episode == 0):
                continue
            belief = belief_of(sampling_layer(layers(stepper.env)))
            shaken = shaken or len({state_key(one.env, chance=False) for one in belief.samples[::4]}) > 1
            if belief.replayer.edited:
                doubt = "it holds something that does not follow from its draws and actions"
            elif belief.from_truth and (lines := _confounded(belief)):
                doubt = f"its samples keep what was really drawn in {' and '.join(lines[:3])}"
    inner = verdicts.verdict_on(EnvView(sampling_layer(view.layers).env)) if doubt or not shaken else None
    if inner and not shaken and (inner.word != POSSIBLE or not doubt):
        return inner
    if not doubt and (names := recorded_series(view.env)):
        doubt = f"its {names[0]!r} looks like recorded data, which series= does not name"
    return (
        Verdict(POSSIBLE, doubt)
        if doubt
        else Verdict(NO, "its hidden state is sampled from what the mover has seen")
    )


def check(view: EnvView) -> Verdict:
    outer = view.layers[: view.layers.index(wrapper := sampling_layer(view.layers))]
    if not has_history(wrapper):
        return Verdict(
            POSSIBLE, "this is a clone that has been stepped, and its own clones keep its hidden state"
        )
    if any(map(changes_observations if view.gym else has_own_observe, outer)):
        return Verdict(
            POSSIBLE, "a wrapper around SampleHiddenState changes what is seen: put that one inside"
        )
    return verdicts.remembered(view, _examine)
