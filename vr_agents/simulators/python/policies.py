"""Rollout policies on the Python path. Each takes a batch of simulations."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.model.learned import Model, core_of
from vr_agents.model.sb3 import Network
from vr_agents.players import arguments_of
from vr_agents.simulators.protocol import SCRATCH
from vr_agents.simulators.python.clone import Simulation
from vr_envs.cloning.stepping.steppers import Stepper
from vr_envs.core.frame import Floats, Mask
from vr_envs.core.kernel import choose
from vr_envs.core.match import Match
from vr_envs.spaces.actions import ActionIndex, ActionParts
from vr_envs.support.checks import InputError

Batch = Sequence[Simulation]
RolloutPolicy = Callable[[Batch], Sequence[int]]


def find_rollout_policy(given: Any, match: Match | None, role: str = "rollout_policy") -> RolloutPolicy:
    """`match` is the compiled game inside the env, if there is one."""
    if not isinstance(given, str | None):
        return follow(given, role)
    if match is not None:
        return follow_heuristic(match, given or match.game.rollout_policy)
    if given not in (None, "random"):
        raise InputError(f"{role} {given!r} is unknown in this env, which has: random")
    return play_at_random


def play_at_random(batch: Batch) -> list[int]:
    actions = []
    for simulation in batch:
        if simulation.stepper.conventions.continuous and not simulation.stepper.is_legal:
            space = copy.deepcopy(simulation.actions.space)
            space.seed(simulation.coin())
            actions.append(simulation.actions.index(space.sample()))
            continue
        if isinstance(simulation.actions, ActionParts):
            actions.append(simulation.stepper.draw(simulation.coins()))
            continue
        legal = simulation.stepper.legal()
        actions.append(int(legal[simulation.coin() % len(legal)]))
    return actions


def follow_heuristic(match: Match, name: str) -> RolloutPolicy:
    """A compiled game's own heuristic, reaching it through wrappers."""
    kernel, constants = match.bind_policy(name, "rollout_policy")

    def act(simulation: Simulation) -> Any:
        twin, stepper = simulation.match, simulation.stepper
        action = choose(kernel, twin.frame, constants)
        return (
            np.array([action], np.float32).astype(float)
            if twin.game.continuous
            else stepper.outer_index(int(action))
        )

    return lambda batch: [act(simulation) for simulation in batch]


def follow(guide: Any, role: str) -> RolloutPolicy:
    """A model, an agent or a function."""
    arguments = arguments_of(guide) if callable(guide) and not hasattr(guide, "act") else None

    def ask(simulation: Simulation) -> int:
        stepper = simulation.stepper
        if isinstance(guide, Model):
            return core_of(guide).choose(
                stepper.observation, stepper.mask(), simulation.actions, stepper.is_legal
            )
        if isinstance(guide, Agent):
            guide.reseed(simulation.coin())
            action = guide.act(stepper.env, stepper.observation, stepper.info)
        elif arguments is None:
            action = guide.act(stepper.env)
        else:
            action = guide(*(_argument(name, simulation) for name in arguments))
        return simulation.actions.index(action)

    def act(batch: Batch) -> list[int]:
        steppers = [simulation.stepper for simulation in batch]
        if isinstance(guide, Network) and not isinstance(batch[0].actions, ActionIndex):
            actions = guide.predict(*shown(steppers))
            chosen = [batch[0].actions.index(action) for action in actions]
        elif isinstance(guide, Network):
            chosen = guide.choose(*shown(steppers), masks_of(steppers), batch[0].actions)
        else:
            chosen = [ask(simulation) for simulation in batch]
        for simulation, index in zip(batch, chosen, strict=True):
            if not (isinstance(index, np.ndarray) or index >= 0) or not simulation.stepper.allows(index):
                raise illegal_choice(role, simulation.actions, index, simulation.stepper.mask())
        return chosen

    return act


def _argument(name: str, simulation: Simulation) -> Any:
    if name == "mask":
        return simulation.stepper.mask().copy()
    return simulation.coins() if name == "rng" else getattr(simulation.stepper, name)


def checked_choice(
    role: str, actions: Any, action: Any, mask: Mask, rows: Floats, is_legal: Callable[[], Any]
) -> int:
    """A rule's action as compiled code takes it. `is_legal` asks the env about the row `SCRATCH`."""
    index = actions.index(action)
    if type(index) is not np.ndarray:
        if index >= 0 and mask[index]:
            return index
    else:
        rows[SCRATCH] = index
        if actions.obeys(index, mask) and is_legal():
            return SCRATCH
    raise illegal_choice(role, actions, index, mask)


def illegal_choice(role: str, actions: Any, index: Any, mask: Mask) -> InputError:
    if isinstance(actions, ActionIndex):
        legal = [actions.action(int(index)) for index in mask.nonzero()[0][:20]]
        return InputError(f"{role} chose an action that is not among the legal {legal}")
    if isinstance(index, np.ndarray):
        return InputError(f"{role} chose {actions.action(index)}, which the env's mask or is_legal forbids")
    return InputError(f"{role} chose an action outside {actions.space}")


def shown(steppers: Sequence[Stepper]) -> tuple[list[Any], Any]:
    """Their observations, and the space of those."""
    first = steppers[0]
    space = first.env.observation_space
    return [one.observation for one in steppers], space(first.conventions.agents[first.mover]) if callable(
        space
    ) else space


def masks_of(steppers: Sequence[Stepper]) -> Any:
    return np.array([one.mask() for one in steppers])
