"""Runs the collector: here, in threads, in worker processes or on a cluster.

What an actor gathers depends only on its record and its episode's moves so far. So a worker that lacks its
env replays those, as does a run that resumes, and the result is the same wherever it ran.
"""

import contextlib
import copy
import functools
import os
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vr_agents.evaluation.seeding import SeededEnv, reset_any
from vr_agents.evaluation.task import Task
from vr_agents.learning import collector, errors
from vr_agents.learning.collector import ACTOR
from vr_agents.learning.experience import ROW, Experience, join
from vr_agents.model.greedy import Networks
from vr_agents.players import strangers_part
from vr_agents.runs.workers import Pool, helper_threads
from vr_agents.simulators.backend import Config, Episode, Needs
from vr_agents.simulators.choosing import choose_backend
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.core.chance import mix
from vr_envs.core.frame import MAX_PLAYERS, Floats, Records

ACTORS = 16
_MOST_MEASURED = 100_000


@dataclass(frozen=True)
class Setup:
    """It has what a worker needs to make a backend, and the env's time `limit`."""

    task: Task
    needs: Needs
    spec: EnvSpec
    limit: float
    token: str = field(default_factory=secrets.token_hex)


class Actor(NamedTuple):
    record: Records  # (1,)
    moves: Floats  # They are those of its episode so far.


class ActorWorker:
    """One simulator, and the envs of the actors that have played in it."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._needs = setup, copy.deepcopy(setup.needs)
        self._episodes: dict[int, tuple[SeededEnv, Episode, tuple[int, int] | None]] = {}
        users = (one for one in (self._needs.policy, self._needs.opponent) if not isinstance(one, str | None))
        self._strangers = [
            part for one in users if (part := strangers_part(one) if hasattr(one, "act") else one) is not None
        ]
        with setup.task.opened() as (opened, started):
            self.simulator = choose_backend(self._needs, opened.env, *started, spec=setup.spec).make()
        self.simulator.configure(Config(rolls_out=False))
        self.simulator.record["redeals"] = False  # No copy's choice depends on what is hidden.
        self._q_estimates = np.zeros(self.simulator.spec.actions + MAX_PLAYERS, np.float32)

    @contextlib.contextmanager
    def _entered(self, actor: Any) -> Iterator[bool]:
        """Yields whether the episode here is where the actor's is."""
        number = int(actor["number"])
        if number not in self._episodes:
            env = SeededEnv(self._setup.task.make_env, self._setup.task.seeding)
            self._episodes[number] = (env, Episode(functools.partial(_start, env)), None)
        env, episode, where = self._episodes[number]
        self._episodes[number] = (env, episode, None)
        with contextlib.ExitStack() as stack:
            if self.simulator.spec.calls_python:
                stack.enter_context(env.seeding(self._strangers))
                stack.enter_context(verdicts.listening(False))
                env.seed_outside(mix(mix(number, actor["episode"]), actor["step"]) % 2**32)
            self.simulator.enter(episode)
            yield where == (actor["episode"], actor["step"])
        self._episodes[number] = (env, episode, (actor["episode"], actor["step"]))

    def score(self, networks: Networks, sampling: Records, episodes: range) -> tuple[Floats, int]:
        """A row of `collector.score` for each, and the env steps that they took in all."""
        actor, found, simulator = (
            np.zeros(1, ACTOR),
            np.zeros((len(episodes), 2 + collector.BLOCKS)),
            self.simulator,
        )
        actor["number"], actor["episode"] = -1, episodes.start
        with self._entered(actor[0]):
            simulator.run(
                collector.score,
                networks.for_another_thread(),
                sampling,
                actor,
                self._q_estimates,
                found,
            )
        return found, int(actor[0]["spent"])

    def measure(self, networks: Networks, sampling: Records, steps: int, longest: int) -> tuple[Floats, int]:
        """The rows of `try_runners_up` from about so many steps, and the steps that were taken."""
        actor, simulator = np.zeros(1, ACTOR), self.simulator
        actor["number"], actor["quota"], actor["longest"] = -3, steps, longest
        leads = np.full((min(steps // 4 + 1, _MOST_MEASURED), len(errors.COLUMNS)), np.nan)
        room, hidden = errors.room_for(networks), bool(simulator.spec.hidden)
        arguments = (sampling, actor, self._q_estimates, room, hidden, leads)
        with self._entered(actor[0]):
            simulator.run(errors.try_runners_up, networks.for_another_thread(), *arguments)
        return leads[: actor[0]["rows"]], int(actor[0]["spent"])

    def gather(
        self, networks: Networks, sampling: Records, actors: list[Actor]
    ) -> list[tuple[Actor, Experience]]:
        networks, simulator, found = networks.for_another_thread(), self.simulator, []
        networks = networks._replace(metadata=networks.metadata.copy())
        networks.metadata["afterstates"] *= simulator.spec.has_afterstates
        for record, earlier in actors:
            actor, arguments = (record := record.copy())[0], (networks, sampling, record)
            moves = np.empty((actor["quota"] + 1, len(networks.parts)))
            out = self._room(networks, sampling[0], actor["quota"])
            with self._entered(actor) as in_step:
                if actor["running"] and not in_step:
                    simulator.run(collector.replay, *arguments, earlier)
                simulator.run(collector.gather, *arguments, self._q_estimates, moves, out)
            moves = np.concatenate([earlier, moves[: actor["moves"]]])
            kept = moves[len(moves) - actor["step"] * actor["running"] :]
            found.append((Actor(record, kept), Experience._make(array[: actor["rows"]] for array in out)))
        return found

    def _room(self, networks: Networks, sampling: Any, quota: int) -> Experience:
        """A step adds at most a row, an afterstate and the end of an episode; or a copy's unused rows."""
        rows = (quota + sampling["copies"]) * (int(sampling["depth"]) + 3) + 3
        return Experience(
            np.zeros(rows, ROW),
            np.zeros((rows, len(networks.features)), np.float32),
            np.zeros((rows, networks.metadata[0]["seats"]), np.float32),
            np.zeros((rows, len(networks.parts))),
            np.zeros((rows, self.simulator.spec.actions * sampling["advised"]), np.int8),
        )

    def close(self) -> None:
        while self._episodes:
            self._episodes.popitem()[1][0].close()


def _start(env: SeededEnv, seed: int) -> tuple[Any, Any, Any]:
    env.prepare(seed)
    started = reset_any(env.env, seed=seed)
    if env.draws_outside:  # Episodes go on side by side, so each needs a stream of its own.
        Cloner(env.env).take_outside_chance(np.random.default_rng([seed, 1]))
    return env.env, *started


_in_this_worker: dict[str, ActorWorker] = {}


def _play_in_worker(setup: Setup, method: str, *arguments: Any) -> Any:
    if setup.token not in _in_this_worker:
        while len(_in_this_worker) > 2:  # One run has three setups at most.
            _in_this_worker.pop(next(iter(_in_this_worker))).close()
        _in_this_worker[setup.token] = ActorWorker(setup)
    return getattr(_in_this_worker[setup.token], method)(*arguments)


class ActorPool:
    """Shares out episodes and actors. Its workers are threads if they need neither Python nor a cluster."""

    def __init__(self, setup: Setup, pool: Pool, on_cluster: bool) -> None:
        self.setup, self._pool = setup, pool
        self._workers = [ActorWorker(setup)]
        self.simulator = self._workers[0].simulator
        threaded = not (self.simulator.spec.calls_python or on_cluster)
        self._workers += [ActorWorker(setup) for _ in range(min(pool.size, ACTORS) - 1 if threaded else 0)]
        self._here = threaded or pool.is_local
        self.measure = self._workers[0].measure

    def _run(self, method: str, jobs: list[tuple[Any, ...]]) -> list[Any]:
        if not self._here and len(jobs) > 1:
            return list(self._pool.run(_play_in_worker, [(self.setup, method, *job) for job in jobs]))
        mapper: Callable[..., Any] = (
            map if len(self._workers) == 1 else helper_threads(len(self._workers), os.getpid()).map
        )
        return list(mapper(lambda player, job: getattr(player, method)(*job), self._workers, jobs))

    def score(self, networks: Networks, sampling: Records, episodes: range) -> tuple[Floats, int]:
        size = -(-len(episodes) // min(self._pool.size, ACTORS if self._here else self._pool.size))
        shares = self._run(
            "score", [(networks, sampling, episodes[at : at + size]) for at in range(0, len(episodes), size)]
        )
        return np.concatenate([found for found, _ in shares]), sum(steps for _, steps in shares)

    def gather(
        self, networks: Networks, sampling: Records, actors: list[Actor]
    ) -> tuple[list[Actor], Experience]:
        count = min(self._pool.size, len(actors))
        shares = self._run("gather", [(networks, sampling, actors[at::count]) for at in range(count)])
        found = [shares[at % count][at // count] for at in range(len(actors))]
        return [actor for actor, _ in found], join([experience for _, experience in found])

    def close(self) -> None:
        for player in self._workers:
            player.close()
