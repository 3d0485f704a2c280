"""Plans for all rows of a compiled game's vector env in one compiled call on each thread.

Each row gets the action that its own planner would give it.
Trees belong to threads, and what is learned online to rows.
"""

import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.runs.workers import count_cores, helper_threads
from vr_agents.search import loop
from vr_agents.search.choosing import take_searcher
from vr_agents.search.report import evidence
from vr_agents.search.settings import Settings
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT
from vr_agents.simulators import compiled_operations
from vr_agents.simulators.choosing import runs_compiled
from vr_agents.simulators.protocol import linked
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats, Frame, Records, clear, copy_frame
from vr_envs.core.vector_env import NO_LIMIT, Rows
from vr_envs.jit import inlined, large
from vr_envs.jit.intrinsics import shifted

_MOST_SIMULATIONS = 20_000  # A call cannot hear Ctrl-C. With more, Python's share is nothing anyway.
_CALL_SECONDS, _SECONDS_WORTH_A_THREAD = 0.1, 2e-4
_ALIGNMENT = 64

JOB = np.dtype(
    [(name, np.int64) for name in ("seed", "horizon", "depth", "forget", "action", "searched", "cut")]
)

Targets = tuple[NDArray[np.float32], Floats]
"""For each row, its plan's `action_weights` by action, and the value of the action that it chose."""

_decide = linked(loop.decide, compiled_operations)


@inlined
def enter_row(simulator: Any, search: Search, frame: Frame, job: Any) -> None:
    copy_frame(simulator.real, frame)
    simulator.config[0].horizon, search.tree.size[0].max_depth = job.horizon, job.depth


@inlined
def write_targets(search: Search, stats: Any, lookahead: Any, best: int, row: int, out: Any) -> int:
    """Returns the choice's place in the evidence."""
    scratch, (weights, values), count = out[0], out[1], search.tree.nodes[ROOT].edges
    chosen = evidence.write_evidence(search, stats, lookahead, best, scratch)
    evidence.write_weights(search.root.state[0], scratch, count, chosen)
    clear(weights[row])
    for at in range(count):
        weights[row, int(scratch[evidence.ACTION, at])] = scratch[evidence.WEIGHT, at]
    values[row] = scratch[evidence.VALUE, chosen]
    return chosen


@large
def _plan(
    simulator: Any,
    search: Search,
    evaluator: Any,
    lookahead: Any,
    online: Any,
    stride: int,
    frames: Frame,
    jobs: Records,
    budget: int,
    rows: Any,
    out: tuple[Floats, Targets] | None,
) -> None:
    """`out` has room for one row's evidence, and takes all rows' targets."""
    for row in rows:
        job, own = jobs[row], shifted(online, row * stride)
        enter_row(simulator, search, frames[row], job)
        job.action = _decide(simulator, search, evaluator, own, job.seed, budget, 0, budget, job.forget != 0)
        job.searched = search.tree.nodes[ROOT].edges > 1
        job.cut = simulator.config[0].cut_short * job.searched
        if out is not None:
            write_targets(search, own[1], lookahead, job.action, row, out)


def _arrays_in(bundle: Any) -> Iterator[np.ndarray]:
    if isinstance(bundle, np.ndarray):
        yield bundle
    for part in bundle if isinstance(bundle, tuple) else ():
        yield from _arrays_in(part)


class ByRow(NamedTuple):
    """Bundles of arrays in one block. Compiled code finds a row's by shifting the `first` by its `stride`."""

    first: Any
    stride: int

    def stacked(self, rows: int) -> Any:
        """A view of the first so many, whose arrays have a row for each."""
        spread = np.lib.stride_tricks.as_strided
        return _each_array(
            lambda one: spread(one, (rows, *one.shape), (self.stride, *one.strides)), self.first
        )


def _each_array(function: Any, bundle: Any) -> Any:
    if isinstance(bundle, np.ndarray):
        return function(bundle)
    return bundle and getattr(bundle, "_make", tuple)(_each_array(function, part) for part in bundle)


def one_for_each_row(bundle: Any, rows: int) -> ByRow:
    """Only single records hold settings, so only those are copied."""
    sizes = [-(-array.nbytes // _ALIGNMENT) * _ALIGNMENT for array in _arrays_in(bundle)]
    block, starts = np.zeros((rows, sum(sizes)), np.uint8), iter(np.cumsum([0, *sizes]).tolist())

    def move(part: Any) -> Any:
        start = next(starts)
        if part.dtype.names and part.shape == (1,):
            block[:, start : start + part.nbytes] = np.frombuffer(part.tobytes(), np.uint8)
        return np.ndarray(part.shape, part.dtype, block, start)

    return ByRow(_each_array(move, bundle), sum(sizes))


def suits_rows(settings: Settings, rows: Rows) -> bool:
    """Whether they can be planned at once. An opponent's moves would not count against a time limit."""
    alone = settings.threads == settings.workers == 1 and settings.selection is None
    alone &= settings.model_weight in (0, 1) and (settings.simulations or np.inf) <= _MOST_SIMULATIONS
    timed_rival = EnvView(rows.single).has_rival and rows.limit != NO_LIMIT
    return alone and not (timed_rival or rows.single.game.continuous) and runs_compiled(settings.needs)


class RowPlanner:
    def __init__(self, settings: Settings, rows: Rows, threads: int | None = None) -> None:
        self._settings, self._rows, count = settings, rows, len(rows.frames)
        self._envs = [
            rows.env_at(int(rows.over().argmin())) for _ in range(min(threads or count_cores(), count))
        ]
        self._searchers: list[Any] = [take_searcher({}, settings, self._envs[0], None, None)[1]]
        quiet = settings.changed(on_peeking="allow")
        self._searchers += [take_searcher({}, quiet, env, None, None)[1] for env in self._envs[1:]]
        self._online = one_for_each_row(self._searchers[0].online, count)
        self._jobs, self._row_seconds = np.zeros(count, JOB), _CALL_SECONDS
        self._jobs["forget"] = True
        self._seeds, self._frames = rows.seeds.copy(), rows.frames.copy()

    def act(self, seeds: list[int], running: Any = None, targets: Targets | None = None) -> Any:
        """`seeds` has each row's for this decision. Rows that are not `running` get any action."""
        rows, jobs, first = self._rows, self._jobs, self._searchers[0]
        for searcher, env in zip(self._searchers, self._envs, strict=True):
            searcher.attach(EnvView(env), None, None)
        jobs["seed"] = seeds
        jobs["horizon"] = np.minimum(first.simulator.horizon, np.maximum(rows.limit - rows.steps, 1))
        jobs["depth"] = np.minimum(jobs["horizon"], first.resolution.deepest)
        jobs["forget"] |= (rows.seeds != self._seeds) | (rows.frames == self._frames).all(axis=1)
        self._seeds[:], self._frames[:], jobs["cut"], jobs["searched"] = rows.seeds, rows.frames, 0, False
        waiting = np.arange(len(jobs)) if running is None else np.flatnonzero(running)
        while len(waiting):
            waiting = waiting[self._plan_some(waiting, targets) :]
        jobs["forget"] = np.where(jobs["searched"], not self._settings.remember, jobs["forget"])
        first.simulator.record["cut_short"] = jobs["cut"][jobs["horizon"] == first.simulator.horizon].sum()
        first.simulator.doubts()
        return jobs["action"].copy()

    def _plan_some(self, waiting: Any, targets: Targets | None) -> int:
        """Plan for the first of those rows, and return how many."""
        rows = waiting[: len(self._searchers) * max(int(_CALL_SECONDS / self._row_seconds), 1)]
        threads = min(len(self._searchers), int(len(rows) * self._row_seconds / _SECONDS_WORTH_A_THREAD) + 1)
        began, helpers = time.perf_counter(), helper_threads(max(len(self._searchers) - 1, 1), os.getpid())
        running = [
            helpers.submit(self._plan_with, at, rows[at::threads].copy(), targets) for at in range(1, threads)
        ]
        try:
            self._plan_with(0, rows[::threads].copy(), targets)
        finally:
            for job in running:
                job.result()
        self._row_seconds = max(time.perf_counter() - began, 1e-9) * threads / len(rows)
        return len(rows)

    def _plan_with(self, thread: int, rows: Any, targets: Targets | None) -> None:
        searcher = self._searchers[thread]
        own = (searcher.simulator.handle, searcher.search, searcher.evaluator, searcher.lookahead)
        out = targets and (np.empty((evidence.TABLE_ROWS, targets[0].shape[1])), targets)
        work: Any = (self._frames, self._jobs, self._settings.simulations, rows, out)
        _plan(*own, self._online.first, self._online.stride, *work)
