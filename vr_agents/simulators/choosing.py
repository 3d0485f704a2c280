"""The one place that decides how an env will be simulated."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from pettingzoo import ParallelEnv

from vr_agents.model.heads import can_compile
from vr_agents.model.learned import Model
from vr_agents.simulators.backend import Backend, Needs
from vr_agents.simulators.compiled import CompiledBackend
from vr_agents.simulators.python.clones import CloneBackend
from vr_agents.simulators.python.positions import PositionBackend
from vr_envs.cloning.stepping import gymnasium_wrappers, rounds
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.support.checks import NotRunningError


class Choice(NamedTuple):
    """Envs with equal `key` can share the simulator that `make` gives. `where` is for its `attach`."""

    key: Any
    make: Callable[[], Backend]
    where: tuple[Subject, Any, Any]


def runs_compiled(needs: Needs) -> bool:
    """Someone who sets `batch_size` wants their network called in batches, which is the Python path."""
    readers = (*needs.guides, *([] if isinstance(needs.policy, str | None) else [needs.policy]))
    return not needs.reads_observations or (needs.batch_size is None and all(map(can_compile, readers)))


def choose_backend(needs: Needs, env: Any, observation: Any, info: Any) -> Choice:
    if isinstance(env, ParallelEnv):
        env = rounds.seat_of(env, next(iter(getattr(env, "agents", ())), None), observation, info)
        observation = info = None
    subject = Subject(env)
    if needs.as_the_env and (movers := subject.for_the_mover()) is not subject:
        subject, observation, info = movers, None, None
    if subject.steps_left <= 0:
        raise NotRunningError("the episode has reached its time limit: call env.reset() first")
    asks_an_agent = needs.as_the_env and getattr(subject.inner, "rival", None) is not None
    match = None if asks_an_agent else subject.match
    if match and needs.reads_observations and not (subject.shows_raw_observations and runs_compiled(needs)):
        match = None
    if match is None and (movers := subject.for_the_mover()) is not subject:
        subject, observation, info = movers, None, None
    (match or subject).require_running()
    for reader in (needs.model, needs.policy):
        if isinstance(reader, Model):
            reader._meet(subject)
    where = (subject, observation, info)
    if match:
        return Choice(match.identity, lambda: CompiledBackend(needs, match), where)
    if _needs_no_env(needs) and not asks_an_agent and (position := subject.position):
        return Choice(subject.inner._identity(), lambda: PositionBackend(needs, position), where)
    return Choice(subject.kind, lambda: backend_of_clones(needs, *where), where)


def backend_of_clones(needs: Needs, subject: Subject, *started: Any) -> CloneBackend:
    if any(map(gymnasium_wrappers.asks_for_compiling, subject.layers)):
        from vr_agents.simulators.python import translated  # Few need it, and it is slow to import.

        if not (reason := translated.why_not(needs, subject)):
            return translated.TranslatedBackend(needs, subject, *started)
        warnings.warn(
            f"{subject.name}'s simulations run in Python, in spite of compile_env: {reason}", stacklevel=5
        )
    return CloneBackend(needs, subject, *started)


def _needs_no_env(needs: Needs) -> bool:
    return not needs.guides and needs.batch_size in (None, 1) and needs.policy in (None, "random")
