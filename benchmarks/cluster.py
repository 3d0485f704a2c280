"""Evaluation on a local Dask cluster of one worker and of two. Needs the `cluster` extra."""

import functools

from distributed import LocalCluster
from timing import median_seconds, print_rates

from vr_agents import UCT, evaluate

EPISODES = 1000


def start(workers: int) -> LocalCluster:
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


if __name__ == "__main__":
    with start(1) as one, start(2) as two:
        run = functools.partial(evaluate, UCT(256), "VR/Pig-v0", EPISODES, progress=False)
        jobs = {
            "one worker": functools.partial(run, scheduler=one.scheduler_address),
            "two workers": functools.partial(run, scheduler=two.scheduler_address),
        }
        print_rates("episodes", EPISODES, median_seconds(jobs, rounds=3))
