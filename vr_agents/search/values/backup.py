"""Carrying a finished simulation's returns and luck up its path."""

import math

from vr_agents.search.selection import adapt_exploration
from vr_agents.search.state import Search
from vr_agents.search.values.estimates import add_arm_sample, add_sample, estimate
from vr_envs.core.frame import Record, luck_against_rivals
from vr_envs.jit import inlined


@inlined
def back_up(search: Search, slot: int, config: Record) -> None:
    """Afterwards each step of the path holds the whole return from there on."""
    edges, coefficient, later, luck = search.tree.edges, search.coefficient[0].value, search.tails[slot], 0.0
    for index in range(search.leaves[slot].depth - 1, -1, -1):
        step = search.paths[slot, index]
        for player in range(config.players):
            step.reward[player] += config.gamma * later.reward[player]
            step.luck[player] += config.gamma * later.luck[player]
        luck, edge = luck_against_rivals(step.luck, step.mover, config.players), edges[step.edge]
        add_sample(edge.samples, step.reward[step.mover], luck)
        edge.value, later = estimate(edge.samples, coefficient), step
    arm, total = search.root.arms[later.edge], later.reward[later.mover]
    add_arm_sample(arm, edges[later.edge].samples.count, config.antithetic != 0, total, luck)
    arm.latest = total + coefficient * luck
    if math.isnan(search.ucb[0].exploration):
        adapt_exploration(search.ucb[0], later, config.players)
