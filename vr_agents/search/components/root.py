"""How the root's actions share the budget."""

from vr_agents.search.components.component import Component, Parts, fill
from vr_agents.search.root import ROOT_RULES

_CLEAR_LEAD = (
    3.0  # It counts standard errors. It is tested after every sweep, so two would often stop on noise.
)


class RootRule(Component):
    def __init__(self, parts: Parts) -> None:
        used = parts.resolution.techniques
        fill(
            parts.search.root.state,
            rule=ROOT_RULES.index(used["root"]),
            noise=parts.settings.root_noise,
            deference=used["deference"],
            visits_per_action=used["visits_per_action"],
            clear_lead=_CLEAR_LEAD * parts.settings.stop_early,
        )
