"""The search where a Python function gives priors and values. It returns whenever leaves wait for those.

So one call of the function can serve the leaves of many searches, as in mctx.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search import evaluators, loop
from vr_agents.search import root as roots
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT, add_edges
from vr_agents.simulators import rollouts
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, env, portable
from vr_envs.core.frame import GAME_OVER, Floats, Mask, Observation

WAITING = -2  # It stands in place of the best action.
_OFFLINE = (None, None)  # A guided search learns nothing online.


class Queries(NamedTuple):
    """The positions that wait, a row each, and the last answers. Searches may share one."""

    size: NDArray[np.int64]  # (1,): how many rows are in use
    slots: NDArray[np.int64]
    features: Observation  # Only a compiled game writes them. Python reads other envs' slots itself.
    masks: Mask
    priors: Floats  # They hold but for a factor. A row that begins with NaN has none.
    values: Floats  # (rows, players), the mover's first
    rollout_share: float


def allocate_queries(rows: int, features: int, actions: int, players: int, rollout_share: float) -> Queries:
    asked = (
        np.zeros(rows, np.int64),
        np.zeros((rows, features), np.float32),
        np.zeros((rows, actions), np.int8),
    )
    answers = np.zeros((rows, actions)), np.zeros((rows, players))
    return Queries(np.zeros(1, np.int64), *asked, *answers, rollout_share)


@portable
def advance(
    simulator: Handle,
    search: Search,
    queries: Queries,
    seed: int,
    budget: int,
    done: int,
    count: int,
    answered: bool,
) -> int:
    """`loop.decide`, or else `WAITING`. After that, call it again with the queries `answered`."""
    tree, state = search.tree, search.root.state[0]
    if not answered:
        state.left, state.waiting = count, 0
        if done == 0 and not loop.begin(simulator, search, seed, budget, True):
            return tree.edges[0].action
        if done == 0 and search.ucb[0].has_prior:
            search.leaves[0].query = _ask(simulator, queries, AT_ROOT)
            return WAITING
    elif state.waiting:
        _finish_batch(simulator, search, queries, state.waiting)
    elif not np.isnan(queries.priors[search.leaves[0].query, 0]):
        evaluators.take_root_priors(search, queries.priors[search.leaves[0].query])
    loop.prepare(simulator, search, _OFFLINE, budget, 0)
    if state.left <= 0 or state.settled | state.only_prepares:
        return roots.best_action(search.root, tree)
    state.waiting = min(state.left, len(search.leaves), roots.left_in_round(state))
    state.left -= state.waiting
    for slot in range(state.waiting):
        _begin_simulation(simulator, search, queries, slot)
    return WAITING


@portable
def _ask(simulator: Handle, queries: Queries, slot: int) -> int:
    """Returns the query's row."""
    row, mask = queries.size[0], simulator.root_mask if slot == AT_ROOT else simulator.mask
    queries.size[0], queries.slots[row] = row + 1, slot
    for action in range(len(mask)):
        queries.masks[row, action] = mask[action]
    if not env.CALLS_PYTHON:
        env.show(simulator, slot, queries.features[row])
    return row


@portable
def _begin_simulation(simulator: Handle, search: Search, queries: Queries, slot: int) -> None:
    loop.select_and_expand(simulator, search, None, _OFFLINE, slot)
    leaf, mover = search.leaves[slot], env.status(simulator, slot).mover
    leaf.query, search.tails[slot].mover = NONE, mover
    if mover != GAME_OVER:
        env.look(simulator, slot)
        if search.ucb[0].has_prior and leaf.added != NONE:
            add_edges(search.tree, leaf.added, simulator.mask)
        if queries.rollout_share < 1 or leaf.added != NONE:
            leaf.query = _ask(simulator, queries, slot)
    if queries.rollout_share > 0 and not env.CALLS_PYTHON:  # The next simulation takes a game's one frame.
        rollouts.roll_out(simulator, 1, search.tails[slot:])


@portable
def _finish_batch(simulator: Handle, search: Search, queries: Queries, batch: int) -> None:
    players, share = simulator.config[0].players, queries.rollout_share
    if share > 0 and env.CALLS_PYTHON:
        rollouts.roll_out(simulator, batch, search.tails)
    for slot in range(batch):
        leaf, tail = search.leaves[slot], search.tails[slot]
        if leaf.query != NONE and search.ucb[0].has_prior and leaf.added > ROOT:
            evaluators.set_priors(search.tree, leaf.added, queries.priors[leaf.query])
        for player in range(players):
            value = 0.0 if leaf.query == NONE else queries.values[leaf.query, (player - tail.mover) % players]
            evaluators.mix_in_value(tail, player, value, share)
    for slot in range(batch):
        loop.finish(simulator, search, None, _OFFLINE, slot, (0, 0, 0, False))
