"""A rollout policy that a decision's first simulations fit: `graph` and `regression`."""

import functools
from collections.abc import Iterator

from vr_agents.search.auto.situation import Situation
from vr_agents.search.components.component import Component, Parts
from vr_agents.search.online import empirical_mdp
from vr_agents.search.online.rollout_policy import allocate_policy

_MDP_STATES = 2**16  # They take about 30 MB. An env with more seldom repeats its states within a decision.
_MOST_WEIGHTS = 1024  # A regression's time grows with the cube of its weights.


class RolloutPolicy(Component):
    def __init__(self, parts: Parts) -> None:
        settings, used, spec = parts.settings, parts.resolution.techniques, parts.simulator.spec
        if (used["graph"] or used["regression"]) and not spec.parts:
            sizes = (_MDP_STATES * used["graph"], spec.features * used["regression"], spec.actions)
            defers = used["root"] != "ucb" and (settings.deference == "auto" or not settings.is_plain)
            policy = allocate_policy(*sizes, spec.players, defers)
            parts.online = (policy, parts.online[1])
            parts.simulator.leads_to = functools.partial(empirical_mdp.leads_to, policy.mdp)

    @staticmethod
    def unmet_needs(case: Situation, root: str) -> Iterator[tuple[str, str]]:
        spec = case.spec
        if not 0 < case.weights <= _MOST_WEIGHTS:
            yield (
                "regression",
                "observations that are vectors of numbers, with (actions - 1) * (numbers + 1) at most "
                f"{_MOST_WEIGHTS}; {spec.name} has {spec.actions} actions and {spec.features} numbers",
            )
        for name in ("graph", "regression") if case.guided else ():
            yield name, "rollouts of its own, and cannot be combined with prior= or leaf_value="
