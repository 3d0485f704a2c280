"""The searcher for an env: its simulator, the settings resolved against that, and any workers."""

import warnings
from typing import Any

from vr_agents.search.on_model import trial
from vr_agents.search.parallel.driver import Driver
from vr_agents.search.parallel.processes import Processes
from vr_agents.search.parallel.threads import Threads, count_cores
from vr_agents.search.part_wise import PartWiseSearcher
from vr_agents.search.resolve import Resolution, resolve
from vr_agents.search.searcher import Searcher, config_of
from vr_agents.search.settings import Settings
from vr_agents.simulators.choosing import choose_simulator
from vr_agents.simulators.simulator import Simulator
from vr_envs.cloning.stepping.subject import Subject


def take_searcher(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Searcher]:
    """A searcher pointed at `env`, and its key. It leaves `cache`, so that two threads never share a tree."""
    key, make, where = choose_simulator(settings.needs, env, observation, info)
    unused: tuple[str, ...] = ()
    if settings.learned and key not in cache and (reason := _reason_to_leave_out(settings, where[0])):
        unused, settings = (
            (f"model= is not used, because {reason}. Let it learn for longer.",),
            settings.changed(model=None),
        )
        key, make, where = choose_simulator(settings.needs, env, observation, info)
        key = (key, "without the model")
    if (searcher := cache.pop(key, None)) is None:
        simulator = make()
        resolution = resolve(settings, simulator.traits, count_cores() if settings.workers == -1 else 1)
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


def _reason_to_leave_out(settings: Settings, subject: Subject) -> str:
    simulations, cache = (
        min(settings.simulations or trial.MOST_SIMULATIONS, trial.MOST_SIMULATIONS),
        dict[Any, Any](),
    )
    alone = {"simulations": simulations, "seconds": None, "threads": 1, "workers": 1, "on_peeking": "allow"}
    rival = settings.changed(model=None, **alone)

    def play(env: Any, seed: int) -> Any:
        key, searcher = take_searcher(cache, rival, env, None, None)
        cache[key] = searcher
        return searcher.simulator.action_at(searcher.decide(seed))

    model: Any = settings.learned
    return "" if settings.is_plain else trial.reason_to_leave_out(model, subject, rival, play)


def take_simulator(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Simulator]:
    """`take_searcher` for those who only sample returns, and grow no tree."""
    key, make, where = choose_simulator(settings.needs, env, observation, info)
    if (simulator := cache.pop(key, None)) is None:
        simulator = make()
        simulator.configure(config_of(settings, resolve(settings, simulator.traits)))
    simulator.attach(*where)
    return key, simulator


def new_searcher(settings: Settings, resolution: Resolution, simulator: Simulator) -> Searcher:
    return (PartWiseSearcher if simulator.traits.parts else Searcher)(settings, resolution, simulator)
