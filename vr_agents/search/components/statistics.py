"""What a search keeps of each simulation beyond its return: `proofs`, `habits` and `forecast`."""

from collections.abc import Iterator
from typing import Any

from vr_agents.model.sb3 import Network
from vr_agents.search.auto.situation import DEEP_TREE, Situation
from vr_agents.search.components.component import Component, Parts
from vr_agents.search.online.mast_rave import MOST_STATISTICS, USES
from vr_agents.search.online.statistics import allocate_statistics
from vr_agents.search.online.td_value import MOST_FEATURES
from vr_agents.search.settings import STATISTICS
from vr_envs.cloning.inspection.peeking import YES


class OnlineStatistics(Component):
    def __init__(self, parts: Parts) -> None:
        resolution, used = parts.resolution, parts.resolution.techniques
        if any(used[name] for name in STATISTICS) or resolution.goes_deep:
            stats = allocate_statistics(
                parts.search, used, parts.simulator.spec, parts.settings.gamma, resolution.goes_deep
            )
            stats.state["on_a_model"] = resolution.model_use == DEEP_TREE
            parts.online = (parts.online[0], stats)

    @staticmethod
    def unmet_needs(case: Situation, root: str) -> Iterator[tuple[str, str]]:
        settings, spec = case.settings, case.spec
        batched = case.guided or isinstance(settings.policy, Network) or settings.batch_size not in (None, 1)
        for name in STATISTICS if (batched and not settings.learned) or case.threads > 1 else ():
            yield name, "one simulation at a time: no prior=, leaf_value=, network, batch_size= or threads="
        if case.policy != "random" or spec.players * spec.actions * USES > MOST_STATISTICS:
            yield (
                "habits",
                f'rollout_policy="random", and at most {MOST_STATISTICS // USES:,} actions for all players',
            )
        if not 0 < spec.features <= MOST_FEATURES or root == "ucb":
            yield (
                "forecast",
                f'observations of 1 to {MOST_FEATURES} measurements, and a root that is not "ucb"',
            )

    def attach(self, parts: Parts, judged: bool) -> None:
        if (stats := parts.online[1]) is not None and judged:
            stats.state["unsure"] = parts.simulator.verdict.word == YES

    def explain(self, parts: Parts, techniques: dict[str, Any], reasons: dict[str, str]) -> None:
        if parts.search.root.state[0]["deep"]:
            techniques |= {"root": "ucb", "forecast": False}
            reasons |= dict.fromkeys(
                ("root", "forecast"), "a first sweep drew no number, so the tree grew deep"
            )
        if techniques["proofs"] and parts.simulator.verdict.word == YES:
            reasons["proofs"] = "it is on, but proves nothing while the planner peeks"
