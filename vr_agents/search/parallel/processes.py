"""Workers in other processes, for a Python env. Each fits a rollout policy of its own."""

import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

from vr_agents.model.sb3 import Network
from vr_agents.runs import servers, surroundings
from vr_agents.search.parallel.driver import Report, Worker
from vr_agents.search.searcher import Searcher
from vr_agents.simulators.choosing import choose_backend
from vr_agents.simulators.python import pacing
from vr_envs.cloning import redealing
from vr_envs.cloning.copying import shipping
from vr_envs.cloning.copying.cloner import clone
from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.support.checks import InputError

Builder = Callable[..., Searcher]


class _Served:
    """What a worker process serves."""

    def __init__(self, build: Builder, settings: bytes, index: int) -> None:
        pacing.keep_quiet()
        self._build, (self._settings, self._resolution), self._index = (
            build,
            cloudpickle.loads(settings),
            index,
        )
        self._worker: Any = None

    def adopt(self, around: Any) -> list[str]:
        return surroundings.adopt(around)

    def attach(self, env: bytes, observation: Any, info: Any, redeals: dict[type, Any]) -> None:
        redealing.registered.clear()
        redealing.registered.update(redeals)
        self._env = shipping.unpack(env)
        _, make, where = choose_backend(self._settings.needs, self._env, observation, info)
        self._worker = self._worker or Worker(
            self._build(self._settings, self._resolution, make()), self._index
        )
        self._worker.searcher.attach(*where, judged=False)
        self._worker.searcher.load_code()

    def try_out(self, observation: Any, info: Any) -> Any:
        return shipping.try_out(self._env, observation, info)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._worker, name)


def _release(leased: list[servers.Server]) -> None:
    while leased:
        leased.pop().release()


class Processes:
    """Its workers go back to a common pool when it is gone."""

    shares_policy = False

    def __init__(self, searcher: Searcher, build: Builder) -> None:
        self._settings, self._build, self._sent = searcher.settings, build, b""
        self._resolution, self.size = searcher.resolution, searcher.resolution.processes
        self.own, self._servers = Worker(weakref.proxy(searcher), 0), list[servers.Server]()
        self._around: tuple[surroundings.Entry, ...] = ()
        self._code, self._unlike = set[surroundings.Entry](), list[str]()
        weakref.finalize(self, _release, self._servers)

    def attach(self, view: EnvView, observation: Any, info: Any) -> None:
        settings = self._settings
        if any(server.inherited for server in self._servers):
            _release(self._servers)
        env, fresh = shipping.pack(view.env, check=not self._servers), not self._servers
        guides = (settings.policy, settings.prior, settings.leaf_value)
        if fresh or any(isinstance(guide, Network) for guide in guides):  # It may have trained since.
            try:
                sent = cloudpickle.dumps((settings, self._resolution))
            except Exception as error:
                raise InputError(
                    f"workers= needs policies and models that can be pickled: {error}"
                ) from error
            fresh, self._sent = fresh or sent != self._sent, sent
        around = surroundings.survey([view.env, *guides])
        code = {entry for entry in around if entry.pickled is None}
        fresh, self._code = fresh or not code <= self._code, code
        if fresh:
            self._servers += [servers.lease() for _ in range(self.size - 1 - len(self._servers))]
            self._in_each(lambda worker: (None, _Served, self._build, self._sent, worker), False)
        if fresh or around != self._around:
            unlike: Any = self._in_each(lambda worker: ("adopt", around), False)
            self._around, self._unlike = around, unlike[0]
        if isinstance(info, dict):
            info = {name: info[name] for name in ("action_mask",) if name in info}
        kinds = {kind for layer in redealing.holders(view.layers) for kind in type(layer).__mro__}
        redeals = {kind: one for kind, one in redealing.registered.items() if kind in kinds}
        self._in_each(lambda worker: ("attach", env, observation, info, redeals), False)
        if fresh:
            self._compare_envs(view, observation, info)
            if self._unlike:
                warnings.warn(surroundings.describe_mismatch(self._unlike), stacklevel=6)

    def _compare_envs(self, view: EnvView, observation: Any, info: Any) -> None:
        answers: Any = self._in_each(lambda worker: ("try_out", observation, info), False)
        own = shipping.try_out(clone(view.env, 0), observation, info)
        if any(
            here[: len(there)] != there[: len(here)]
            for theirs in answers
            for here, there in zip(own, theirs, strict=True)
        ):
            while self._servers:  # They may hold code that has since been reloaded.
                self._servers.pop().stop()
            raise CloneError(
                f"{view.name} plays otherwise in a worker, which imports its module afresh",
                "Keep all that step() reads in the env's own attributes, and do not patch its methods",
            )

    def _in_each(self, call: Callable[[int], tuple[Any, ...]], here_too: bool = True) -> list[Report]:
        try:
            for worker, server in enumerate(self._servers, 1):
                server.ask(*call(worker))
            own = [getattr(self.own, call(0)[0])(*call(0)[1:])] if here_too else []
            return own + [server.answer() for server in self._servers]
        except BaseException:
            _release(self._servers)
            raise

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Report]:
        return self._in_each(lambda worker: (method, *arguments[worker]))
