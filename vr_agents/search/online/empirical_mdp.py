"""An empirical MDP: the states that simulations have met, valued as if the best known action were played.

Equal states share a node however they were reached. An edge counts where its action has led, so the graph
is an estimated model of the env. Its memory is fixed: once it is full it records no more.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.simulators.protocol import NONE
from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats, Mask, Records
from vr_envs.jit import compiled, inlined

# One edge keeps so many. Beyond that its successors stay a sample, so that a backup stays quick.
_MOST_LINKS = 32
_EXPLORATION = 0.5  # It is a share of the range of values.

COUNTS = np.dtype(
    [
        *((name, np.int64) for name in ("nodes", "edges", "links", "steps", "forks")),  # A fork is chance.
        ("clocked", np.int64),  # Whether every ending so far may be a matter of time, not of state.
        (
            "timeless",
            np.int64,
        ),  # Whether an edge has both run out of time and gone on: keys then omit the time.
        *((name, np.float64) for name in ("gamma", "coefficient", "lowest", "highest")),
    ]
)
# Edges and links are chained from their owner through `next`.
NODE = np.dtype([("key", np.int64), ("visits", np.int64), ("mover", np.int32), ("first", np.int32)])
EDGE = np.dtype(
    [
        ("value", np.float64),  # It is the value to the mover.
        ("visits", np.int64),
        ("samples", np.int64),
        ("ends", np.int64),  # Of those, the ones that ended the episode, and so have no link.
        ("cuts", np.int64),  # So many of those were at the horizon.
        *((name, np.int32) for name in ("action", "next", "first", "links")),
    ]
)
LINK = np.dtype([("count", np.int64), ("node", np.int32), ("next", np.int32)])


class EmpiricalMDP(NamedTuple):
    counts: Records  # (1,)
    slots: NDArray[np.int32]  # An open-addressed table of node indexes.
    nodes: Records
    edges: Records
    links: Records
    values: Floats  # (nodes, players)
    gains: Floats  # (edges, 2, players): the summed rewards and luck of each edge's own step


def allocate_mdp(nodes: int, players: int) -> EmpiricalMDP:
    return EmpiricalMDP(
        np.zeros(1, COUNTS),
        np.empty(1 << (2 * nodes - 1).bit_length(), np.int32),
        np.empty(nodes, NODE),
        np.empty(4 * nodes, EDGE),
        np.empty(8 * nodes, LINK),
        np.empty((nodes, players)),
        np.empty((4 * nodes, 2, players)),
    )


@inlined
def clear_mdp(mdp: EmpiricalMDP) -> None:
    counts = mdp.counts[0]
    counts.nodes = counts.edges = counts.links = counts.steps = counts.forks = 0
    counts.lowest, counts.highest = math.inf, -math.inf
    counts.clocked, counts.timeless = True, False
    mdp.slots[:] = NONE


@inlined
def is_full(mdp: EmpiricalMDP) -> bool:
    counts = mdp.counts[0]
    return counts.nodes == len(mdp.nodes) or counts.edges == len(mdp.edges) or counts.links == len(mdp.links)


@inlined
def _slot_of(mdp: EmpiricalMDP, key: int) -> int:
    slot = mix(key, 0) & (len(mdp.slots) - 1)
    while mdp.slots[slot] != NONE and mdp.nodes[mdp.slots[slot]].key != key:
        slot = (slot + 1) & (len(mdp.slots) - 1)
    return slot


@inlined
def find_state(mdp: EmpiricalMDP, key: int) -> int:
    return mdp.slots[_slot_of(mdp, key)]


@inlined
def enter_state(mdp: EmpiricalMDP, key: int, mover: int) -> int:
    """The state's node, added if it is new and there is room; else `NONE`."""
    counts, slot = mdp.counts[0], _slot_of(mdp, key)
    if mdp.slots[slot] == NONE and counts.nodes < len(mdp.nodes):
        node = mdp.nodes[counts.nodes]
        node.key, node.visits, node.mover, node.first = key, 0, mover, NONE
        mdp.values[counts.nodes, :] = 0.0
        mdp.slots[slot] = counts.nodes
        counts.nodes += 1
    return mdp.slots[slot]


@inlined
def _find_edge(mdp: EmpiricalMDP, node: int, action: int) -> int:
    edge = mdp.nodes[node].first
    while edge != NONE and mdp.edges[edge].action != action:
        edge = mdp.edges[edge].next
    return edge


@inlined
def take_edge(mdp: EmpiricalMDP, node: int, action: int) -> int:
    """Count a visit to the action's edge, added if it is new and there is room; else `NONE`."""
    counts, index = mdp.counts[0], _find_edge(mdp, node, action)
    if index == NONE:
        if counts.edges == len(mdp.edges):
            return NONE
        index, edge = counts.edges, mdp.edges[counts.edges]
        edge.value = mdp.values[node, mdp.nodes[node].mover]
        edge.visits = 0
        edge.samples = 0
        edge.action = action
        edge.next, edge.first, edge.links, edge.ends, edge.cuts = mdp.nodes[node].first, NONE, 0, 0, 0
        mdp.gains[index, :, :] = 0.0
        mdp.nodes[node].first = index
        counts.edges += 1
    mdp.edges[index].visits += 1
    mdp.nodes[node].visits += 1
    counts.steps += 1
    return index


@inlined
def _find_link(mdp: EmpiricalMDP, edge: int, child: int) -> int:
    link = mdp.edges[edge].first
    while link != NONE and mdp.links[link].node != child:
        link = mdp.links[link].next
    return link


@inlined
def add_outcome(mdp: EmpiricalMDP, index: int, child: int, cut: bool, gains: Floats) -> None:
    """The edge led to the node `child`, or with `NONE` to the end. `gains` is (reward and luck, players)."""
    counts, edge = mdp.counts[0], mdp.edges[index]
    if child != NONE:
        link = _find_link(mdp, index, child)
        if link == NONE:
            if edge.links == _MOST_LINKS or counts.links == len(mdp.links):
                return
            counts.forks += edge.links > 0
            link, added = counts.links, mdp.links[counts.links]
            added.count, added.node, added.next = 0, child, edge.first
            edge.first, edge.links, counts.links = link, edge.links + 1, link + 1
        mdp.links[link].count += 1
    edge.samples, edge.ends, edge.cuts = edge.samples + 1, edge.ends + (child == NONE), edge.cuts + cut
    counts.timeless |= edge.links > 0 and (edge.ends if counts.clocked else edge.cuts) > 0
    for player in range(gains.shape[1]):
        mdp.gains[index, 0, player] += gains[0, player]
        mdp.gains[index, 1, player] += gains[1, player]


@inlined
def _edge_value(mdp: EmpiricalMDP, node: int, index: int, player: int) -> float:
    """Running out of time says nothing about a state, so such samples count as going on like the rest."""
    counts, later, link = mdp.counts[0], 0.0, mdp.edges[index].first
    while link != NONE:
        later += mdp.links[link].count * mdp.values[mdp.links[link].node, player]
        link = mdp.links[link].next
    own = mdp.gains[index, 0, player] + counts.coefficient * mdp.gains[index, 1, player]
    edge = mdp.edges[index]
    informative = edge.samples - (edge.ends if counts.clocked else edge.cuts)
    later = later / informative if informative else mdp.values[node, player] * counts.timeless
    return own / edge.samples + counts.gamma * later


@compiled
def revalue(mdp: EmpiricalMDP, node: int) -> None:
    """A Bellman backup: the node is worth, to every player, what its mover's best edge is."""
    counts, mover, edge = mdp.counts[0], mdp.nodes[node].mover, mdp.nodes[node].first
    best, highest = NONE, -math.inf
    while edge != NONE:
        if mdp.edges[edge].samples > 0:
            value = mdp.edges[edge].value = _edge_value(mdp, node, edge, mover)
            counts.lowest, counts.highest = min(counts.lowest, value), max(counts.highest, value)
            if value > highest:
                best, highest = edge, value
        edge = mdp.edges[edge].next
    if best != NONE:
        for player in range(mdp.values.shape[1]):
            mdp.values[node, player] = highest if player == mover else _edge_value(mdp, node, best, player)


@compiled
def explore(mdp: EmpiricalMDP, node: int, mask: Mask, default: int) -> int:
    """An untried legal action, `default` first; else the one with the highest upper bound."""
    counts = mdp.counts[0]
    scale = _EXPLORATION * (counts.highest - counts.lowest) if counts.highest > counts.lowest else 1.0
    bonus = scale * math.sqrt(math.log(mdp.nodes[node].visits + 1))
    best, highest = default, -math.inf
    for offset in range(len(mask)):
        action = (default + offset) % len(mask)
        if mask[action]:
            edge = _find_edge(mdp, node, action)
            if edge == NONE:
                return action
            bound = mdp.edges[edge].value + bonus / math.sqrt(mdp.edges[edge].visits)
            if bound > highest:
                best, highest = action, bound
    return best


@inlined
def best_known_action(mdp: EmpiricalMDP, key: int, mask: Mask) -> int:
    """`NONE` unless the graph values one of this state's legal actions above another."""
    node = find_state(mdp, key)
    best, highest, lowest = NONE, -math.inf, math.inf
    index = mdp.nodes[node].first if node != NONE else NONE
    while index != NONE:
        edge = mdp.edges[index]
        if edge.samples > 0 and edge.action < len(mask) and mask[edge.action]:
            best = edge.action if edge.value > highest else best
            highest, lowest = max(highest, edge.value), min(lowest, edge.value)
        index = edge.next
    return best if highest > lowest else NONE


@compiled
def leads_to(mdp: EmpiricalMDP, key: int, next_key: int) -> bool:
    """Whether some action has been seen to lead from one state to the other."""
    if mdp.counts[0].nodes == 0:  # Its table may never have been cleared.
        return False
    node, child = find_state(mdp, key), find_state(mdp, next_key)
    edge = mdp.nodes[node].first if node != NONE and child != NONE else NONE
    while edge != NONE and _find_link(mdp, edge, child) == NONE:
        edge = mdp.edges[edge].next
    return edge != NONE
