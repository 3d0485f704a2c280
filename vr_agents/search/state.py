"""All that one search writes, apart from what it learns online. It is allocated once, and reused."""

from typing import NamedTuple

import numpy as np

from vr_agents.search.root import Root, allocate_root
from vr_agents.search.selection import UCB_STATE
from vr_agents.search.tree import DEEPEST_TREE, Tree, allocate_tree
from vr_agents.search.values.variates import COEFFICIENT
from vr_agents.simulators.protocol import GAINS, SCRATCH
from vr_envs.core.frame import Mask, Records

FIRST_CANDIDATE = SCRATCH + 1

LEAF = np.dtype(
    [
        ("depth", np.int64),  # The decisions made in the tree.
        ("added", np.int64),  # The node added there, or `NONE`.
        ("deferred", np.int64),  # The identity of a node to add after the rollout, or 0.
        ("certain", np.int64),  # Whether the episode ended in the tree, with no number drawn.
        ("query", np.int64),  # Where it waits for a user's function, its row of the `Queries`, or `NONE`.
    ]
)


class Search(NamedTuple):
    tree: Tree
    root: Root
    ucb: Records  # (1,)
    coefficient: Records  # (1,)
    paths: Records  # (slots, depth): each simulation's steps in the tree
    leaves: Records  # (slots,): where each simulation left the tree
    tails: Records  # (slots,): what each simulation is worth from there
    candidates: Mask  # Where actions are in parts, it marks the backend's rows that are the root's.


def allocate_search(
    nodes: int, actions: int, slots: int = 1, trees: int = 1, in_parts: bool = False
) -> Search:
    """One of `trees`, which must all fit in memory."""
    return Search(
        allocate_tree(nodes, actions, trees),
        allocate_root(actions),
        np.zeros(1, UCB_STATE),
        np.zeros(1, COEFFICIENT),
        np.zeros((slots, min(nodes + 1, DEEPEST_TREE)), GAINS),  # Each step but the last reaches a node.
        np.zeros(slots, LEAF),
        np.zeros(slots, GAINS),
        np.zeros(actions * in_parts, np.int8),
    )
