"""Whether a planner does better without its model. Under chance, search cannot repair a poor one."""

import copy
import statistics
from collections.abc import Callable
from typing import Any

from vr_agents.model.learned import Model, core_of
from vr_agents.search.settings import Settings
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import is_real
from vr_envs.support.seeds import derive_seed

MOST_SIMULATIONS = 128  # The planner in a trial has at most so many.
_STEPS_TO_BE_TRUSTED = 10_000_000  # A model that has learned for so long needs no trial.
LEAST_MATURITY = 0.1  # Below this, a model gives less than the techniques whose place it takes.
_FEWEST_EPISODES, _MOST_EPISODES, _LONGEST = 6, 48, 400
_MOST_WORK = 2e7  # Simulated steps, which take about a second.
_MOST_KEPT = 64

_leads: dict[Any, bool] = {}

Play = Callable[[Any, int], Any]
"""An action for an env, given a seed."""


def reason_to_leave_out(model: Model, view: EnvView, rival: Settings, planner: Play) -> str:
    """It is empty if there is none. `planner` is the search without the model, whose settings are `rival`."""
    if is_real(core_of(model).actions.space):
        return ""
    if (maturity := core_of(model).metadata.maturity) < LEAST_MATURITY:
        return (
            "it has had too little self-play to help" if maturity else "it was not seen to beat random play"
        )
    steps, match = core_of(model).arrays["curve"][-1:, 0], view.match
    cheap = match is not None and view.gym and view.inner.rival is None and view.shows_raw_observations
    if match is None or not (cheap and len(steps) and steps[0] < _STEPS_TO_BE_TRUSTED):
        return ""
    if (key := (core_of(model).digest, match.identity, repr(rival))) not in _leads:
        if len(_leads) >= _MOST_KEPT:
            _leads.clear()
        _leads[key] = _planner_leads(copy.deepcopy(model), view.inner, rival.simulations or 1, planner)
    return "the search without it beat it in a short trial" * _leads[key]


def _episode(env: Any, seed: int, play: Play) -> tuple[float, int]:
    env.reset(seed=seed)
    total, steps, over = 0.0, 0, False
    while not over and steps < _LONGEST:
        _, reward, over, *_ = env.step(play(env, derive_seed("trial", seed, steps) % 2**62))
        total, steps = total + reward, steps + 1
    return total, steps


def _planner_leads(model: Model, real: Any, simulations: int, planner: Play) -> bool:
    """Whether it leads by more than its standard error, in paired episodes whose seeds never change."""
    env, leads, work = copy.deepcopy(real), list[float](), 0.0
    env.render_mode = None
    while len(leads) < _FEWEST_EPISODES or (len(leads) < _MOST_EPISODES and work < _MOST_WORK):
        model.reseed(seed := derive_seed("trial", len(leads)) % 2**32)
        alone, steps = _episode(env, seed, lambda env, _: model.act(env))
        if steps == _LONGEST:  # To plan so many decisions would take too long.
            return False
        searched, steps = _episode(env, seed, planner)
        leads.append(searched - alone)
        work += simulations * steps * steps / 2
    return statistics.fmean(leads) > statistics.stdev(leads) / len(leads) ** 0.5
