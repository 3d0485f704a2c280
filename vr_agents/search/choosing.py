"""The edge of the search: the one place that decides how an env will be simulated."""

import dataclasses
import warnings
from typing import Any

from vr_agents.search.compiled_simulator import CompiledSimulator
from vr_agents.search.python_simulator import PythonSimulator
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings
from vr_agents.search.threads import ThreadedSearcher
from vr_envs.cloning.subject import Subject
from vr_envs.core.checks import NotRunningError


def take_searcher(
    cache: dict[Any, Any], settings: Settings, env: Any, observation: Any, info: Any
) -> tuple[Any, Searcher]:
    """A searcher pointed at `env`, and its key. It leaves `cache`, so that two threads never share a tree."""
    subject = Subject(env)
    if subject.steps_left <= 0:
        raise NotRunningError("the episode has reached its time limit: call env.reset() first")
    key: Any
    if subject.match is not None and not settings.needs_python:
        subject.match.require_running()
        key = subject.match.identity
        kind = Searcher if settings.threads == 1 else ThreadedSearcher
        searcher = cache.pop(key, None) or kind(settings, CompiledSimulator(settings, subject.match))
    else:
        if (movers := subject.for_the_mover()) is not subject:
            subject, observation, info = movers, None, None
        subject.require_running()
        key = subject.kind
        searcher = cache.pop(key, None) or _python_searcher(settings, subject, observation, info)
    searcher.attach(subject, observation, info)
    return key, searcher


def _python_searcher(settings: Settings, subject: Subject, observation: Any, info: Any) -> Searcher:
    if settings.threads > 1:
        warnings.warn(
            "threads= needs a compiled game and heuristic; this search uses one thread", stacklevel=5
        )
    settings = dataclasses.replace(settings, threads=1)
    return Searcher(settings, PythonSimulator(settings, subject, observation, info))
