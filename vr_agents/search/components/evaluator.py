"""What values a leaf besides rollouts: a `Model`, or a user's `prior` and `leaf_value`."""

import numpy as np

from vr_agents.model.heads import compile_head
from vr_agents.search.auto.situation import LOOKAHEAD
from vr_agents.search.components.component import Component, Parts
from vr_agents.search.components.guides import Guides
from vr_agents.search.evaluators import Evaluator
from vr_agents.search.on_model.model_evaluator import evaluator_of


class Evaluation(Component):
    def __init__(self, parts: Parts) -> None:
        settings, spec, use = parts.settings, parts.simulator.spec, parts.resolution.model_use
        self._has_heads = False
        if settings.learned:
            model = evaluator_of(settings.learned, settings, spec, use, len(parts.search.root.arms))
            none = compile_head(None, False, 0, 0)
            parts.evaluator = Evaluator(none, none, np.zeros(0), 0.0, model)
            parts.lookahead = model.lookahead if use == LOOKAHEAD else None
        elif settings.needs.guides and (spec.calls_python or settings.needs.guided_by_functions):
            parts.guides = Guides(settings, parts.simulator, parts.resolution.deepest > 1)
        else:
            self._has_heads = settings.needs.reads_observations and not spec.calls_python
        parts.needs_compiling |= bool(settings.learned or parts.guides or self._has_heads)

    def attach(self, parts: Parts, judged: bool) -> None:
        """A network that runs compiled may have trained since."""
        if self._has_heads:
            settings, spec = parts.settings, parts.simulator.spec
            prior = compile_head(settings.prior, False, spec.features, spec.actions)
            value = compile_head(settings.leaf_value, True, spec.features, spec.actions)
            parts.evaluator = Evaluator(prior, value, np.zeros(spec.actions), settings.rollout_share, None)
