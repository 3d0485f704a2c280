"""The searcher for an env: its simulator, the settings resolved against that, and any workers."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

from vr_agents.runs.workers import count_cores
from vr_agents.search.auto.situation import LOOKAHEAD, Resolution
from vr_agents.search.parallel.driver import Driver
from vr_agents.search.parallel.processes import Processes
from vr_agents.search.parallel.threads import Threads
from vr_agents.search.part_wise import PartWiseSearcher
from vr_agents.search.resolve import resolve
from vr_agents.search.searcher import Searcher, config_of
from vr_agents.search.settings import Settings
from vr_agents.simulators.backend import Backend
from vr_agents.simulators.choosing import choose_backend
from vr_envs.cloning.stepping.view import EnvView

_PILOT_SHARE = 1 / 16  # Of `seconds`, spent once on measuring how many simulations they buy.
_WITHOUT_WEIGHT = (
    "model= is not used, because its lead over the rollout policy is small beside its error, or it has none. "
    "Let it learn for longer; or use UCT.plain, which searches on any model."
)


def take_searcher(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Searcher]:
    """A searcher pointed at `env`, and its key. It leaves `cache`, so that two threads never share a tree."""
    for last in list(cache.values()):  # Its settings may differ from the agent's, as below.
        key, _, where = choose_backend(last.settings.needs, env, observation, info)
        if (searcher := cache.pop(key, None)) is not None:
            searcher.attach(*where)
            return key, searcher
    unused: tuple[str, ...] = ()
    if not settings.model_weight:
        settings, unused = settings.changed(model=None), (_WITHOUT_WEIGHT,)
    key, make, where = choose_backend(settings.needs, env, observation, info)
    simulator, cores = make(), count_cores() if settings.workers == -1 else 1
    resolution = resolve(settings, simulator.spec, cores)
    if settings.seconds and (simulator.spec.parts or resolution.model_use == LOOKAHEAD):
        if afforded := _afforded(settings, resolution, make, where):
            settings = settings.changed(_afforded=afforded)
            key, make, where = choose_backend(settings.needs, env, observation, info)
            resolution = resolve(settings, (simulator := make()).spec, cores)
        else:
            key = (key, "unmeasured")  # So the next decision tries again.
    for sentence in (*unused, *resolution.unused):
        warnings.warn(sentence, stacklevel=4)
    searcher = new_searcher(settings, resolution, simulator)
    if resolution.threads > 1:
        others = [new_searcher(settings, resolution, make()) for _ in range(resolution.threads - 1)]
        searcher.driver = Driver(searcher, Threads(searcher, others))
    elif resolution.processes > 1:
        searcher.driver = Driver(searcher, Processes(searcher, new_searcher))
    searcher.attach(*where)
    return key, searcher


def _afforded(
    settings: Settings, resolution: Resolution, make: Callable[[], Backend], where: tuple[EnvView, Any, Any]
) -> int:
    """How many simulations the time buys. That sets how deep a model reads, and how parts are searched.

    It is 0 where only one action is legal.
    A larger budget makes each simulation deeper and so slower, which a second pilot allows for.
    """
    seconds, count = (settings.seconds or 0) * _PILOT_SHARE, settings.expected_simulations
    counts: list[int] = []
    for _ in range(1 + (resolution.model_use == LOOKAHEAD)):
        alone = settings.changed(seconds=seconds, threads=1, workers=1, stop_early=False, _afforded=count)
        pilot = new_searcher(alone, resolve(alone, (simulator := make()).spec), simulator)
        pilot.attach(*where, judged=False)
        pilot.load_code()
        began, found = time.perf_counter(), pilot.evidence(pilot.decide(0))
        if len(found.visits) == 1:
            return 0
        rate = found.visits.sum() / max(time.perf_counter() - began, seconds)
        counts.append(
            count := math.ceil(rate * seconds / _PILOT_SHARE * resolution.threads * resolution.processes)
        )
    return max(math.isqrt(counts[0] * counts[-1]), 1)


def take_backend(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Backend]:
    """`take_searcher` for those who only sample returns, and grow no tree."""
    key, make, where = choose_backend(settings.needs, env, observation, info)
    if (simulator := cache.pop(key, None)) is None:
        simulator = make()
        simulator.configure(config_of(settings, resolve(settings, simulator.spec)))
    simulator.attach(*where)
    return key, simulator


def new_searcher(settings: Settings, resolution: Resolution, simulator: Backend) -> Searcher:
    return (PartWiseSearcher if simulator.spec.parts else Searcher)(settings, resolution, simulator)
