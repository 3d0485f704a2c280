"""The statistic by which a root's actions were ranked, and the policy that it implies."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.on_model.lookahead import Lookahead
from vr_agents.search.online.statistics import Statistics
from vr_agents.search.root import UCB, lead_error
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT
from vr_agents.search.values.estimates import coefficient
from vr_agents.simulators.protocol import NONE
from vr_envs.core.frame import Floats, Frame, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import squared

# The rows of a table with a column for each root action.
ACTION, VALUE, STDERR, VISITS, LEAD, LEAD_STDERR, WEIGHT, TABLE_ROWS = range(8)

_CLOSEST = 0.9  # Of the choice's weight, the most that another action can have.
_LOGISTIC_SLOPE = 1.7  # At this slope the logistic curve is nearly the normal one.

Caller = Callable[..., Any]
"""Takes a compiled function and its arguments, and runs it compiled or interpreted."""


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


@inlined
def _standard_error(arm: Record, slope: float) -> float:
    samples = arm.samples
    squares = arm.return_squares + 2 * slope * samples.cross_products + squared(slope) * samples.luck_squares
    return (
        math.sqrt(max(squares, 0.0) / (samples.count - 1) / samples.count) if samples.count > 1 else math.nan
    )


@compiled
def write_evidence(
    search: Search, stats: Statistics | None, lookahead: Lookahead | None, best: int, table: Floats
) -> int:
    """Fill in all rows but `WEIGHT`. Returns the column of the action `best`."""
    root, edges, count, chosen = search.root, search.tree.edges, search.tree.nodes[ROOT].edges, 0
    state = root.state[0]
    # For now `LEAD` gets the ranking value, and `LEAD_STDERR` the spread of the paired differences.
    for at in range(count):
        edge, arm = edges[at], root.arms[at]
        table[ACTION, at], table[VISITS, at] = edge.action, edge.samples.count + arm.fitting
        table[VALUE, at] = edge.value if edge.samples.count else math.nan
        table[STDERR, at] = _standard_error(arm, coefficient(edge.samples, search.coefficient[0].value))
        ranked = arm.rank_value > -math.inf and not (
            stats is not None and count > 1 and stats.solver.marks[at]
        )
        table[LEAD, at] = arm.rank_value if ranked else table[VALUE, at]
        table[LEAD_STDERR, at] = lead_error(arm) * math.sqrt(arm.sweeps) if arm.sweeps > 1 else math.nan
        chosen = at if edge.action == best else chosen
    if state.default == NONE and table[LEAD_STDERR, chosen] > 0:  # Differences were taken from another arm.
        table[LEAD_STDERR, root.order[0]] = table[LEAD_STDERR, chosen]
    reference = chosen if state.default == NONE else state.default
    level = table[LEAD, reference]
    for at in range(count):
        arm, lead = root.arms[at], table[LEAD, at] - level
        if state.deep or state.rule == UCB:
            error = math.sqrt(squared(table[STDERR, at]) + squared(table[STDERR, reference]))
        else:
            lead = lead if math.isnan(arm.lead) else arm.lead
            error = table[LEAD_STDERR, at] / math.sqrt(max(arm.samples.count, 1))
        if lookahead is not None and count > 1:  # Its edges hold leads, which rest on the default's mean.
            lead, error = edges[at].value, lookahead.leads[at].stderr
            table[VALUE, at] += edges[reference].samples.mean_return
        table[LEAD, at], table[LEAD_STDERR, at] = (0.0, 0.0) if at == reference else (lead, error)
    return chosen


@compiled
def write_weights(state: Record, table: Floats, count: int, chosen: int) -> None:
    """Where visits follow merit, their shares. Otherwise roughly each action's chance of being the best."""
    by_visits, doubt = state.deep or state.rule == UCB, table[LEAD_STDERR, chosen]
    total = top = max(table[VISITS, chosen], 1.0) if by_visits else 1.0
    for at in range(count):
        weight, behind = table[VISITS, at], table[LEAD, chosen] - table[LEAD, at]
        if not by_visits:
            error = math.sqrt(
                squared(table[LEAD_STDERR, at]) + (0.0 if math.isnan(doubt) else squared(doubt))
            )
            error = max(abs(behind) / 2 if math.isnan(error) else error, 1e-100)
            weight = math.exp(-_LOGISTIC_SLOPE * max(behind, 0.0) / error)
            weight = 0.0 if math.isnan(behind + weight) else weight
        table[WEIGHT, at] = top if at == chosen else min(weight, _CLOSEST * top)
        total += table[WEIGHT, at] * (at != chosen)
    for at in range(count):
        table[WEIGHT, at] /= total


def evidence_of(
    search: Search, stats: Statistics | None, lookahead: Lookahead | None, best: int, call: Caller
) -> Evidence:
    table = np.empty((TABLE_ROWS, search.tree.nodes[ROOT]["edges"]))
    chosen = call(write_evidence, search, stats, lookahead, best, table)
    default = search.root.state[0]["default"]
    actions, values, stderr, visits, leads, errors, _ = table
    return Evidence(
        actions.astype(int), values, stderr, visits.astype(np.int64), leads, errors, chosen, int(default)
    )


def evidence_in(tables: Floats, places: Frame) -> Iterator[tuple[Evidence, Floats]]:
    """Each table's evidence as reported, and its weights. `places` has its count, choice and default."""
    actions, values, stderr, visits, leads, errors, weights = (
        tables[:, :, : places[:, 0].max()].swapaxes(0, 1).copy()
    )
    whole = Evidence(
        actions.astype(int), values, stderr, visits.astype(np.int64), leads, errors, *places.T[1:]
    )
    actions, visits, errors = whole.actions, whole.visits, reported_errors(whole)
    for row, (count, chosen, default) in enumerate(places.tolist()):
        own = row, slice(count)
        columns = actions[own], values[own], stderr[own], visits[own], leads[own], errors[own]
        yield Evidence(*columns, chosen, default), weights[own]


def reported_errors(found: Evidence) -> Floats:
    """The leads' standard errors. Paired differences that happen to be all alike do not prove a lead exact.

    There the error is what it would be had one pair differed as much as the returns do; or, if those were
    all alike too, the part of the lead that a fitted value gave. `found` may have a row for each of many.
    """
    place = np.where(found.default == NONE, found.chosen, found.default)
    reference = (np.arange(len(place))[:, None], place[:, None]) if place.ndim else place
    unpaired = np.hypot(found.stderr, found.stderr[reference])
    with np.errstate(invalid="ignore"):
        fitted = abs(found.leads - (found.values - found.values[reference]))
        fitted[fitted <= 1e-9 * abs(found.values)] = 0
        least = np.where(unpaired == 0, fitted, unpaired / np.sqrt(np.maximum(found.visits, 1)))
        alike = found.lead_stderr <= 1e-6 * np.nan_to_num(unpaired)
    alike[reference] = False
    return np.where(alike, least, found.lead_stderr)


def action_weights(search: Search, found: Evidence, call: Caller) -> Floats:
    table = np.empty((TABLE_ROWS, count := len(found.visits)))
    table[VISITS], table[LEAD], table[LEAD_STDERR] = found.visits, found.leads, found.lead_stderr
    call(write_weights, search.root.state[0], table, count, found.chosen)
    return table[WEIGHT]
