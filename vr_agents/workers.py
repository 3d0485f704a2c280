"""Where jobs run: in this process, in local worker processes, or on a Dask cluster."""

import collections
import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from vr_envs.core.checks import InputError, check_int, require_extra

Jobs = Sequence[tuple[Any, ...]]

_CONNECT_SECONDS = 5
_JOBS_AHEAD = 16  # For each worker. More would only fill the scheduler's memory.

# Episodes seed the global generators, so a worker's threads must take turns.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Pool:
    """`run(function, jobs)` yields `function(*job)` for each job, in order. `size` can run at once."""

    run: Callable[[Callable[..., Any], Jobs], Iterator[Any]]
    size: int


def check_workers(workers: Any, scheduler: Any = None) -> None:
    if workers != -1:
        check_int("workers (or -1 for every core)", workers, 1, 4096)
    if scheduler is not None:
        require_extra("cluster", "distributed")
        if not (isinstance(scheduler, str) and scheduler.strip()) and not hasattr(
            scheduler, "scheduler_info"
        ):
            raise InputError(
                f"scheduler must be an address such as 'tcp://host:8786', or a Dask Client, not {scheduler!r}"
            )


@contextlib.contextmanager
def open_pool(workers: int, scheduler: Any = None) -> Iterator[Pool]:
    """With a `scheduler`, `workers` is not used."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            size = len(client.nthreads())
            if size == 0:
                warnings.warn("the scheduler has no workers yet; waiting for one", stacklevel=2)
            yield Pool(functools.partial(_run_on_cluster, client), max(size, 1))
        return
    import joblib  # Slow to import, and planning does not need it.

    size = joblib.effective_n_jobs(workers)

    def run(function: Callable[..., Any], jobs: Jobs) -> Iterator[Any]:
        if size == 1 or len(jobs) <= 1:
            return (function(*job) for job in jobs)
        parallel = joblib.Parallel(n_jobs=size, return_as="generator", max_nbytes=None)
        return parallel(joblib.delayed(function)(*job) for job in jobs)

    yield Pool(run, size)


def _connect(scheduler: Any) -> Any:
    from distributed import Client

    if isinstance(scheduler, Client):
        return contextlib.nullcontext(scheduler)
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler {scheduler!r} is not the address of a running Dask scheduler: {error}"
        ) from error


def _run_alone(job: Callable[[], Any]) -> Any:
    with _one_at_a_time:
        return job()


def _run_on_cluster(client: Any, function: Callable[..., Any], jobs: Jobs) -> Iterator[Any]:
    """Dask gives a lost worker's jobs to another, and a job's result depends only on its arguments."""
    ahead, running = _JOBS_AHEAD * max(len(client.nthreads()), 1), collections.deque[Any]()
    try:
        for job in jobs:
            # As one opaque callable, so that Dask does not read the arguments as a graph.
            running.append(client.submit(_run_alone, functools.partial(function, *job), pure=False))
            if len(running) >= ahead:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        if running:
            client.cancel(list(running))
