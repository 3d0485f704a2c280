"""One decision in several lanes, each with its own tree and its own chance.

Lanes take the root's sweeps in turn, and their roots are pooled whenever actions are dropped. What a lane
runs depends only on the simulations' numbers, never on timing, so a seed and their number fix the result.
"""

import numpy as np

from vr_agents.search.estimates import estimate, pool_moments
from vr_agents.search.tree import ROOT, Tree, clear_moments
from vr_envs.core.compiling import compiled


def share_of(lane: int, lanes: int, simulations: int, arms: int) -> int:
    sweeps, rest = divmod(simulations, arms)
    return (sweeps + lanes - 1 - lane) // lanes * arms + rest * (sweeps % lanes == lane)


@compiled
def add_lane(pooled: Tree, lane: Tree, first: bool) -> None:
    control, sweeps = pooled.control[0], lane.control[0].sweeps
    control.cut_short = lane.control[0].cut_short + (0 if first else control.cut_short)
    control.sweeps = sweeps + (0 if first else control.sweeps)
    for index in range(pooled.nodes[ROOT].edges):
        edge, arm, theirs = pooled.edges[index], pooled.arms[index], lane.arms[index]
        if first:
            clear_moments(edge.samples)
            clear_moments(arm.samples)
            arm.return_squares = arm.lead_sum = arm.lead_squares = 0.0
        pool_moments(edge.samples, lane.edges[index].samples)
        edge.value = estimate(edge.samples, control.coefficient)
        arm.return_squares += theirs.return_squares + pool_moments(arm.samples, theirs.samples)
        arm.lead_sum += theirs.lead_sum
        arm.lead_squares += theirs.lead_squares
        if sweeps == control.sweeps:
            arm.rank_value = theirs.rank_value
        elif sweeps > 0 and theirs.rank_value > -np.inf:
            arm.rank_value += (theirs.rank_value - arm.rank_value) * sweeps / control.sweeps
