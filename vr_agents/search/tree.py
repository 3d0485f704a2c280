"""The search tree's memory: flat record arrays, allocated once and reused for every decision."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.simulators.protocol import NONE
from vr_envs.core.chance import fold, mix
from vr_envs.core.frame import Mask, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import prefetch, signed
from vr_envs.support.checks import InputError

DEEPEST_TREE = 255  # No budget that fits in memory grows a useful tree deeper.
ROOT = 0

# With many actions the edges run out first, and the tree then stops growing. This keeps a
# simulation's memory under 1 kB.
_EDGES_PER_NODE = 12
_MOST_EDGES = 2**31 - 1  # Nodes index them with 32 bits.
_USABLE_MEMORY = 0.8  # The share of it that an error advises, which leaves room for the rest.
_ASSUMED_MEMORY = 64e9
_CACHE_LINE = 64  # The bytes of an edge, too.

MOMENTS = np.dtype(
    [
        ("count", np.int64),
        ("mean_return", np.float64),
        ("mean_luck", np.float64),
        ("luck_squares", np.float64),  # Sums of products of deviations from the means.
        ("cross_products", np.float64),
    ]
)

NODE = np.dtype(
    [
        ("key", np.int64),
        ("first_edge", np.int32),
        ("edges", np.int32),
        ("arrivals", np.int64),
        ("visits", np.int64),
    ]
)

# A guess at a node that an edge leads to, and at where that node's edges are, to fetch them all at once.
HINT, _HINTS_OF_AN_EDGE = np.dtype([("node", np.uint32), ("first_edge", np.uint32)]), 8

EDGE = np.dtype(
    [
        ("samples", MOMENTS),
        ("value", np.float64),
        ("visits", np.int64),  # Counts simulations still under way too.
        ("action", np.int32),
        ("prior", np.float32),
    ]
)

SIZE = np.dtype(
    [
        *((name, np.int64) for name in ("nodes", "edges")),  # So many are in use.
        *((name, np.int64) for name in ("max_depth", "expand_after")),
        ("flat", np.int64),  # Whether it stays one decision deep, in this decision.
        ("hidden", np.int64),  # `extend_history` says what it changes.
    ]
)


class Tree(NamedTuple):
    """`nodes[0]` is the root. Its edges come first."""

    size: Records  # (1,)
    nodes: Records
    slots: NDArray[np.int32]  # An open-addressed table of node indexes; 0 is empty.
    hints: Records  # They are checked when used, and so never cleared.
    edges: Records
    parents: NDArray[np.int32]  # Each node is reached by this edge. Only a report reads them.


def allocate_tree(nodes: int, actions: int, trees: int = 1) -> Tree:
    """One of `trees`, which must all fit in memory."""
    slots = 1 << (2 * nodes).bit_length()
    edges = actions + nodes * min(actions, _EDGES_PER_NODE)
    hints = 1 << (nodes * _HINTS_OF_AN_EDGE).bit_length()  # Where edges outnumber nodes, they share them.
    needed = trees * (nodes * (NODE.itemsize + 4) + slots * 4 + hints * HINT.itemsize + edges * EDGE.itemsize)
    memory = _machine_memory()
    if needed > memory or edges > _MOST_EDGES:
        most = int(trees * nodes * min(memory / needed, _MOST_EDGES / edges) * _USABLE_MEMORY)
        raise InputError(
            f"simulations={trees * nodes} needs up to {needed / 1e9:,.1f} GB of memory for its tree; "
            f"this machine allows about {most:,} simulations a decision"
        )
    return Tree(
        np.zeros(1, SIZE),
        _on_cache_lines(nodes + 1, NODE),
        np.empty(slots, np.int32),
        _on_cache_lines(hints, HINT),
        _on_cache_lines(edges, EDGE),
        np.empty(nodes + 1, np.int32),
    )


def _on_cache_lines(count: int, dtype: np.dtype[Any]) -> Records:
    room = np.empty(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(count, dtype, room, -room.ctypes.data % _CACHE_LINE)


def _machine_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return _ASSUMED_MEMORY


@inlined
def clear_moments(moments: Any) -> None:
    moments.count = 0
    moments.mean_return = moments.mean_luck = moments.luck_squares = moments.cross_products = 0.0


@inlined
def _new_node(tree: Tree, key: int) -> int:
    size = tree.size[0]
    node = tree.nodes[size.nodes]
    node.key, node.edges, node.arrivals, node.visits = key, 0, 0, 0
    size.nodes += 1
    return size.nodes - 1


@compiled
def clear_tree(tree: Tree) -> None:
    size = tree.size[0]
    size.nodes = size.edges = size.flat = 0
    if size.max_depth > 1:
        tree.slots[:] = 0
    _new_node(tree, 0)


@inlined
def extend_history(tree: Tree, history: int, action: int, key: int) -> tuple[int, int]:
    """The history after `action` has led to the state `key`, and the identity of the node there.

    With hidden information the history holds only actions: otherwise a player's later nodes would
    depend on the keys of other players, and so on their cards.
    """
    history = fold(history, action)
    identity = mix(history, key)
    return (history if tree.size[0].hidden else identity), identity


@inlined
def prefetch_node(tree: Tree, identity: int) -> None:
    """Fetch its slot now, so that a later `find_node` need not wait for memory."""
    prefetch(tree.slots, identity & (len(tree.slots) - 1))


@inlined
def _prefetch_edge(tree: Tree, edge: int) -> None:
    prefetch(tree.edges, edge)
    prefetch(tree.hints, edge * _HINTS_OF_AN_EDGE & (len(tree.hints) - 1))


@inlined
def _slot_of(tree: Tree, identity: int) -> int:
    """The slot that holds its node, or else an empty one."""
    last_slot = len(tree.slots) - 1
    slot = identity & last_slot
    while tree.slots[slot] != 0 and tree.nodes[tree.slots[slot]].key != identity:
        slot = (slot + 1) & last_slot
    return slot


@inlined
def find_node(tree: Tree, edge: int, identity: int) -> tuple[int, int]:
    """The node with this identity, once it has had `expand_after` visits; and that node, if it is new.

    Each is otherwise `NONE`.
    """
    size = tree.size[0]
    place, last_hint = edge * _HINTS_OF_AN_EDGE + (identity & (_HINTS_OF_AN_EDGE - 1)), len(tree.hints) - 1
    hint = tree.hints[place & last_hint]
    _prefetch_edge(tree, signed(hint.first_edge))
    _prefetch_edge(tree, signed(hint.first_edge) + 1)
    if not (0 < hint.node < size.nodes and tree.nodes[hint.node].key == identity):
        slot = _slot_of(tree, identity)
        if tree.slots[slot] == 0:
            if size.nodes == len(tree.nodes):
                return NONE, NONE
            added = hint.node = tree.slots[slot] = _new_node(tree, identity)
            tree.parents[added] = edge
            return NONE, added
        hint.node = tree.slots[slot]
    node = tree.nodes[hint.node]
    node.arrivals += 1
    hint.first_edge = node.first_edge if node.edges else size.edges
    return signed(hint.node) if node.arrivals >= size.expand_after else NONE, NONE


@inlined
def has_priors(tree: Tree, index: int) -> bool:
    return tree.nodes[index].edges > 0 and tree.edges[tree.nodes[index].first_edge].prior >= 0


@compiled
def add_edges(tree: Tree, index: int, mask: Mask) -> bool:
    """Give a node its legal actions, if there is room. Most nodes are seen once and never need them."""
    size, node = tree.size[0], tree.nodes[index]
    if size.edges + len(mask) > len(tree.edges):
        return False
    node.first_edge = size.edges
    for action in range(len(mask)):
        if mask[action]:
            edge = tree.edges[size.edges]
            clear_moments(edge.samples)
            edge.action, edge.visits, edge.value, edge.prior = action, 0, 0.0, -1.0
            size.edges += 1
    node.edges = size.edges - node.first_edge
    return node.edges > 0
