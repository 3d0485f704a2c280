"""Root parallelism: one decision in several workers, each with its own tree and its own chance.

Workers take the root's sweeps in turn, and their roots are pooled whenever actions are dropped. What a
worker runs depends only on the simulations' numbers, never on timing, so a seed and their number fix the
result. The first worker is the caller's own searcher. It names the default action, and gets the pooled root.
"""

import math
import time
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from vr_agents.search import root as roots
from vr_agents.search.auto.situation import DEEP_TREE
from vr_agents.search.online import hooks
from vr_agents.search.online.solver import stands_beside
from vr_agents.search.root import EQUAL, HALVING, UCB, Root
from vr_agents.search.searcher import UNKNOWN_BUDGET, Searcher
from vr_agents.search.tree import clear_moments
from vr_agents.search.values.estimates import estimate, pool_moments
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Records
from vr_envs.jit import compiled

_SHARED = ("arms_left", "default", "margin", "deep")  # What workers take from the pooled root.


class Report(NamedTuple):
    root: Root
    edges: Records
    coefficient: float
    cut_short: int
    marks: Any  # The root's proofs, if there is a solver.
    tally: Any  # The returns that they rest on.
    leads: Any  # A model's, if there is one.


class Worker:
    """Its calls are the same in a thread and in a process."""

    def __init__(self, searcher: Searcher, index: int) -> None:
        self.searcher, self._index, self._seed = searcher, index, 0
        self.rule, self.cancelled = int(searcher.root["rule"]), False

    def open(self, seed: int, budget: int | None, stale: bool, proves: bool, candidates: Any) -> Report:
        """Begin a decision, and prepare it. With a budget of seconds, `budget` is None."""
        searcher, state, self._seed = self.searcher, self.searcher.root, seed
        if (stats := searcher.online[1]) is not None:
            stats.state["unsure"] = not proves
        if candidates is not None:
            searcher.offer(*candidates)
        searcher.stale, self.cancelled, began = stale, False, time.perf_counter()
        state["worker"], state["only_prepares"], state["rule"] = self._index, True, self.rule
        searcher.simulate(seed, budget or UNKNOWN_BUDGET, 0, min(budget or 1, searcher.simulator.first_slice))
        while not state["prepared"] and searcher.actions > 1:
            done = max(int(state["fitting"]), 1)
            share = (time.perf_counter() - began) / (searcher.settings.seconds or 1)
            more = min(done, 4096) if budget or not searcher.simulator.spec.calls_python else 1
            searcher.simulate(seed, budget or int(done / share), done, more)
        state["only_prepares"], state["rule"] = False, UCB if self.rule == UCB else EQUAL
        return self._report()

    def run(self, order: Any, shared: dict[str, Any], count: int, seconds: float | None) -> Report:
        searcher, state = self.searcher, self.searcher.root
        searcher.search.root.order[: len(order)], state["round_start"] = order, state["finished"]
        for name, value in shared.items():
            state[name] = value
        searcher.in_slices(self._run_slice, count, seconds)
        return self._report()

    def _run_slice(self, expected: int, done: int, more: int) -> int:
        if self.cancelled:
            raise KeyboardInterrupt
        return self.searcher.simulate(self._seed, UNKNOWN_BUDGET, 1, more)

    def _report(self) -> Report:
        searcher, count = self.searcher, self.searcher.actions
        (state, arms, order), stats = searcher.search.root, searcher.online[1]
        return Report(
            Root(_copy(state), _copy(arms[:count]), order[:count].copy()),
            _copy(searcher.search.tree.edges[:count]),
            searcher.search.coefficient[0]["value"],
            searcher.simulator.record[0]["cut_short"],
            stats and stats.solver.marks[:count].copy(),
            stats and stats.solver.tally.copy(),
            searcher.leads(),
        )


def _copy(records: Records) -> Records:
    """numpy copies records field by field, which takes ten times as long."""
    return records.view(np.uint8).copy().view(records.dtype)


class WorkerGroup(Protocol):
    """The workers beside the first. `call` gives each its own arguments, and returns all their reports."""

    own: Worker
    size: int
    shares_policy: bool  # Whether the first worker fits a rollout policy for all. If not, each fits its own.

    def attach(self, view: EnvView, observation: Any, info: Any) -> None: ...

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Report]: ...


def share_of(worker: int, workers: int, simulations: int, arms: int) -> int:
    sweeps, rest = divmod(simulations, arms)
    return (sweeps + workers - 1 - worker) // workers * arms + rest * (sweeps % workers == worker)


@compiled
def _add_report(
    pooled: Root, edges: Records, own: Root, its_edges: Records, coefficient: float, first: bool
) -> None:
    state, sweeps = pooled.state[0], own.state[0].sweeps
    state.sweeps = sweeps + (0 if first else state.sweeps)
    for index in range(len(edges)):
        edge, arm, theirs = edges[index], pooled.arms[index], own.arms[index]
        if first:
            clear_moments(edge.samples)
            clear_moments(arm.samples)
            arm.return_squares = arm.lead_sum = arm.lead_squares = arm.sweeps = 0
        pool_moments(edge.samples, its_edges[index].samples)
        edge.value = estimate(edge.samples, coefficient)
        arm.return_squares += theirs.return_squares + pool_moments(arm.samples, theirs.samples)
        arm.lead_sum += theirs.lead_sum
        arm.lead_squares += theirs.lead_squares
        arm.sweeps += theirs.sweeps
        if sweeps == state.sweeps:
            arm.rank_value = theirs.rank_value
        elif sweeps > 0 and theirs.rank_value > -np.inf:
            arm.rank_value += (theirs.rank_value - arm.rank_value) * sweeps / state.sweeps


class Driver:
    def __init__(self, searcher: Searcher, group: WorkerGroup) -> None:
        self._searcher, self._group, self._settings = weakref.proxy(searcher), group, searcher.settings
        self.attach, self._knows_its_depth = group.attach, searcher.resolution.model_use == DEEP_TREE

    def decide(self, seed: int, simulations: int | None, seconds: float | None) -> int:
        searcher, settings, group = self._searcher, self._settings, self._group
        if seconds is not None:
            searcher.load_code()
        self._end, budget, stats = (
            time.perf_counter() + (seconds or math.inf),
            simulations,
            searcher.online[1],
        )
        if budget and not (group.shares_policy or settings.learned or searcher.offered):
            budget = -(-budget // group.size)
        proves = stats is not None and stats.state[0]["uses_solver"] and not stats.state[0]["unsure"]
        reports = group.call("open", [(seed, budget, searcher.stale, proves, searcher.offered)] * group.size)
        self._pooled = pooled = reports[0]
        if len(pooled.edges) == 1:
            return int(pooled.edges[0]["action"])
        state, arms = pooled.root.state[0], pooled.root.arms
        for report in reports[1:]:
            arms["fitting"] += report.root.arms["fitting"]
        state["rule"], self._cut_short = group.own.rule, 0
        state["budget"] = (simulations or UNKNOWN_BUDGET) - arms["fitting"].sum()
        if state["deep"] and not self._knows_its_depth:  # A first sweep shows whether there is chance.
            self._run(min(group.size * state["arms_left"], state["budget"]), 1.0)
        while state["finished"] < state["budget"] and (
            time.perf_counter() < self._end or not state["finished"]
        ):
            self._run_round()
        return self._close()

    def _run_round(self) -> None:
        state, timed = self._pooled.root.state[0], self._settings.seconds is not None
        arms, sweeps, end = int(state["arms_left"]), int(state["sweeps"]), int(state["budget"])
        halves = state["rule"] == HALVING and not state["deep"] and arms > 2
        if halves and not timed:  # A slow process should not wait idle, so there each gets as many sweeps.
            start = int(state["round_start"])
            stride = arms * (1 if self._group.shares_policy else self._group.size)
            end = min(end, start + math.ceil((roots.round_end(state) - start) / stride) * stride)
        self._run(end - int(state["finished"]), 1 / math.ceil(math.log2(arms)) if halves else 1.0)
        if halves and (state["sweeps"] > sweeps if timed else state["finished"] < state["budget"]):
            roots.drop_worse_half(self._pooled.root)

    def _run(self, count: int, share_of_time: float) -> None:
        (root, edges, *_), size = self._pooled, self._group.size
        state, marks = root.state[0], self._pooled.marks
        swept = state["rule"] != UCB and not (state["deep"] and (state["finished"] or self._knows_its_depth))
        arms, shared = int(state["arms_left"]) if swept else 1, {name: state[name] for name in _SHARED}
        seconds = self._settings.seconds and share_of_time * max(self._end - time.perf_counter(), 0)
        shares = [share_of(worker, size, int(count), arms) for worker in range(size)]
        reports = self._group.call("run", [(root.order, shared, share, seconds) for share in shares])
        states = [report.root.state[0] for report in reports]
        state["started"] = state["finished"] = sum(one["finished"] for one in states)
        state["deep"] &= all(one["deep"] for one in states)
        self._cut_short = sum(report.cut_short for report in reports)
        for worker, report in enumerate(reports):
            _add_report(root, edges, report.root, report.edges, reports[0].coefficient, worker == 0)
        if marks is not None:
            marks[:] = 0
            for report in reports:  # One's proof holds for all, unless others saw what would undo it.
                proven = (report.marks != 0) & stands_beside(report.tally, [one.tally for one in reports])
                marks[proven], root.arms["return_squares"][proven] = report.marks[proven], 0
                edges["value"][proven] = report.edges["value"][proven]
        self._searcher.pool_leads(self._pooled, [report.leads for report in reports])

    def _close(self) -> int:
        """The first worker takes the pooled root for its own."""
        searcher, (root, edges, *_), count = self._searcher, self._pooled, len(self._pooled.edges)
        search, stats = searcher.search, searcher.online[1]
        search.tree.edges[:count], search.root.arms[:count], search.root.order[:count] = (
            edges,
            root.arms,
            root.order,
        )
        for name in (*_SHARED, "sweeps", "rule"):
            searcher.root[name] = root.state[0][name]
        searcher.simulator.record["cut_short"] = self._cut_short
        if stats is None:
            return roots.best_action(search.root, search.tree)
        stats.solver.marks[:count] = self._pooled.marks
        stats.solver.tally["marked"] = max(stats.solver.tally[0]["marked"], count)
        return hooks.best_action(search, roots.best_action(search.root, search.tree), None, stats)
