"""Workers in threads, for a compiled game. They share the rollout policy that the first one fits."""

import os
import weakref
from collections.abc import Sequence
from concurrent.futures import wait
from typing import Any

from vr_agents.runs.workers import helper_threads
from vr_agents.search.parallel.driver import Report, Worker
from vr_agents.search.searcher import Searcher
from vr_agents.simulators.compiled import spaced
from vr_envs.cloning.stepping.view import EnvView


class Threads:
    shares_policy = True

    def __init__(self, searcher: Searcher, others: list[Searcher]) -> None:
        self.own, self.size = Worker(weakref.proxy(searcher), 0), 1 + len(others)
        self._others = [Worker(other, index) for index, other in enumerate(others, 1)]

    def attach(self, view: EnvView, observation: Any, info: Any) -> None:
        for worker in self._others:
            worker.searcher.attach(view, observation, info, judged=False)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Report]:
        if method == "open":
            return self._open(*arguments[0])
        helpers = helper_threads(self.size - 1, os.getpid())
        running = [
            helpers.submit(one.run, *its) for one, its in zip(self._others, arguments[1:], strict=True)
        ]
        try:
            return [self.own.run(*arguments[0]), *(job.result() for job in running)]
        except BaseException:
            for worker in self._others:
                worker.cancelled = True
            wait(running)
            raise

    def _open(self, *arguments: Any) -> list[Report]:
        reports, first = [self.own.open(*arguments)], self.own.searcher
        for worker in self._others:
            other, policy = worker.searcher, first.online[0]
            if policy is not None:
                (state := policy.state.copy())["borrowed"] = True
                other.online = (policy._replace(state=state, features=spaced(policy.features)), None)
            reports.append(worker.open(*arguments))
            other.search.tree.size["flat"] = first.search.tree.size["flat"]
        return reports
