"""The verdict on peeking under `SampleHiddenState`: is there a secret that its samples do not shake?"""

import contextlib
import itertools
import weakref
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from vr_envs.cloning.belief import series
from vr_envs.cloning.belief.replays import OUTSIDE, SEED
from vr_envs.cloning.belief.sampler import Belief
from vr_envs.cloning.belief.tape import Site
from vr_envs.cloning.belief.wrapper import belief_of, has_history, series_of
from vr_envs.cloning.copying.cloner import Cloner, clone
from vr_envs.cloning.copying.contents import state_key
from vr_envs.cloning.copying.lending import FRESH, OutsideChance
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.peeking import NO, POSSIBLE, YES, Verdict
from vr_envs.cloning.inspection.showing import numbers_in
from vr_envs.cloning.inspection.traces import Tracer, random_steps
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
_SAMPLED = Verdict(NO, "its hidden state is sampled from what the mover has seen")
_EDITED = "it holds something that does not follow from its draws and actions"
_CARRIED = "an episode depends on those before it, and what it takes over from them is not sampled"
_usual = weakref.WeakKeyDictionary[Any, Verdict]()


def _begun(env: Any, seed: int) -> Stepper:
    view = EnvView(twin := layers(clone(env, seed))[0])
    started = reset_env(twin, seed=seed) if view.gym else twin.reset(seed=seed) or ()
    return stepper_for(twin, Conventions(view), *(started if view.gym else ()))


def recorded_series(env: Any) -> list[str]:
    """The attributes that look like recorded data, and that `series=` does not name."""
    found: list[str] = []
    with contextlib.suppress(Exception):  # Planning needs no reset to work.
        found = series.suspects(*(vars(layers(_begun(env, seed).env)[-1]) for seed in range(2)))
    named = series_of(wrapper).indexes if (wrapper := sampling_layer(layers(env))) else ()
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


def _confounded(belief: Belief) -> list[Site]:
    """The sites that keep their true values, though what was seen cannot have fixed them all.

    Each site that is fixed by observation needs a number of its own there.
    """
    sites = [
        (place, at) for place, own in belief.tied.items() for at in own if not belief.has_moved((place, at))
    ]
    with belief.replayer.interceptor.sparing():
        for site in sorted(site for site in sites if site not in belief.effects)[:_MOST_SITES]:
            belief.effects[site] = _effects(belief, site)
    stuck = {site: belief.effects[site] for site in sites if belief.effects.get(site)}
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
    return [site for site, own in stuck.items() if any(own & other for other in shared)]


def doubt_about(wrapper: Any) -> str:
    """Why the samples of this very position may hold the truth."""
    if (belief := belief_of(wrapper)) is None:
        return ""
    if belief.replayer.edited:
        return _EDITED
    sites = belief.unforgotten or (_confounded(belief) if belief.from_truth else [])
    lines = dict.fromkeys(f"{file}, line {line}" if line else file for (_, (file, line, _)), _ in sites)
    return f"its samples keep what was really drawn in {' and '.join(list(lines)[:3])}" if lines else ""


def _carries_over(wrapper: Any) -> bool:
    """Whether an episode goes otherwise after another, as with a shoe of cards that lasts for several."""
    chance = OutsideChance({*Cloner(wrapper).outside.names, FRESH})

    def play(env: Any, seed: int) -> tuple[Any, list[Any]]:
        stepper = chance.call(np.random.default_rng(seed), _begun, env, seed)
        return stepper.env, chance.call(np.random.default_rng(seed), Tracer().trace, stepper, seed)

    for seed in range(_EPISODES):
        one, other = (play(env, seed)[1] for env in (wrapper.env, play(wrapper.env, seed + _EPISODES)[0]))
        if one[: len(other)] != other[: len(one)]:
            return True
    return False


def _next_step_reads_the_future(env: Any, recorded: series.Series) -> bool:
    """If not, the env has its own copy of the data, or the index is of a row that has not been seen."""
    for seed in range(_EPISODES):
        stepper, seen = _begun(env, seed), set()
        for future in recorded.futures(layers(stepper.env)[-1], _TRIES, np.random.default_rng(seed)):
            future(layers(twin := clone(stepper.env, seed))[-1])
            moved = stepper_for(twin, stepper.conventions, *[stepper.observation, stepper.info])
            seen.add(Tracer().trace(moved, seed, 1)[0])
        if len(seen) > 1:
            return True
    return False


def _examine(view: EnvView) -> Verdict:
    wrapper, doubt, can_copy = sampling_layer(view.layers), "", True
    shaken = bool((recorded := series_of(wrapper)).indexes)
    for episode in range(_EPISODES):
        stepper = _begun(view.env, episode)
        steps = itertools.chain([0.0], random_steps(stepper, episode))
        for step, _ in zip(range(_LOOKS[-1] + 1), steps, strict=False):
            if stepper.mover != GAME_OVER and (step in _LOOKS or step == episode == 0):
                belief: Any = belief_of(own := sampling_layer(layers(stepper.env)))
                shaken = shaken or len({state_key(one.env, chance=False) for one in belief.samples[::4]}) > 1
                doubt, can_copy = doubt or doubt_about(own), belief.replayer.can_copy
    if not can_copy:
        return Verdict(POSSIBLE, doubt) if doubt else _SAMPLED
    if _carries_over(wrapper):
        doubt = _CARRIED
    if doubt in (_EDITED, _CARRIED) or not shaken:
        inner = verdicts.verdict_on(EnvView(wrapper.env))
        if inner.word == YES or not doubt:
            return Verdict(inner.word, doubt or inner.reason)
    if not doubt and recorded.indexes and not _next_step_reads_the_future(wrapper.env, recorded):
        doubt = "its next step reads no row after the index in series=, which must be the last one seen"
    if not doubt and (names := recorded_series(view.env)):
        doubt = f"its {names[0]!r} looks like recorded data, which series= does not name"
    return Verdict(POSSIBLE, doubt) if doubt else _SAMPLED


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
    if (known := _usual.get(wrapper)) is None:  # To find an env's kind takes a clone and a reset.
        indexes = tuple(getattr(one, "__code__", one) for one in series_of(wrapper).indexes.values())
        known = _usual[wrapper] = verdicts.remembered(view, _examine, indexes)
    usual, doubt = known, doubt_about(wrapper)
    return Verdict(POSSIBLE, doubt) if doubt and usual.word == NO else usual
