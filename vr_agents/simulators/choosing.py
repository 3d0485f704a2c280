"""The one place that decides how an env will be simulated."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from pettingzoo import ParallelEnv

from vr_agents.model.heads import can_compile
from vr_agents.model.learned import Model, core_of
from vr_agents.players import FunctionAgent
from vr_agents.simulators.backend import STRONGEST, Backend, Needs
from vr_agents.simulators.compiled import CompiledBackend
from vr_agents.simulators.python.clones import CloneBackend
from vr_agents.simulators.python.positions import PositionBackend
from vr_envs.cloning.inspection.probing import probe
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.stepping import gymnasium_wrappers, rounds
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError, NotRunningError


class Choice(NamedTuple):
    """Envs with equal `key` can share the backend that `make` gives. `where` is for its `attach`."""

    key: Any
    make: Callable[[], Backend]
    where: tuple[EnvView, Any, Any]


def runs_compiled(needs: Needs) -> bool:
    """Someone who sets `batch_size` wants their trained model called in batches, on the Python path."""
    if (
        needs.reads_rivals
        or not isinstance(needs.opponent, str | None)
        or (needs.encoder and needs.encoder.has_origin)
    ):
        return False
    readers = () if needs.guided_by_functions else needs.guides
    readers += () if isinstance(needs.policy, str | None) else (needs.policy,)
    batched = needs.batch_size is not None and (readers or not needs.guides)
    return not needs.reads_observations or (not batched and all(map(can_compile, readers)))


def choose_backend(
    needs: Needs, env: Any, observation: Any, info: Any, spec: EnvSpec | None = None
) -> Choice:
    """The quickest that can meet these needs. A caller who has the env's `spec` spares it the trials."""
    if isinstance(env, ParallelEnv):
        env = rounds.seat_of(env, next(iter(getattr(env, "agents", ())), None), observation, info)
        observation = info = None
    view = EnvView(env)
    if needs.as_the_env and (movers := view.for_the_mover()) is not view:
        view, observation, info = movers, None, None
    if view.steps_left <= 0:
        raise NotRunningError("the episode has reached its time limit: call env.reset() first")
    if needs.reads_rivals:
        return _with_rivals(needs, view)
    by_engine = (
        view.engine_plays_episodes if needs.plays_episodes else not (needs.as_the_env and view.has_rival)
    )
    match = view.match if by_engine else None
    if match and needs.reads_observations and not (view.shows_raw_observations and runs_compiled(needs)):
        match = None
    if match is None and (movers := view.for_the_mover()) is not view:
        view, observation, info = movers, None, None
    (match or view).require_running()
    for reader in (needs.model, needs.policy):
        if isinstance(reader, Model):
            core_of(reader).meet(view)
    where = (view, observation, info)
    if match:
        return Choice(match.identity, lambda: CompiledBackend(needs, match), where)
    if by_engine and view.engine and _plays_at_random(needs) and (position := view.position):
        return Choice(view.engine.identity, lambda: PositionBackend(needs, position), where)
    return Choice(view.kind, lambda: _backend_of_clones(needs, spec, *where), where)


def _with_rivals(needs: Needs, view: EnvView) -> Choice:
    """Rivals move in Python, within the planner's step."""
    view.require_running()
    if view.players < 2 or (view.gym and not (view.plays_as_its_engine and view.shows_raw_observations)):
        raise InputError(
            f"opponent_model needs a PettingZoo env for two or more, or one of our games with an opponent "
            f"and no wrapper that changes it, unlike this {view.name}"
        )
    for reader in (needs.model, needs.policy):
        if isinstance(reader, Model):
            core_of(reader).meet(view)
    if view.gym and view.engine:
        rules = {name: _on_flat_observations(getattr(needs, name)) for name in ("opponent", "policy")}
        needs, view = dataclasses.replace(needs, **rules), EnvView(view.engine.with_every_seat())
    return Choice(view.kind, lambda: _backend_of_clones(needs, None, view, None, None), (view, None, None))


def _on_flat_observations(policy: Any) -> Any:
    by_function = callable(policy) and not hasattr(policy, "act")
    return FunctionAgent(policy, as_gymnasium=True) if by_function else policy


def _backend_of_clones(
    needs: Needs, spec: EnvSpec | None, view: EnvView, observation: Any, info: Any
) -> Backend:
    if spec is None or not spec.tried:
        spec = probe(view, observation, info, most_listed=needs.most_listed)
    if any(map(gymnasium_wrappers.asks_for_compiling, view.layers)):
        from vr_agents.simulators.python import translated  # Few need it, and it is slow to import.

        if not (reason := translated.why_not(needs, view)):
            return translated.TranslatedBackend(needs, view, spec)
        warnings.warn(
            f"{view.name}'s simulations run in Python, in spite of compile_env: {reason}", stacklevel=5
        )
    return CloneBackend(needs, view, spec)


def _plays_at_random(needs: Needs) -> bool:
    """Whether nothing needs to be shown an env. In a real episode, even a random policy does."""
    policies = (None,) if needs.plays_episodes else (None, "random")
    unguided = not needs.guides and needs.batch_size in (None, 1)
    return unguided and needs.policy in policies and needs.opponent in (None, "random", STRONGEST)
