"""What values a leaf besides rollouts: a `Model`, or a user's `prior` and `leaf_value`."""

from typing import Any

import numpy as np

from vr_agents.model.heads import compile_head
from vr_agents.model.sb3 import Network
from vr_agents.search.auto.situation import LOOKAHEAD
from vr_agents.search.components.component import Component, Parts
from vr_agents.search.evaluators import THE_ROOT_ALONE, Evaluator
from vr_agents.search.on_model.model_evaluator import evaluator_of
from vr_agents.simulators.protocol import AT_ROOT
from vr_agents.simulators.python.policies import masks_of, shown
from vr_envs.core.frame import GAME_OVER
from vr_envs.support.batches import stacked
from vr_envs.support.checks import InputError


class Evaluation(Component):
    def __init__(self, parts: Parts) -> None:
        settings, spec, use = parts.settings, parts.simulator.spec, parts.resolution.model_use
        self._guides: Guides | None = None
        if settings.learned:
            model = evaluator_of(settings.learned, settings, spec, use, len(parts.search.root.arms))
            none = compile_head(None, False, 0, 0)
            parts.evaluator = Evaluator(none, none, 0, np.zeros((0, 0)), np.zeros(0), 0.0, model)
            parts.lookahead = model.lookahead if use == LOOKAHEAD else None
        elif settings.needs.guides or (settings.needs.reads_observations and not spec.calls_python):
            rollout_share = (
                1.0 if settings.leaf_value is None else 0.0 if settings.rollout_policy is None else 0.5
            )
            self._guides = Guides(settings.prior, settings.leaf_value, rollout_share, parts.simulator)
        parts.needs_compiling |= bool(settings.learned or self._guides)

    def attach(self, parts: Parts, judged: bool) -> None:
        """A network that runs compiled may have trained since."""
        if self._guides is not None and (parts.evaluator is None or not parts.evaluator.function):
            parts.evaluator = self._guides.evaluator()


class Guides:
    """A planner's `prior` and `leaf_value`, and the `Evaluator` that gives what they say."""

    def __init__(self, prior: Any, leaf_value: Any, rollout_share: float, simulator: Any) -> None:
        self._prior, self._value, self._simulator = prior, leaf_value, simulator
        self._weights = np.zeros((simulator.config.slots, simulator.spec.actions))
        self._values, self._share = np.zeros(simulator.config.slots), rollout_share

    def evaluator(self) -> Evaluator:
        """With the networks' weights as they are now."""
        spec, hosted = self._simulator.spec, self._simulator.spec.calls_python
        heads = (
            compile_head(None if hosted else guide, valued, spec.features * (not hosted), spec.actions)
            for guide, valued in ((self._prior, False), (self._value, True))
        )
        return Evaluator(
            next(heads), next(heads), id(self) * hosted, self._weights, self._values, self._share, None
        )

    def __call__(self, batch: int) -> int:
        """Each guide is called once for all that are still running. Returns whether any could be seen."""
        slots = [AT_ROOT] if batch == THE_ROOT_ALONE else range(batch)
        steppers = {max(slot, 0): self._simulator.stepper_in(slot) for slot in slots}
        steppers = {
            slot: one
            for slot, one in steppers.items()
            if one.mover != GAME_OVER and one.observation is not None
        }
        if not steppers:
            return 0
        (observations, space), masks = shown(list(steppers.values())), masks_of(list(steppers.values()))
        prior, value = self._prior, None if batch == THE_ROOT_ALONE else self._value
        networks = {id(one): one for one in (prior, value) if isinstance(one, Network)}
        outputs = {
            key: one.evaluate(observations, space, masks, one is value) for key, one in networks.items()
        }
        if prior is not None:
            priors = np.asarray(
                outputs[id(prior)][0] if id(prior) in outputs else prior(stacked(observations)), float
            )
            if priors.shape != masks.shape or not np.all(np.isfinite(priors) & (priors >= 0)):
                raise InputError(f"prior must give probabilities of shape {masks.shape}, not {priors!r}")
            self._weights[list(steppers), : masks.shape[1]] = priors
        if value is not None:
            values = outputs[id(value)][1] if id(value) in outputs else value(stacked(observations))
            values = np.asarray(values, float).ravel()
            if len(values) != len(steppers) or not np.isfinite(values).all():
                raise InputError(f"leaf_value must give {len(steppers)} finite values, not {values!r}")
            self._values[list(steppers)] = values
        return 1
