"""Carrying a finished simulation's returns and luck up its path."""

import math

from vr_agents.search.estimates import add_arm_sample, add_sample, estimate
from vr_agents.search.tree import Tree
from vr_envs.core.compiling import inlined
from vr_envs.core.frame import Record, Records, luck_against_rivals


@inlined
def _adapt_exploration(control: Record, first_step: Record) -> None:
    """UCB1's constant for returns from 0 to 1 is √2. Scale it to the range seen so far."""
    for player in range(control.players):
        lowest = control.lowest_return[player] = min(control.lowest_return[player], first_step.reward[player])
        highest = control.highest_return[player] = max(
            control.highest_return[player], first_step.reward[player]
        )
        if highest > lowest:
            control.scale[player] = math.sqrt(2.0) * (highest - lowest)


@inlined
def back_up(tree: Tree, path: Records, depth: int) -> None:
    """`path[:depth]` are the decisions made in the tree, and `path[depth]` is the rollout."""
    control = tree.control[0]
    luck = 0.0
    for index in range(depth - 1, -1, -1):
        step, later = path[index], path[index + 1]
        for player in range(control.players):
            step.reward[player] += control.gamma * later.reward[player]
            step.luck[player] += control.gamma * later.luck[player]
        luck = luck_against_rivals(step.luck, step.mover, control.players)
        edge = tree.edges[step.edge]
        add_sample(edge.samples, step.reward[step.mover], luck)
        edge.value = estimate(edge.samples, control.coefficient)
    first = path[0]
    visit = tree.edges[first.edge].samples.count
    add_arm_sample(tree.arms[first.edge], visit, control.antithetic != 0, first.reward[first.mover], luck)
    tree.arms[first.edge].latest = first.reward[first.mover] + control.coefficient * luck
    if math.isnan(control.exploration):
        _adapt_exploration(control, first)
