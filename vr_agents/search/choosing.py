"""The edge of the search: the one place that decides how an env will be simulated."""

import warnings
from typing import Any

from pettingzoo import ParallelEnv

from vr_agents.model.learned import Model
from vr_agents.search import position_simulator
from vr_agents.search.compiled_guides import can_compile
from vr_agents.search.compiled_simulator import CompiledSimulator
from vr_agents.search.crew import Crew
from vr_agents.search.model_searcher import ModelSearcher
from vr_agents.search.python_simulator import PythonSimulator
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings
from vr_agents.search.simulator import Simulator
from vr_agents.search.threads import ThreadedSearcher, count_cores
from vr_envs.cloning import rounds
from vr_envs.cloning.subject import Subject
from vr_envs.core.checks import NotRunningError
from vr_envs.core.match import Match


def take_searcher(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Searcher]:
    """A searcher pointed at `env`, and its key. It leaves `cache`, so that two threads never share a tree."""
    if isinstance(env, ParallelEnv):
        env = rounds.seat_of(env, next(iter(getattr(env, "agents", ())), None), observation, info)
        observation = info = None
    subject = Subject(env)
    if subject.steps_left <= 0:
        raise NotRunningError("the episode has reached its time limit: call env.reset() first")
    compiled = subject.match is not None and (
        not settings.is_guided or (subject.shows_raw_observations and can_compile(settings))
    )
    if not compiled and (movers := subject.for_the_mover()) is not subject:
        subject, observation, info = movers, None, None
    match = subject.match if compiled else None
    (match or subject).require_running()
    position = match is None and position_simulator.suits(settings.for_search()) and subject.position
    for guide in (settings.model, settings.rollout_policy):
        if isinstance(guide, Model):
            guide._meet(subject)
    key = match.identity if match else subject.inner._identity() if position else subject.kind
    searcher = cache.pop(key, None) or _new_searcher(settings.for_search(), subject, match, observation, info)
    searcher.attach(subject, observation, info)
    return key, searcher


def _new_searcher(
    settings: Settings, subject: Subject, match: Match | None, observation: Any, info: Any
) -> Searcher:
    settings = settings.changed(workers=count_cores()) if settings.workers == -1 else settings
    if match is not None and settings.threads == 1 and settings.may_use_threads:
        settings = settings.changed(threads=settings.workers)
    if settings.threads > 1 and (match is None or settings.is_guided):
        advice = ". In a Python env, use workers=" * (match is None)
        message = f"threads= needs a compiled game and heuristic; this search uses one thread{advice}"
        warnings.warn(message, stacklevel=5)
        settings = settings.changed(threads=1)
    if match is not None:
        kind = ThreadedSearcher if settings.threads > 1 else ModelSearcher if settings.learned else Searcher
        return kind(settings, CompiledSimulator(settings, match))
    searcher = _hosted_searcher(settings, subject, observation, info)
    if settings.workers > 1:
        searcher.crew = Crew(searcher, _hosted_searcher)
    return searcher


def _hosted_searcher(settings: Settings, subject: Subject, observation: Any, info: Any) -> Searcher:
    simulator: Simulator
    if position_simulator.suits(settings) and (position := subject.position):
        simulator = position_simulator.PositionSimulator(settings, position)
    else:
        simulator = PythonSimulator(settings, subject, observation, info)
    return (ModelSearcher if settings.learned else Searcher)(settings, simulator)
