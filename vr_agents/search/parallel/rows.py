"""Plans for all rows of a compiled game's vector env in one compiled call on each thread.

Each row gets the action that its own planner would give it.
Trees belong to threads, and what is learned online to rows.
"""

import os
import time
from collections.abc import Iterator
from typing import Any, Self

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
from vr_envs.core.vector_env import GameVectorEnv, rows_of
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
def _enter(simulator: Any, search: Search, frame: Frame, job: Any) -> None:
    copy_frame(simulator.real, frame)
    simulator.config[0].horizon, search.tree.size[0].max_depth = job.horizon, job.depth


@inlined
def _write_targets(search: Search, stats: Any, lookahead: Any, best: int, row: int, out: Any) -> None:
    scratch, (weights, values), count = out[0], out[1], search.tree.nodes[ROOT].edges
    chosen = evidence.write_evidence(search, stats, lookahead, best, scratch)
    evidence.write_weights(search.root.state[0], scratch, count, chosen)
    clear(weights[row])
    for at in range(count):
        weights[row, int(scratch[evidence.ACTION, at])] = scratch[evidence.WEIGHT, at]
    values[row] = scratch[evidence.VALUE, chosen]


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
        _enter(simulator, search, frames[row], job)
        job.action = _decide(simulator, search, evaluator, own, job.seed, budget, 0, budget, job.forget != 0)
        job.searched = search.tree.nodes[ROOT].edges > 1
        job.cut = simulator.config[0].cut_short * job.searched
        if out is not None:
            _write_targets(search, own[1], lookahead, job.action, row, out)


def _arrays_in(bundle: Any) -> Iterator[np.ndarray]:
    if isinstance(bundle, np.ndarray):
        yield bundle
    for part in bundle if isinstance(bundle, tuple) else ():
        yield from _arrays_in(part)


def _one_for_each_row(bundle: Any, rows: int) -> tuple[Any, int]:
    """The first row's, and the bytes from one row's to the next. Only single records hold settings."""
    sizes = [-(-array.nbytes // _ALIGNMENT) * _ALIGNMENT for array in _arrays_in(bundle)]
    block, starts = np.zeros((rows, sum(sizes)), np.uint8), iter(np.cumsum([0, *sizes]).tolist())

    def move(part: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return part and getattr(part, "_make", tuple)(map(move, part))
        start = next(starts)
        if part.dtype.names and part.shape == (1,):
            block[:, start : start + part.nbytes] = np.frombuffer(part.tobytes(), np.uint8)
        return np.ndarray(part.shape, part.dtype, block, start)

    return move(bundle), sum(sizes)


class RowPlanner:
    def __init__(self, settings: Settings, envs: GameVectorEnv) -> None:
        self._settings, self._rows, count = settings, (rows := rows_of(envs)), envs.num_envs
        self._envs = [envs.row_env(int(rows.over().argmin())) for _ in range(min(count_cores(), count))]
        self._searchers: list[Any] = [take_searcher({}, settings, self._envs[0], None, None)[1]]
        quiet = settings.changed(on_peeking="allow")
        self._searchers += [take_searcher({}, quiet, env, None, None)[1] for env in self._envs[1:]]
        self._online = _one_for_each_row(self._searchers[0].online, count)
        self._jobs, self._row_seconds = np.zeros(count, JOB), _CALL_SECONDS
        self._jobs["forget"] = True
        self._seeds, self._frames = rows.seeds.copy(), rows.frames.copy()

    @classmethod
    def of(cls, settings: Settings, rows: GameVectorEnv) -> Self | None:
        """It gives None where the rows must be planned one at a time."""
        single = rows_of(rows).single
        alone = settings.threads == settings.workers == 1 and single.rival is None
        alone &= settings.selection is None and settings.model_weight in (0, 1)
        if not alone or (settings.simulations or np.inf) > _MOST_SIMULATIONS or single.game.continuous:
            return None
        return cls(settings, rows) if runs_compiled(settings.needs) else None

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
            count = len(self._searchers) * max(int(_CALL_SECONDS / self._row_seconds), 1)
            self._plan(waiting[:count], targets)
            waiting = waiting[count:]
        jobs["forget"] = np.where(jobs["searched"], not self._settings.remember, jobs["forget"])
        first.simulator.record["cut_short"] = jobs["cut"][jobs["horizon"] == first.simulator.horizon].sum()
        first.simulator.doubts()
        return jobs["action"].copy()

    def _plan(self, rows: Any, targets: Targets | None) -> None:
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

    def _plan_with(self, thread: int, rows: Any, targets: Targets | None) -> None:
        searcher = self._searchers[thread]
        own = (searcher.simulator.handle, searcher.search, searcher.evaluator, searcher.lookahead)
        out = targets and (np.empty((evidence.TABLE_ROWS, targets[0].shape[1])), targets)
        work: Any = (self._frames, self._jobs, self._settings.simulations, rows, out)
        _plan(*own, *self._online, *work)
