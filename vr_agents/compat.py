"""What earlier releases named or did otherwise: their modules, and the revisions of the default planner."""

import re

from vr_agents.search.settings import TEXTBOOK_SETTINGS

MOVED_MODULES = {
    "vr_agents.bandits.curves": "vr_agents.evaluation.learning_curves",
    "vr_agents.evaluation.spreadsheet": "vr_agents.runs.spreadsheet",
    "vr_agents.live_policy": "vr_agents.hosts.sb3_policy",
    "vr_agents.models": "vr_agents.model.sb3",
}

PLANNER_REVISION = 5
"""Raise it when a planner with "auto" settings comes to play otherwise, so that stored runs can say so."""

# Revisions that changed only planners whose `repr` matches: those given a policy as an object, or a model.
_NARROW_REVISIONS = {2: r"rollout_policy=[^']", 5: r"\bmodel="}


def plays_otherwise(description: str, revisions: range) -> bool:
    """Whether this text holds the `repr` of a planner with an "auto" setting that `revisions` changed."""
    if not any(re.search(_NARROW_REVISIONS.get(revision, ""), description) for revision in revisions):
        return False
    planners = re.split(r"\b(?:UCT|Rollout)\(", description)[1:]
    return any(not re.search(rf"\b{name}=", text) for text in planners for name in TEXTBOOK_SETTINGS)
