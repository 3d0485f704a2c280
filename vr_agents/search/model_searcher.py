"""The searcher for `UCT(model=)`."""

import dataclasses
from typing import Any

import numpy as np

from vr_agents.model.learned import Model
from vr_agents.search import lookahead
from vr_agents.search.plan import Plan
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings
from vr_agents.simulators.simulator import Simulator


class ModelSearcher(Searcher):
    def __init__(self, settings: Settings, resolution: Any, simulator: Simulator) -> None:
        super().__init__(settings, resolution, simulator)
        model: Model = settings.model
        notes, about = np.zeros(1, lookahead.NOTES), model._about
        for name in ("seats", "bend", "error", "noise", "trust"):
            notes[name] = getattr(about, name)
        notes["gamma"] = min(settings.gamma, about.gamma)
        features = np.zeros(model._encoder.numbers, np.float32)
        leads = np.zeros(simulator.traits.actions, lookahead.LEAD)
        advantages, values = model._networks.for_another_thread()[:2]
        self.guide = lookahead.Guide(advantages, values, features, notes, leads)

    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        return self.simulator.run(lookahead.decide, self.search, self.guide, seed, budget, done, count)

    def leads(self) -> Any:
        return self.guide.leads.copy()

    def pool_leads(self, root: Any, leads: list[Any]) -> None:
        pooled = leads[0]
        for name in ("sums", "squares"):
            pooled[name] = sum(one[name] for one in leads)
        lookahead.revalue_root(self.guide._replace(leads=pooled), root.root, root.edges)

    def report(self, best: int) -> Plan:
        """The values are the leads, added to the mean return of the model's own choice."""
        plan = super().report(best)
        if self.actions == 1:
            return plan
        base = self.search.tree.edges[self.root["default"]]["samples"]["mean_return"]
        return dataclasses.replace(plan, values=plan.values + base)
