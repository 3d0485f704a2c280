"""Where jobs run: in this process, in its threads, in local worker processes, or on a Dask cluster."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from vr_agents.runs import cluster
from vr_agents.runs.jobs import JobSerializer
from vr_envs.support.checks import InputError, check_int, require_extra
from vr_envs.support.process import OUR_THREADS

Jobs = Sequence[tuple[Any, ...]]


@dataclass(frozen=True)
class Pool:
    """`run(function, jobs)` yields `function(*job)` for each job, in order. `size` can run at once."""

    run: Callable[[Callable[..., Any], Jobs], Iterator[Any]]
    size: int
    is_local: bool = False  # Whether jobs run in this process.


def count_cores() -> int:
    import joblib  # It knows of containers' limits, and is slow to import.

    return joblib.cpu_count()


@functools.cache
def helper_threads(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(count, OUR_THREADS)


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
    new_serializer = functools.cache(JobSerializer)

    def sent(send: Callable[[Iterator[Any]], Iterator[Any]], function: Any, jobs: Jobs) -> Iterator[Any]:
        serializer = new_serializer()
        return serializer.unwrap(send(serializer.wrap_all(function, jobs)))

    if scheduler is not None:
        with cluster.connect(scheduler) as client:
            size = cluster.count_workers(client, warn=True)
            yield Pool(functools.partial(sent, functools.partial(cluster.run_jobs, client)), max(size, 1))
        return
    import joblib  # Slow to import, and planning does not need it.

    size = joblib.effective_n_jobs(workers)

    def send_to_processes(calls: Iterator[Any]) -> Iterator[Any]:
        parallel = joblib.Parallel(n_jobs=size, return_as="generator", max_nbytes=None)
        return parallel(joblib.delayed(serialized)() for serialized in calls)

    def run(function: Callable[..., Any], jobs: Jobs) -> Iterator[Any]:
        if size == 1 or len(jobs) <= 1:
            return (function(*job) for job in jobs)
        return sent(send_to_processes, function, jobs)

    yield Pool(run, size, size == 1)
