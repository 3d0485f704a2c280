"""Antithetic and control variates."""

from collections.abc import Iterator

from vr_agents.search.auto.situation import Situation
from vr_agents.search.components.component import Component, Parts, fill
from vr_agents.search.values import variates


class Variate(Component):
    def __init__(self, parts: Parts) -> None:
        given, used, spec = parts.settings.coefficient, parts.resolution.techniques, parts.simulator.spec
        games_own, source = spec.control_variates.get(used["control_variates"], 0.0), variates.GIVEN
        if given is None and used["control_variates"] != "off" and spec.calls_python:
            source = variates.RESCALED if games_own else variates.FITTED
        fill(parts.search.coefficient, source=source, given=games_own if given is None else given)
        fill(parts.search.root.state, paired=used["antithetic"])

    @staticmethod
    def unmet_needs(case: Situation, root: str) -> Iterator[tuple[str, str]]:
        if not case.spec.antithetic:
            yield "antithetic", f"outcomes ordered by luck, which {case.spec.name} lacks"
