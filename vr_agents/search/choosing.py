"""The edge of the search: the one place that decides how an env will be simulated."""

import dataclasses
import warnings
from typing import Any

from pettingzoo import ParallelEnv

from vr_agents.model.learned import Model
from vr_agents.search import position_simulator
from vr_agents.search.compiled_guides import can_compile
from vr_agents.search.compiled_simulator import CompiledSimulator
from vr_agents.search.model_searcher import ModelSearcher
from vr_agents.search.python_simulator import PythonSimulator
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings
from vr_agents.search.simulator import Simulator
from vr_agents.search.threads import ThreadedSearcher
from vr_envs.cloning import rounds
from vr_envs.cloning.positions import Position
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
    position = subject.position if match is None and position_simulator.suits(settings) else None
    for guide in (settings.model, settings.rollout_policy):
        if isinstance(guide, Model):
            guide._meet(subject)
    key = match.identity if match else subject.inner._identity() if position else subject.kind
    searcher = cache.pop(key, None) or _new_searcher(
        settings.for_search(), subject, match or position, observation, info
    )
    searcher.attach(subject, observation, info)
    return key, searcher


def _new_searcher(
    settings: Settings, subject: Subject, core: Match | Position | None, observation: Any, info: Any
) -> Searcher:
    match = core if isinstance(core, Match) else None
    if settings.threads > 1 and (match is None or settings.is_guided):
        warnings.warn(
            "threads= needs a compiled game and heuristic; this search uses one thread", stacklevel=5
        )
        settings = dataclasses.replace(settings, threads=1)
    if match is not None and settings.threads > 1:
        return ThreadedSearcher(settings, CompiledSimulator(settings, match))
    simulator: Simulator
    if match:
        simulator = CompiledSimulator(settings, match)
    elif isinstance(core, Position):
        simulator = position_simulator.PositionSimulator(settings, core)
    else:
        simulator = PythonSimulator(settings, subject, observation, info)
    return (ModelSearcher if settings.learned else Searcher)(settings, simulator)
