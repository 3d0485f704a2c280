"""Where an agent departs from a user's rule, and an agent that departs from it only there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.result import Estimate
from vr_agents.explaining.features import Features
from vr_agents.explaining.labelling import Team
from vr_agents.explaining.rules import Decision, TreeRule, typical_parts
from vr_agents.explaining.trees import Path, fit_tree, follows, leaves_in, spell_path
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import ActionParts

_REGIONS, _SHOWN = 6, 3


class Departure(NamedTuple):
    """A region of observations in which the agent and the rule differ.

    Attributes:
        where: its conditions.
        share: of the agent's decisions, those that lie in it and differ from the rule's.
        agent_does, rule_does: their most common pair of actions there, or for real actions their means.
        worth: what the rule gains by playing as the agent does in this region alone, in paired episodes.
    """

    where: str
    share: float
    agent_does: str
    rule_does: str
    worth: Estimate


class Patched(Team):
    """It plays as `rule` does, and within one region as `agent` does."""

    def __init__(self, rule: Agent, agent: Agent, features: Features, region: Path) -> None:
        super().__init__(rule, agent)
        self._features, self._region = features, region

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        seen = turns.require_observation(EnvView(env), observation, self._cache)
        inside = follows(self._region, self._features.of(self._features.numbers_in(seen)))
        return self.members[bool(inside)].act(env, observation, info)  # type: ignore[union-attr]

    def __repr__(self) -> str:
        return f"Patched({self._region})"


def find_departures(
    blank: TreeRule, decisions: Sequence[Decision]
) -> list[tuple[Path, tuple[str, float, str, str]]]:
    """The regions that hold most of the cost of following the rule, and the facts of each."""
    features, actions = blank.features.of(np.array([one.numbers for one in decisions])), blank.actions
    own, other = (np.array([getattr(one, name) for one in decisions]) for name in ("action", "rivals_action"))
    differs = (own != other).reshape(len(own), -1).any(axis=1)
    if isinstance(actions, ActionParts):
        targets = (own - other) / np.where(own.std(axis=0) > 0, own.std(axis=0), 1)
        costs = np.square(targets).sum(axis=1)
    else:
        costs = np.nan_to_num([one.regrets[one.rivals_action] for one in decisions])  # type: ignore[index]
        targets = np.sign(own - other) * np.sqrt(costs)  # The sign parts two ways of differing.
    tree = fit_tree(
        features,
        targets,
        np.ones(len(own)),
        _REGIONS,
        lambda rows: tuple(rows[differs[rows]].tolist()) or None,
    )
    regions = sorted(
        ((path, list(rows)) for path, rows in leaves_in(tree) if rows), key=lambda one: -costs[one[1]].sum()
    )
    found = []
    for path, rows in regions[:_SHOWN]:
        if isinstance(actions, ActionParts):
            pair: Any = typical_parts(actions, own[rows]), typical_parts(actions, other[rows])
        else:
            pairs, counts = np.unique(np.column_stack([own[rows], other[rows]]), axis=0, return_counts=True)
            pair = pairs[counts.argmax()]
        does, would = map(blank.spell_action, pair)
        found.append((path, (spell_path(path, blank.features.spell), len(rows) / len(own), does, would)))
    return found
