"""Plans for all rows of a compiled game with a user's functions. One call serves all their leaves."""

from typing import Any

import numpy as np

from vr_agents.search.components.guides import Guides
from vr_agents.search.parallel import queries
from vr_agents.search.parallel.queries import WAITING, Queries
from vr_agents.search.parallel.rows import RowPlanner, Targets, enter_row, one_for_each_row, write_targets
from vr_agents.search.plan import Plan
from vr_agents.search.report import evidence
from vr_agents.search.report.tree_view import snapshots
from vr_agents.search.settings import Settings
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT
from vr_agents.simulators import compiled_operations
from vr_agents.simulators.protocol import linked
from vr_envs.core.frame import Floats, Frame, Records
from vr_envs.core.vector_env import Rows
from vr_envs.jit import large
from vr_envs.jit.intrinsics import shifted

_MOST_BYTES = 2**30  # Of the trees that grow side by side. Further rows wait their turn.

_advance = linked(queries.advance, compiled_operations)


@large
def _advance_rows(
    simulator: Any,
    searches: Search,
    stride: int,
    asked: Queries,
    frames: Frame,
    jobs: Records,
    budget: int,
    rows: Any,
    answered: bool,
) -> bool:
    """Returns whether any still waits."""
    waits = False
    for place in range(len(rows)):
        job, search = jobs[rows[place]], shifted(searches, place * stride)
        if job.action == WAITING or not answered:
            enter_row(simulator, search, frames[rows[place]], job)
            simulator.config[0].cut_short = job.cut
            job.action = _advance(simulator, search, asked, job.seed, budget, 0, budget, answered)
            job.searched = search.tree.nodes[ROOT].edges > 1
            job.cut, waits = simulator.config[0].cut_short, waits | (job.action == WAITING)
    return waits


@large
def _report_rows(
    searches: Search, stride: int, jobs: Records, rows: Any, tables: Floats, places: Frame, targets: Targets
) -> None:
    """`places` gets each row's count of actions, and the places of its choice and its default among them."""
    for place in range(len(rows)):
        search, row = shifted(searches, place * stride), rows[place]
        places[place, 1] = write_targets(search, None, None, jobs[row].action, row, (tables[place], targets))
        places[place, 0], places[place, 2] = search.tree.nodes[ROOT].edges, search.root.state[0].default


class GuidedRowPlanner(RowPlanner):
    """Each row has a tree of its own. One thread runs them all, since the functions take most of the time."""

    def __init__(self, settings: Settings, rows: Rows) -> None:
        super().__init__(settings, rows, threads=1)
        first = self._searchers[0]
        self._at_once = int(
            np.clip(_MOST_BYTES // one_for_each_row(first.search, 1).stride, 1, len(self._jobs))
        )
        self._searches = one_for_each_row(first.search, self._at_once)
        self._guides = Guides(settings, first.simulator, first.resolution.deepest > 1, self._at_once)
        self._plans: list[Plan | None] | None = None

    def plan(self, seeds: list[int], running: Any) -> list[Plan | None]:
        self._plans = plans = list[Plan | None]([None] * len(seeds))
        try:
            self.act(seeds, running)
        finally:
            self._plans = None
        return plans

    def _plan_some(self, waiting: Any, targets: Targets | None) -> int:
        simulator, rows, asked = self._searchers[0].simulator, waiting[: self._at_once], self._guides.queries
        searches, answered = (self._searches.first, self._searches.stride), False
        asked.size[0] = 0
        work: Any = (asked, self._frames, self._jobs, self._settings.simulations, rows)
        while _advance_rows(simulator.handle, *searches, *work, answered):  # type: ignore[call-arg]
            self._guides.answer()
            answered = True
        if targets or self._plans:
            shape = len(self._jobs), simulator.spec.actions
            tables = np.zeros((len(rows), evidence.TABLE_ROWS, shape[1]))
            places = np.empty((len(rows), 3), np.int64)
            targets = targets or (np.empty(shape, np.float32), np.empty(shape[0]))
            _report_rows(*searches, self._jobs, rows, tables, places, targets)
            if self._plans:
                self._report(self._plans, rows, tables, places)
        return len(rows)

    def _report(self, plans: list[Plan | None], rows: Any, tables: Floats, places: Frame) -> None:
        searcher, trees = self._searchers[0], None
        searcher.simulator.record["cut_short"] = self._jobs["cut"].sum()
        if searcher.resolution.deepest > 1:
            trees = snapshots(self._searches.stacked(len(rows)).tree, searcher.simulator)
        for row, plan in zip(rows.tolist(), searcher.reports(tables, places, trees), strict=True):
            plans[row] = plan
