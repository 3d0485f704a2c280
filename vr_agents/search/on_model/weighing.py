"""A search on a model and a search without it, whose leads are averaged by their precision."""

import dataclasses
from typing import Any, Self

from vr_agents.search.choosing import take_searcher
from vr_agents.search.plan import Plan
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings


class WeighedSearch:
    """It stands in for a `Searcher`. Each of its two has all the simulations, or half of the seconds."""

    def __init__(self, settings: Settings) -> None:
        self._weight, halved = settings.model_weight, settings.seconds and settings.seconds / 2
        without = settings.changed(model=None, seconds=halved, on_peeking="allow")
        self._settings = (settings.changed(seconds=halved), without)
        self._caches: tuple[dict[Any, Searcher], ...] = ({}, {})
        self.stale = False

    def attach(self, env: Any, observation: Any, info: Any) -> Self:
        self._both = []
        for cache, settings in zip(self._caches, self._settings, strict=True):
            key, searcher = take_searcher(cache, settings, env, observation, info)
            cache.clear()
            cache[key] = searcher
            searcher.stale |= self.stale
            self._both.append(searcher)
        self.stale, self._chosen = False, self._both[self._weight < 0.5]
        return self

    @property
    def simulator(self) -> Any:
        return self._chosen.simulator

    def load_code(self) -> None:
        for searcher in self._both:
            searcher.load_code()

    def decide(self, seed: int) -> int:
        """Returns the index of one search's best action. Where they cannot be compared, the heavier's."""
        if any(searcher.simulator.spec.parts for searcher in self._both):  # Each has its own candidates.
            return self._chosen.decide(seed)
        choices = [searcher.decide(seed) for searcher in self._both]
        if choices[0] != choices[1]:
            found = [one.evidence(best) for one, best in zip(self._both, choices, strict=True)]
            guided, plain = (
                own.leads[own.chosen] - own.leads[other.chosen] for own, other in (found, found[::-1])
            )
            # A choice with no lead rests on deference or a tie, and one action may not have been tried.
            if guided > 0 and plain > 0:
                self._chosen = self._both[bool((1 - self._weight) * plain > self._weight * guided)]
        return choices[self._both.index(self._chosen)]

    def report(self, best: int) -> Plan:
        plan, which = self._chosen.report(best), "on it" if self._chosen is self._both[0] else "without it"
        note = f"The model has a weight of {self._weight:.2f}, and these figures are from the search {which}."
        return dataclasses.replace(plan, notes=(*plan.notes, note))
