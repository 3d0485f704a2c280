"""The search tree's memory: flat record arrays, allocated once and reused for every decision."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_envs.core.chance import fold, mix
from vr_envs.core.checks import InputError
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import MAX_PLAYERS, Mask, Records
from vr_envs.core.intrinsics import prefetch, signed

DEEPEST_TREE = 255  # No budget that fits in memory grows a useful tree deeper.
NO_NODE = -1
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

# A root action. Its samples are those of the edge, with each antithetic pair averaged into one.
ARM = np.dtype(
    [
        ("samples", MOMENTS),
        ("return_squares", np.float64),
        ("held_return", np.float64),
        ("held_luck", np.float64),
        ("latest", np.float64),  # The last sample, with its control variate.
        ("lead_sum", np.float64),  # Of its samples minus the incumbent's in the same sweep.
        ("lead_squares", np.float64),
        ("lessons", np.int64),  # That began with this action.
        ("adjustment", np.float64),  # What a forecast adds to its value, for ranking alone.
        ("rank_value", np.float64),  # The value when all remaining arms last had equal visits.
    ]
)

# One decision of a simulation. The row after the last decision holds the rollout.
STEP = np.dtype(
    [
        ("node", np.int64),
        ("edge", np.int64),
        ("mover", np.int64),
        ("reward", np.float64, MAX_PLAYERS),
        ("luck", np.float64, MAX_PLAYERS),
    ]
)

LEAF = np.dtype(
    [
        ("depth", np.int64),  # The decisions made in the tree.
        ("added", np.int64),  # The node added there, or `NO_NODE`.
        ("unborn", np.int64),  # The identity of a node to add after the rollout, or 0.
        ("certain", np.int64),  # Whether the episode ended in the tree, with no number drawn.
    ]
)

CONTROL = np.dtype(
    [
        # Settings.
        ("players", np.int64),
        ("exploration", np.float64),  # NaN adapts to the spread of returns.
        ("gamma", np.float64),
        ("max_depth", np.int64),
        ("horizon", np.int64),
        ("root_rule", np.int64),
        ("crn", np.int64),
        ("crn_depth", np.int64),
        ("antithetic", np.int64),
        ("variate", np.int64),
        ("coefficient", np.float64),
        ("hidden", np.int64),
        ("guided", np.int64),  # Whether there are batches or priors.
        ("has_prior", np.int64),
        ("expand_after", np.int64),
        ("deference", np.float64),
        ("visits_per_action", np.int64),
        ("defers_to_steerer", np.int64),
        ("clear_lead", np.float64),  # In standard errors, at which the search stops early; 0 for never.
        ("timed_seat", np.int64),  # See `RUN`.
        ("clock", np.int64),
        ("lanes", np.int64),
        ("lane", np.int64),
        # One decision.
        ("seed", np.int64),
        ("budget", np.int64),
        ("lessons", np.int64),  # `budget` and the counts below leave these out.
        ("started", np.int64),
        ("finished", np.int64),
        ("nodes", np.int64),
        ("edges", np.int64),
        ("arms_left", np.int64),
        ("round_start", np.int64),
        ("sweeps", np.int64),
        ("incumbent", np.int64),  # The arm that the rollout policy or the steerer would play, or -1.
        ("margin", np.float64),  # By how many standard errors another must lead it.
        ("flat", np.int64),  # Whether the tree stays one decision deep.
        ("deep", np.int64),  # Whether the root is a node like any other, since no chance has been met.
        ("settled", np.int64),
        ("cut_short", np.int64),  # Simulations that reached the horizon before the episode's end.
        ("lowest_return", np.float64, MAX_PLAYERS),
        ("highest_return", np.float64, MAX_PLAYERS),
        ("scale", np.float64, MAX_PLAYERS),  # Each player's exploration constant.
    ]
)


class Tree(NamedTuple):
    """`nodes[0]` is the root. Its edges come first, and share their indexes with `arms`."""

    control: Records  # (1,)
    nodes: Records
    slots: NDArray[np.int32]  # An open-addressed table of node indexes; 0 is empty.
    hints: Records  # They are checked when used, and so never cleared.
    edges: Records
    arms: Records  # (actions,)
    order: NDArray[np.int64]  # (actions,), arms in the order of their turns, those still in play first


def allocate_tree(nodes: int, actions: int, trees: int = 1) -> Tree:
    """One of `trees`, which must all fit in memory."""
    slots = 1 << (2 * nodes).bit_length()
    edges = actions + nodes * min(actions, _EDGES_PER_NODE)
    hints = 1 << (nodes * _HINTS_OF_AN_EDGE).bit_length()  # Where edges outnumber nodes, they share them.
    needed = trees * (nodes * NODE.itemsize + slots * 4 + hints * HINT.itemsize + edges * EDGE.itemsize)
    memory = _machine_memory()
    if needed > memory or edges > _MOST_EDGES:
        most = int(trees * nodes * min(memory / needed, _MOST_EDGES / edges) * _USABLE_MEMORY)
        raise InputError(
            f"simulations={trees * nodes} needs up to {needed / 1e9:,.1f} GB of memory for its tree; "
            f"this machine allows about {most:,} simulations a decision"
        )
    return Tree(
        np.zeros(1, CONTROL),
        _on_cache_lines(nodes + 1, NODE),
        np.empty(slots, np.int32),
        _on_cache_lines(hints, HINT),
        _on_cache_lines(edges, EDGE),
        np.empty(actions, ARM),
        np.empty(actions, np.int64),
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
    control = tree.control[0]
    node = tree.nodes[control.nodes]
    node.key, node.edges, node.arrivals, node.visits = key, 0, 0, 0
    control.nodes += 1
    return control.nodes - 1


@compiled
def clear_tree(tree: Tree) -> None:
    control = tree.control[0]
    control.nodes = control.edges = 0
    if control.max_depth > 1:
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
    return (history if tree.control[0].hidden else identity), identity


@inlined
def foresee_node(tree: Tree, identity: int) -> None:
    """So that a later `find_node` need not wait for memory."""
    prefetch(tree.slots, identity & (len(tree.slots) - 1))


@inlined
def _foresee_edge(tree: Tree, edge: int) -> None:
    prefetch(tree.edges, edge)
    prefetch(tree.hints, edge * _HINTS_OF_AN_EDGE & (len(tree.hints) - 1))


@inlined
def _slot_of(tree: Tree, identity: int) -> int:
    """Its node's, or else an empty one."""
    last_slot = len(tree.slots) - 1
    slot = identity & last_slot
    while tree.slots[slot] != 0 and tree.nodes[tree.slots[slot]].key != identity:
        slot = (slot + 1) & last_slot
    return slot


@inlined
def find_node(tree: Tree, edge: int, identity: int) -> tuple[int, int]:
    """The node with this identity, once it has had `expand_after` visits; and that node, if it is new.

    Each is otherwise `NO_NODE`.
    """
    control = tree.control[0]
    place, last_hint = edge * _HINTS_OF_AN_EDGE + (identity & (_HINTS_OF_AN_EDGE - 1)), len(tree.hints) - 1
    hint = tree.hints[place & last_hint]
    _foresee_edge(tree, signed(hint.first_edge))
    _foresee_edge(tree, signed(hint.first_edge) + 1)
    if not (0 < hint.node < control.nodes and tree.nodes[hint.node].key == identity):
        slot = _slot_of(tree, identity)
        if tree.slots[slot] == 0:
            if control.nodes == len(tree.nodes):
                return NO_NODE, NO_NODE
            added = hint.node = tree.slots[slot] = _new_node(tree, identity)
            return NO_NODE, added
        hint.node = tree.slots[slot]
    node = tree.nodes[hint.node]
    node.arrivals += 1
    hint.first_edge = node.first_edge if node.edges else control.edges
    return signed(hint.node) if node.arrivals >= control.expand_after else NO_NODE, NO_NODE


@compiled
def add_edges(tree: Tree, index: int, mask: Mask) -> bool:
    """Give a node its legal actions, if there is room. Most nodes are seen once and never need them."""
    control, node = tree.control[0], tree.nodes[index]
    if control.edges + len(mask) > len(tree.edges):
        return False
    node.first_edge = control.edges
    for action in range(len(mask)):
        if mask[action]:
            edge = tree.edges[control.edges]
            clear_moments(edge.samples)
            edge.action, edge.visits, edge.value, edge.prior = action, 0, 0.0, -1.0
            control.edges += 1
    node.edges = control.edges - node.first_edge
    return node.edges > 0
