"""One decision on several threads.

Each thread is a lane with its own tree and its own chance. Lanes take the root's sweeps in turn, and their
roots are pooled whenever actions are dropped. What a lane runs depends only on the simulations' numbers,
never on timing, so a seed and a number of threads fix the result.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from vr_agents.search import game_operations
from vr_agents.search.compiled_simulator import CompiledSimulator, spaced
from vr_agents.search.estimates import estimate, pool_moments
from vr_agents.search.loop import run_trials
from vr_agents.search.operations import linked
from vr_agents.search.root import EQUAL, UCB, best_action, drop_worse_half, round_end
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings
from vr_agents.search.tree import ROOT, Tree, clear_moments, clear_tree
from vr_envs.core.compiling import compiled

_FIRST_SLICE = 4096  # To wake the threads costs as much as hundreds of simulations.


@functools.cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(count, "vr-planning")


@compiled
def _add_lane(pooled: Tree, lane: Tree, first: bool) -> None:
    control, sweeps = pooled.control[0], lane.control[0].sweeps
    control.cut_short = lane.control[0].cut_short + (0 if first else control.cut_short)
    control.sweeps = sweeps + (0 if first else control.sweeps)
    for index in range(pooled.nodes[ROOT].edges):
        edge, arm, theirs = pooled.edges[index], pooled.arms[index], lane.arms[index]
        if first:
            clear_moments(edge.samples)
            clear_moments(arm.samples)
            arm.return_squares = arm.lead_sum = arm.lead_squares = 0.0
        pool_moments(edge.samples, lane.edges[index].samples)
        edge.value = estimate(edge.samples, control.coefficient)
        arm.return_squares += theirs.return_squares + pool_moments(arm.samples, theirs.samples)
        arm.lead_sum += theirs.lead_sum
        arm.lead_squares += theirs.lead_squares
        if sweeps == control.sweeps:
            arm.rank_value = theirs.rank_value
        elif sweeps > 0 and theirs.rank_value > -np.inf:
            arm.rank_value += (theirs.rank_value - arm.rank_value) * sweeps / control.sweeps


class ThreadedSearcher(Searcher):
    """Its own tree is the pooled root."""

    simulator: CompiledSimulator

    def __init__(self, settings: Settings, simulator: CompiledSimulator) -> None:
        super().__init__(settings, simulator)
        self.first_slice = _FIRST_SLICE
        self._lanes = [
            (
                settings.build_tree(simulator.traits, lane=True),
                self.memory and self.memory._replace(features=spaced(self.memory.features)),
                simulator.new_table(),
            )
            for _ in range(settings.threads)
        ]

    def simulate(self, seed: int, budget: int, done: int, count: int) -> int:
        control = self.tree.control[0]
        best = super().simulate(seed, budget, done, count)
        if self.tree.nodes[ROOT]["edges"] == 1:
            return best
        while (left := done + count - control["lessons"] - control["finished"]) > 0:
            if control["finished"] == 0:
                self._open_lanes()
            end = max(round_end(control), control["finished"] + 1)
            self._run_until(min(control["finished"] + left, end))
            if control["finished"] >= end:
                drop_worse_half(self.tree)
                self._begin_round()
        return best_action(self.tree)

    def _open_lanes(self) -> None:
        arms = self.tree.nodes[ROOT]["edges"]
        for index, (tree, *_) in enumerate(self._lanes):
            tree.control[:] = self.tree.control
            clear_tree(tree)
            tree.control["edges"], tree.control["lane"] = arms, index
            tree.control["root_rule"] = UCB if self.tree.control["root_rule"] == UCB else EQUAL
            tree.nodes[ROOT], tree.edges[:arms], tree.arms[:] = (
                self.tree.nodes[ROOT],
                self.tree.edges[:arms],
                self.tree.arms,
            )
        self._begin_round()

    def _begin_round(self) -> None:
        for tree, *_ in self._lanes:
            tree.order[:], tree.control["arms_left"] = self.tree.order, self.tree.control["arms_left"]
            # A timed search may have cut a sweep short.
            tree.control["round_start"] = tree.control["finished"]

    def _run_until(self, total: int) -> None:
        control, lanes = self.tree.control[0], len(self._lanes)
        arms = int(control["arms_left"])
        sweeps, rest = divmod(int(total - control["round_start"]), arms)
        jobs = []
        for index, (tree, memory, table) in enumerate(self._lanes):
            share = (sweeps + lanes - 1 - index) // lanes * arms + rest * (sweeps % lanes == index)
            count = share - int(tree.control[0]["finished"] - tree.control[0]["round_start"])
            table = table._replace(real=self.simulator.table.real, root_mask=self.simulator.table.root_mask)
            jobs.append(
                functools.partial(linked(run_trials, game_operations), table, tree, memory, None, count)
            )
        running = [_helpers(lanes - 1, os.getpid()).submit(job) for job in jobs[1:]]
        jobs[0]()
        for index, (tree, *_) in enumerate(self._lanes):
            if index:
                running[index - 1].result()
            _add_lane(self.tree, tree, index == 0)
        control["started"] = control["finished"] = total
