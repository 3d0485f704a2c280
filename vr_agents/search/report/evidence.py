"""The statistic by which a root's actions were ranked, and the policy that it implies."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.root import UCB, summarise
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT
from vr_agents.simulators.protocol import NONE
from vr_envs.core.frame import Floats
from vr_envs.jit.interpreting import interpret

_CLOSEST = 0.9  # Of the choice's weight, the most that another action can have.


class Evidence(NamedTuple):
    """`Plan` describes the columns. `chosen` and `default` are places in them."""

    actions: NDArray[Any]
    values: Floats
    stderr: Floats
    visits: NDArray[np.int64]
    leads: Floats
    lead_stderr: Floats
    chosen: int
    default: int


def evidence_of(search: Search, best: int, kept: Any, lookahead: Any, interpreted: bool) -> Evidence:
    count, state = int(search.tree.nodes[ROOT]["edges"]), search.root.state[0]
    (functools.partial(interpret, summarise) if interpreted else summarise)(
        search.root, search.tree.edges, search.coefficient[0]["value"], table := np.empty((7, count))
    )
    actions, values, stderr, visits, ranks, frozen, spreads = table
    chosen, default = int(np.argmax(actions == best)), int(state["default"])
    if kept is not None and count > 1:
        ranks = np.where(kept.solver.marks[:count] != 0, values, ranks)
    reference = chosen if default == NONE else default
    leads = ranks - ranks[reference]
    if state["deep"] or state["rule"] == UCB:
        errors = np.hypot(stderr, stderr[reference])
    else:
        if default == NONE and spreads[chosen] > 0:  # Differences were taken from another arm.
            spreads[search.root.order[0]] = spreads[chosen]
        leads = np.where(np.isnan(frozen), leads, frozen)
        errors = spreads / np.sqrt(np.maximum(search.root.arms["samples"]["count"][:count], 1))
    if lookahead is not None and count > 1:  # Its edges hold leads, which rest on the default's mean.
        leads, errors = search.tree.edges["value"][:count].copy(), lookahead.leads["stderr"][:count].copy()
        values = values + search.tree.edges[default]["samples"]["mean_return"]
    leads[reference] = errors[reference] = 0.0
    return Evidence(
        actions.astype(int), values, stderr, visits.astype(np.int64), leads, errors, chosen, default
    )


def action_weights(found: Evidence, by_visits: bool) -> Floats:
    """Where visits follow merit, their shares. Otherwise roughly each action's chance of being the best."""
    if by_visits:
        weights = found.visits.astype(float)
    else:
        behind = found.leads[found.chosen] - found.leads
        errors = np.hypot(found.lead_stderr, np.nan_to_num(found.lead_stderr[found.chosen]))
        errors = np.where(np.isnan(errors), abs(behind) / 2, errors)
        # A logistic curve of this slope is nearly the normal one.
        weights = np.nan_to_num(np.exp(-1.7 * np.maximum(behind, 0) / np.maximum(errors, 1e-100)))
        weights[found.chosen] = 1.0
    top = weights[found.chosen] or 1.0
    weights = np.minimum(weights, _CLOSEST * top)
    weights[found.chosen] = top
    return weights / weights.sum()
