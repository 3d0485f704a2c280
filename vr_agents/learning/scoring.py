"""Scores networks on one fixed set of episodes, so that any two scores are paired."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.learning.actors import Team
from vr_agents.model.greedy import Networks
from vr_envs.core.frame import Floats, Records

FEWEST_EPISODES = 3


def lead_of(one: Floats, other: Floats) -> Estimate:
    shared = min(len(one), len(other))
    return Estimate.of(one[:shared] - other[:shared])


def is_above(lead: Estimate, errors: float) -> bool:
    """Whether it is more than so many standard errors above 0."""
    return lead.mean > errors * (0.0 if math.isnan(lead.stderr) else lead.stderr)


def play(
    team: Team,
    networks: Networks,
    orders: Records,
    per_step: bool,
    spend: Callable[[int], Any],
    *,
    steps: float = math.inf,
    episodes: float = math.inf,
    known: Floats | None = None,
) -> Floats:
    """Add scores to those `known`, until there are so many `episodes` or they have taken so many `steps`."""
    scores, spent, played = np.zeros(0) if known is None else known, 0, 0
    while len(scores) < episodes and (len(scores) < FEWEST_EPISODES or spent < steps):
        affordable = (
            min((steps - spent) * played / max(spent, 1) + 1, 4 * played + 1, episodes - len(scores))
            if played
            else 1
        )
        count = max(int(affordable), FEWEST_EPISODES - len(scores))
        found, cost = team.score(networks, orders, range(len(scores), len(scores) + count))
        scores = np.concatenate([scores, found[:, 0] / (np.maximum(found[:, 1], 1) if per_step else 1)])
        spent, played = spent + cost, played + count
    spend(spent)
    return scores
