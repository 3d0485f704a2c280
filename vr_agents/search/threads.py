"""One decision of a compiled game, with a thread for each of its `lanes`."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

from vr_agents.search import game_operations
from vr_agents.search.compiled_simulator import CompiledSimulator, spaced
from vr_agents.search.lanes import add_lane, share_of
from vr_agents.search.loop import run_trials
from vr_agents.search.operations import linked
from vr_agents.search.root import EQUAL, UCB, best_action, drop_worse_half, round_end
from vr_agents.search.searcher import Searcher
from vr_agents.search.settings import Settings
from vr_agents.search.tree import ROOT, clear_tree

_FIRST_SLICE = 4096  # To wake the threads costs as much as hundreds of simulations.


def count_cores() -> int:
    import joblib  # Slow to import. It knows of containers' limits.

    return joblib.cpu_count()


@functools.cache
def helper_threads(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(count, "vr-planning")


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
        arms, jobs = int(control["arms_left"]), []
        for index, (tree, memory, table) in enumerate(self._lanes):
            share = share_of(index, lanes, int(total - control["round_start"]), arms)
            count = share - int(tree.control[0]["finished"] - tree.control[0]["round_start"])
            table = table._replace(real=self.simulator.table.real, root_mask=self.simulator.table.root_mask)
            jobs.append(
                functools.partial(linked(run_trials, game_operations), table, tree, memory, None, count)
            )
        running = [helper_threads(lanes - 1, os.getpid()).submit(job) for job in jobs[1:]]
        jobs[0]()
        for index, (tree, *_) in enumerate(self._lanes):
            if index:
                running[index - 1].result()
            add_lane(self.tree, tree, index == 0)
        control["started"] = control["finished"] = total
