"""Where jobs run: in this process, or in local worker processes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from vr_envs.core.checks import check_int


@dataclass(frozen=True)
class Pool:
    """`run(function, jobs)` yields `function(*job)` for each job, in order. `size` can run at once."""

    run: Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]
    size: int


def check_workers(workers: Any) -> None:
    if workers != -1:
        check_int("workers (or -1 for every core)", workers, 1, 4096)


@contextlib.contextmanager
def open_pool(workers: int, most_jobs: int) -> Iterator[Pool]:
    import joblib  # Slow to import, and planning does not need it.

    size = min(joblib.effective_n_jobs(workers), most_jobs)
    if size <= 1:
        yield Pool(lambda function, jobs: (function(*job) for job in jobs), 1)
        return
    with joblib.Parallel(n_jobs=size, return_as="generator", max_nbytes=None) as parallel:
        yield Pool(lambda function, jobs: parallel(joblib.delayed(function)(*job) for job in jobs), size)
