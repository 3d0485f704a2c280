"""Rollout policies, priors and leaf values on the Python path. Each takes a batch of simulations."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.model.learned import Model
from vr_agents.model.sb3 import Network, is_model, stack
from vr_agents.players import arguments_of
from vr_agents.search.simulation import Simulation
from vr_envs.cloning.actions import ActionIndex
from vr_envs.core.checks import InputError
from vr_envs.core.frame import Floats
from vr_envs.core.kernel import choose
from vr_envs.core.match import Match

Batch = Sequence[Simulation]
RolloutPolicy = Callable[[Batch], Sequence[int]]

LEAST_PRIOR = 1e-9  # So that a prior of all zeros still normalises.


def check_guide(name: str, guide: Any) -> Any:
    if guide is None or isinstance(guide, Network):
        return guide
    if isinstance(guide, Model):
        if name != "rollout_policy":
            raise InputError(
                f"pass a Model as model=, which uses both its policy and its value, and not as {name}="
            )
        return guide
    if is_model(guide):
        network = Network(guide)
        if not {"prior": network.scores_actions, "leaf_value": network.values_states}.get(name, True):
            raise InputError(f"{name} needs a model with action probabilities or Q-values, or a function")
        return network
    if name == "rollout_policy":
        if (
            isinstance(guide, str)
            or hasattr(guide, "act")
            or (callable(guide) and arguments_of(guide) is not None)
        ):
            return guide
        kinds = "a heuristic's name, an agent, a trained model, or a function (observation[, mask[, rng]])"
        raise InputError(f"rollout_policy must be {kinds}, not {guide!r}")
    if not callable(guide):
        raise InputError(f"{name} must be a trained model or a function of observations, not {guide!r}")
    return guide


def find_rollout_policy(given: Any, match: Match | None) -> RolloutPolicy:
    """`match` is the compiled game inside the env, if there is one."""
    if not isinstance(given, str | None):
        return follow(given)
    if match is not None:
        return follow_heuristic(match, given or match.game.rollout_policy)
    if given not in (None, "random"):
        raise InputError(f"rollout_policy {given!r} is unknown in this env, which has: random")
    return play_at_random


def play_at_random(batch: Batch) -> list[int]:
    actions = []
    for simulation in batch:
        if simulation.walker.layout.continuous:
            space = copy.deepcopy(simulation.actions.space)
            space.seed(simulation.coin())
            actions.append(space.sample())
            continue
        if (sampled := simulation.walker.layout.sampled) and simulation.actions in sampled:
            actions.append(simulation.actions.draw(simulation.coins()))
            continue
        legal = simulation.walker.legal()
        actions.append(int(legal[simulation.coin() % len(legal)]))
    return actions


def follow_heuristic(match: Match, name: str) -> RolloutPolicy:
    """A compiled game's own heuristic, reaching it through wrappers."""
    kernel, constants = match.bind_policy(name, "rollout_policy")

    def act(simulation: Simulation) -> Any:
        twin, walker = simulation.match, simulation.walker
        action = choose(kernel, twin.frame, constants)
        return np.array([action], np.float32) if twin.game.continuous else walker.outer_index(int(action))

    return lambda batch: [act(simulation) for simulation in batch]


def follow(guide: Any) -> RolloutPolicy:
    """A model, an agent or a function."""
    arguments = arguments_of(guide) if callable(guide) and not hasattr(guide, "act") else None

    def ask(simulation: Simulation) -> int:
        walker = simulation.walker
        if isinstance(guide, Agent):
            guide.reseed(simulation.coin())
            action = guide.act(walker.env, walker.observation, walker.info)
        elif arguments is None:
            action = guide.act(walker.env)
        else:
            values = {"observation": walker.observation, "info": walker.info, "env": walker.env}
            values |= {
                "mask": walker.mask().copy(),
                "rng": simulation.coins() if "rng" in arguments else None,
            }
            action = guide(*(values[name] for name in arguments))
        return simulation.actions.index(action)

    def act(batch: Batch) -> list[int]:
        if isinstance(guide, Network) and not isinstance(batch[0].actions, ActionIndex):
            actions = guide.predict(_observations(batch), batch[0].observation_space)
            chosen = [batch[0].actions.index(action) for action in actions]
        elif isinstance(guide, Network):
            chosen = guide.choose(
                _observations(batch), batch[0].observation_space, _masks(batch), batch[0].actions
            )
        else:
            chosen = [ask(simulation) for simulation in batch]
        for simulation, index in zip(batch, chosen, strict=True):
            if isinstance(index, np.ndarray):
                continue
            if simulation.walker.layout.continuous or simulation.actions in simulation.walker.layout.sampled:
                raise InputError(f"rollout_policy chose an action outside {simulation.actions.space}")
            if index < 0 or not simulation.walker.mask()[index]:
                legal = [simulation.actions.action(int(index)) for index in simulation.walker.legal()[:20]]
                raise InputError(f"rollout_policy chose an action that is not among the legal {legal}")
        return chosen

    return act


def _observations(batch: Batch) -> list[Any]:
    return [simulation.walker.observation for simulation in batch]


def _masks(batch: Batch) -> Any:
    return np.array([simulation.walker.mask() for simulation in batch])


def assess(prior: Any, leaf_value: Any, batch: Batch) -> tuple[Floats | None, Floats | None]:
    """The priors (simulations, actions) and the movers' values, with one call of each guide."""
    observations, masks = _observations(batch), _masks(batch)
    outputs = {
        id(guide): guide.evaluate(observations, batch[0].observation_space, masks, guide is leaf_value)
        for guide in {id(guide): guide for guide in (prior, leaf_value)}.values()
        if isinstance(guide, Network)
    }
    priors = values = None
    if prior is not None:
        priors = outputs[id(prior)][0] if id(prior) in outputs else prior(stack(observations))
        priors = np.asarray(priors, float)
        if priors.shape != masks.shape or not np.all(np.isfinite(priors) & (priors >= 0)):
            raise InputError(f"prior must give probabilities of shape {masks.shape}, not {priors!r}")
        priors = (priors + LEAST_PRIOR) * masks
        priors /= priors.sum(axis=1, keepdims=True)
    if leaf_value is not None:
        values = outputs[id(leaf_value)][1] if id(leaf_value) in outputs else leaf_value(stack(observations))
        values = np.asarray(values, float).ravel()
        if len(values) != len(batch) or not np.isfinite(values).all():
            raise InputError(f"leaf_value must give {len(batch)} finite values, not {values!r}")
    return priors, values
