"""Jobs on a Dask cluster. No wait here is both endless and silent."""

import asyncio
import collections
import contextlib
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from vr_envs.support.checks import InputError

_CONNECT_SECONDS = 5
_SECONDS_BETWEEN_CHECKS = 3
_SECONDS_FOR_AN_ANSWER = 20
_JOBS_AHEAD = 16  # Each worker has so many waiting. More would only fill the scheduler's memory.


async def _kind_of_server(address: str) -> Any:
    from distributed import Security, rpc

    arguments = Security().get_connection_args("client")
    async with rpc(address, timeout=_CONNECT_SECONDS, connection_args=arguments) as server:
        return (await server.identity())["type"]


def connect(scheduler: Any) -> Any:
    from distributed import Client

    if isinstance(scheduler, Client):
        return contextlib.nullcontext(scheduler)
    try:
        if isinstance(scheduler, str):  # A client would wait for ever on a port that accepts and is silent.
            with ThreadPoolExecutor(1) as thread:  # A notebook's own thread has an event loop already.
                asking = asyncio.wait_for(_kind_of_server(scheduler), 2 * _CONNECT_SECONDS)
                if (kind := thread.submit(asyncio.run, asking).result()) != "Scheduler":
                    raise ValueError(f"a {kind} answers there")
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Another service's answer can fail in any way.
        cause = str(error) or "no answer"
        raise InputError(
            f"scheduler {scheduler!r} is not the address of a running Dask scheduler: {cause}"
        ) from error


def count_workers(client: Any, warn: bool) -> int:
    try:
        count = len(client.nthreads(callback_timeout=_SECONDS_FOR_AN_ANSWER))
    except (OSError, AttributeError, CancelledError) as error:  # A closed client has no `scheduler`.
        raise _scheduler_lost() from error
    if count == 0 and warn:
        warnings.warn("the scheduler has no workers; waiting for one", stacklevel=2)
    return count


def _scheduler_lost() -> ConnectionError:
    return ConnectionError("the Dask scheduler has stopped answering, so no worker can be reached")


def _result(client: Any, future: Any) -> Any:
    manned = True
    try:
        while not future.done():
            try:
                future.exception(_SECONDS_BETWEEN_CHECKS)
            except TimeoutError:
                manned = count_workers(client, warn=manned) > 0
        return future.result()
    except (CancelledError, asyncio.CancelledError) as error:
        raise _scheduler_lost() from error


def run_jobs(client: Any, jobs: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    """Dask gives a lost worker's jobs to another, and a job's result depends only on its arguments."""
    ahead, running = _JOBS_AHEAD * max(count_workers(client, warn=False), 1), collections.deque[Any]()
    try:
        for job in jobs:
            running.append(client.submit(job, pure=False))
            if len(running) >= ahead:
                yield _result(client, running.popleft())
        while running:
            yield _result(client, running.popleft())
    finally:
        for future in running:
            future.release()
