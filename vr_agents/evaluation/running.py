"""`evaluate`: playing episodes in blocks, here or on workers, and keeping them as they come."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.agent import Agent
from vr_agents.bandits.learners import Learner
from vr_agents.evaluation.baselines.baseline import Baseline, check_baselines, seeds_of
from vr_agents.evaluation.episodes import (
    EPISODE,
    needs_sampling,
    play_block,
    play_episodes,
    result_of,
    row_type,
)
from vr_agents.evaluation.result import Drift, Result, check_episodes, merge_seeds, result_notes
from vr_agents.evaluation.seeding import SeededEnv
from vr_agents.evaluation.storage import Entry, RunFolder, open_folder, run_store
from vr_agents.evaluation.task import Task, define_task
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_agents.runs.describing import NOT_PLAIN, describe
from vr_agents.runs.progress import show_progress
from vr_agents.runs.workers import Pool, check_workers, open_pool
from vr_envs.cloning.errors import PeekingWarning
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.peeking import Verdict, worst
from vr_envs.support.checks import check_seed
from vr_envs.support.process import held_warnings
from vr_envs.support.seeds import derive_seed

_SEARCH_EPISODES = 200
_SAMPLED = (
    "Planners would peek at hidden state in {}, so they played with vr_envs.SampleHiddenState on it. The "
    'episodes are the same. Add that wrapper yourself to silence this, or peek with on_peeking="allow".'
)


@dataclass(frozen=True)
class Run:
    """The episodes that every agent plays, and where. See `evaluate`."""

    task: Task
    episodes: int
    seed: Any
    workers: int
    scheduler: Any = None
    progress: bool = True
    may_sample: bool = True  # Whether planners that would peek get `SampleHiddenState`.
    pool: Pool | None = None
    store: RunFolder | None = None
    curves: dict[Entry, NDArray[Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # What a reader of the results should know.
    sampling: dict[int, tuple[Agent, bool]] = field(default_factory=dict)  # `needs_sampling`, by agent.
    warned: list[Verdict] = field(default_factory=list)

    def __post_init__(self) -> None:
        """Duplicate play needs whole rounds of the seats."""
        if self.task.duplicates > 1:
            check_episodes(self.episodes, False)
            vars(self)["episodes"] = self.episodes + -self.episodes % self.task.duplicates

    def check(self, agents: Iterable[Agent]) -> None:
        """Refuse bad input before any long work. This also compiles here once, rather than in each worker."""
        check_episodes(self.episodes, self.task.antithetic)
        check_seed(self.seed)
        check_workers(self.workers, self.scheduler)
        for agent in agents:
            play_block(play_episodes, agent, self._task_for(agent, self._examined), 0, range(0))

    def _task_for(self, agent: Agent, task: Task) -> Task:
        if not self.may_sample or (self.store and not self.store.may_sample):
            return task
        if id(agent) not in self.sampling:
            self.sampling[id(agent)] = agent, needs_sampling(agent, task)
        return replace(task, samples=True) if self.sampling[id(agent)][1] else task

    @functools.cached_property
    def _examined(self) -> Task:
        return self.task if self.pool else self.task.examined(self.episodes, in_order=True)

    @contextlib.contextmanager
    def opened(self, out: Any = None, about: Mapping[str, Any] = {}) -> Iterator["Run"]:
        """This run with its workers, and its folder `out`, if any. `about` joins the stored settings."""
        seed = run_store(out).seed(self.seed)
        task = self._examined
        with contextlib.ExitStack() as stack:
            pool, store = stack.enter_context(open_pool(self.workers, self.scheduler)), None
            if out is not None:
                settings = {**self.task.stored(), "episodes": int(self.episodes), "seed": seed, **about}
                settings |= {
                    "window": task.window,
                    "duplicates": task.duplicates if task.duplicates > 1 else None,
                    "by_outcome": task.by_outcome or None,
                    "metrics": dict(task.metrics) or None,
                }
                store = stack.enter_context(open_folder(out, task, settings))
            task = task.as_in_format(store.format_version if store else None)
            yield replace(self, task=task, seed=seed, pool=pool, store=store, curves={})

    def results(
        self,
        agents: Mapping[str, Agent],
        out: Any,
        baselines: Mapping[str, Baseline] = {},
        order: Sequence[str] = (),
    ) -> dict[str, Result]:
        self.check(agents.values())
        check_baselines(baselines.values(), self.task)
        described = [
            [own, describe(agents[name]) if name in agents else repr(baselines[name])]
            for name in (order or agents)
            if out is not None
            for own in (baselines[name].names(name) if name in baselines else [name])
        ]
        with self.opened(out, {"agents": described} | seeds_of(baselines)) as run:
            played = run.play({(name, None): agent for name, agent in agents.items()})
            for name, baseline in baselines.items():
                played |= run.train_and_play(name, baseline)
            changed = any(NOT_PLAIN in repr(agent) for agent in agents.values())
            self.notes.extend(run.store.notes(changed) if run.store else ())
        results = {name: result for (name, _), result in played.items()}
        results = merge_seeds(results) if baselines else results
        results = {name: results[name] for name in order or agents}
        for note in [*self.notes, *result_notes(results)]:
            warnings.warn(note, stacklevel=3)
        return results

    def train_and_play(self, name: str, baseline: Baseline) -> dict[Entry, Result]:
        """The run must be opened. What its folder holds is not trained again."""
        folder, played = self.store.folder if self.store else None, dict[Entry, Result]()

        def score(agent: Agent) -> float:
            """It plays other episodes than the run's own."""
            seed, episodes = derive_seed("search", self.seed), range(min(self.episodes, _SEARCH_EPISODES))
            rows, *_ = play_block(play_episodes, agent, self.task, seed % 2**63, episodes)
            return float(rows["return"].mean())

        def stored(own: str) -> float:
            return len(self.store.rows((own, None))) / self.episodes if self.store else 0.0

        trained = baseline.trained(
            name, self.task, self.seed, folder, score, self.progress, self.notes, stored
        )
        for own, agent, cost in trained:
            if self.store and cost:
                self.store.record_training(own, cost)
            played |= self.play({(own, None): agent})
        return played

    def play(self, agents: Mapping[Entry, Agent], points: int = 0) -> dict[Entry, Result]:
        """In an opened run: each agent's result, from the stored episodes and the rest.

        With `points`, learners fill in `curves`. Those are not stored, so they play stored episodes again.
        """
        rows = {entry: [self.store.rows(entry)] if self.store else [] for entry in agents}
        stored = {entry: sum(map(len, parts)) for entry, parts in rows.items()}
        charted = {
            entry: list[Any]() for entry, agent in agents.items() if points and isinstance(agent, Learner)
        }
        done = stored | dict.fromkeys(charted, 0)
        found = {entry: self.store.verdict(entry[0]) if self.store else None for entry in agents}
        drifts = {entry: self.store.drift(entry) if self.store else Drift() for entry in agents}
        for entry, block, played, verdict in self.blocks(play_episodes, agents, done, points):
            found[entry] = verdict = worst([found[entry] or verdict, verdict])
            if self.store:
                self.store.record_verdict(entry[0], verdict)
            if self.task.window:
                drifts[entry] = drifts[entry].extended(block.start, played["drift"])
                if self.store:
                    self.store.record_drift(entry, drifts[entry])
            if entry in charted:
                charted[entry].append(played["curve"])
            kept = row_type(self.store.columns if self.store else _columns_in(played))
            fresh = played[list(kept.names or ())][max(stored[entry] - block.start, 0) :].astype(kept)
            rows[entry].append(fresh)
            if self.store and len(fresh):
                self.store.append(entry, fresh)
        self.curves.update({entry: np.concatenate(parts) for entry, parts in charted.items()})
        doubts = self.store.doubts() if self.store else self.task.seeding.doubts
        results = {}
        for entry, parts in rows.items():
            episodes, notes = np.concatenate(parts), doubts
            notes += (_SAMPLED.format(self.task.name),) * bool(
                self._task_for(agents[entry], self.task).samples
            )
            if self.task.window:
                notes += drifts[entry].notes(entry[0], episodes["return"].mean(), *self.task.window)
            results[entry] = result_of(
                episodes,
                not self.store or self.store.has_columns,
                self.task.antithetic,
                *(found[entry] or ()),
                notes=notes,
                duplicates=self.task.duplicates,
                metric_keys=self.task.metrics,
            )
        return results

    def _block_size(self) -> int:
        """It depends on neither workers nor interruptions, so an agent that remembers plays alike."""
        if not self.task.seeding.counts_resets:
            return min(max(self.episodes // 32, 1), 250)
        # Each block first resets its env as often as all before it did. With `average_over` that is unknown.
        return self.episodes if self.task.window else -(-self.episodes // 8)

    def blocks(
        self,
        play: Callable[..., Any],
        agents: Mapping[Entry, Agent],
        done: Mapping[Entry, int],
        *arguments: Any,
        size: int | None = None,
    ) -> Iterator[tuple[Entry, range, Any, Verdict]]:
        """The blocks of episodes that reach beyond the `done` of each agent, in order.

        Each comes with what `play` returned, whose first five arguments are those of `play_episodes`.
        """
        assert self.pool is not None, "the run is not opened"
        size = size or self._block_size()
        blocks = (range(first, min(first + size, self.episodes)) for first in range(0, self.episodes, size))
        jobs = [(key, block) for block in blocks for key in agents if block.stop > done[key]]
        # To make an env can take longer than a block does. Each agent has its own, as it would in workers.
        # A function is still called for each block, since it may mean to give a different env each time.
        reused = self.pool.is_local and self.task.seeding.may_reuse_an_env
        reused = reused and isinstance(self.task.source, str | type)
        tasks = {key: self._task_for(agent, self.task) for key, agent in agents.items()}
        kept = {key: SeededEnv(tasks[key].make_env, self.task.seeding) for key in agents if reused}
        played = self.pool.run(
            play_block,
            [(play, agents[key], tasks[key], self.seed, one, kept.get(key), *arguments) for key, one in jobs],
        )
        try:
            with show_progress("episodes", self.episodes * len(agents), self.progress) as advance:
                advance(sum(done.values()))
                for (key, block), (rows, verdict, warns) in zip(jobs, played, strict=True):
                    if warns and verdict not in self.warned:
                        self.warned.append(verdict)
                        warning = verdicts.describe(verdict, self.task.name)
                        warnings.warn(warning, PeekingWarning, stacklevel=5)
                    yield key, block, rows, verdict
                    advance(block.stop - max(done[key], block.start))
        finally:
            with held_warnings():  # joblib would remark on the jobs that an error or Ctrl-C cancels.
                played.close()  # type: ignore[attr-defined]
            for opened in kept.values():
                opened.close()


def _columns_in(rows: NDArray[Any]) -> list[str]:
    return [name for name in rows.dtype.names or () if name not in (*(EPISODE.names or ()), "curve", "drift")]


def evaluate(
    agent: Any,
    env: Any,
    episodes: int = 100,
    *,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    antithetic: bool = False,
    luck_adjusted: bool | float | Model = False,
    progress: bool = True,
    duplicate: bool = False,
    average_over: int | None = None,
    warm_up: int = 0,
    metrics: Mapping[str, str | tuple[str, str]] | Sequence[str] | None = None,
) -> Result:
    """Play episodes with a copy of `agent`, and return their undiscounted returns.

    Args:
        agent: an `Agent`, a function `(observation[, mask[, rng]]) -> action`, anything with
            `act(env[, observation[, info]])`, or a trained model with Stable-Baselines3's `predict`.
        env: an id, or a function that makes an env.
        seed: episode i has the same luck for every agent evaluated with this seed.
        workers: processes, or -1 for one per core. Returns do not depend on it.
        scheduler: the address of a Dask scheduler, or a `Client`, whose workers are used instead.
        out: a folder that gets the results as they come. The same call resumes from it.
        env_kwargs: arguments for making the env.
        opponent: in a PettingZoo env, the agent or heuristic in the other seats ("random" by default).
            `agent` takes each seat in turn. A list has one for each seat, or for each that follows the
            agent's. With an opponent, our games' ids mean their PettingZoo form.
        antithetic: play `episodes` / 2 seeds twice each, the second time with mirrored chance, and measure
            errors over the pairs. The game must declare antithetic support.
        luck_adjusted: subtract the game's control variate from each return, which keeps the mean and narrows
            its interval. A number is the variate's coefficient, for an env that has none of its own. A
            `Model`'s values do the same in any env, and usually far better.
        duplicate: play the same chance from every seat, and measure errors over those groups. `episodes` is
            rounded up to a multiple of the seats.
        average_over: for an env that never ends: an episode's score is its reward per step over so many.
        warm_up: the steps to play before those.
        metrics: more to report, by name: an `info` key, whose sum over an episode is averaged, or two keys,
            for the ratio of their sums. With `average_over`, sums are per step. A list names keys alone.
    """
    agents = {"agent": as_agent(agent, "agent")}
    task = define_task(
        env, env_kwargs, opponent, antithetic, luck_adjusted, average_over, warm_up, duplicate, metrics
    )
    return Run(task, episodes, seed, workers, scheduler, progress).results(agents, out)["agent"]
