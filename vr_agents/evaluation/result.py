"""`evaluate`, and the statistics of one agent's episodes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.agent import Agent
from vr_agents.evaluation.progress import show_progress
from vr_agents.evaluation.task import Task, as_agent, define_task, play_episodes
from vr_envs.core.checks import InputError, check_int, check_seed
from vr_envs.core.frame import Floats
from vr_envs.core.seeds import seed_or_entropy

_MOST_EPISODES = 100_000_000


@dataclass(frozen=True)
class Estimate:
    """A mean with its standard error and 95% Student interval. From one sample, these are NaN."""

    mean: float
    stderr: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, samples: Floats) -> "Estimate":
        from scipy.special import stdtrit  # Slow to import, and planning does not need it.

        mean, count = float(np.mean(samples)), len(samples)
        stderr = float(np.std(samples, ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        margin = float(stdtrit(count - 1, 0.975)) * stderr
        return cls(mean, stderr, (mean - margin, mean + margin))

    @property
    def margin(self) -> float:
        return self.interval[1] - self.mean

    def __format__(self, sign: str) -> str:
        """Rounded to two digits of the margin. The format "+" shows a positive sign."""
        if not self.margin > 0:
            return f"{self.mean:{sign}.6g}" + (" ± 0" if self.margin == 0 else "")
        decimals = min(max(0, 1 - math.floor(math.log10(self.margin))), 12)
        return f"{self.mean:{sign}.{decimals}f} ± {self.margin:.{decimals}f}"

    def __str__(self) -> str:
        return format(self)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One agent's episodes. `episodes` has the columns seed, return, luck, decisions and seconds.

    If `antithetic`, rows 2i and 2i + 1 are an episode and its mirror image.
    """

    episodes: NDArray[Any]
    antithetic: bool = False

    @property
    def returns(self) -> Floats:
        """If they are luck-adjusted, each episode's own return less its luck."""
        return self.episodes["return"] - self.episodes["luck"]

    @property
    def luck_saving(self) -> float:
        """How many times the episodes it would take to be as accurate without adjusting for luck."""
        raw = self._pair_up(self.episodes["return"])
        return (
            float(raw.var() / self.samples.var())
            if self.samples.var() > 0
            else math.inf
            if raw.var() > 0
            else 1.0
        )

    def _pair_up(self, returns: Floats) -> Floats:
        return returns.reshape(-1, 2).mean(axis=1) if self.antithetic else returns

    @property
    def samples(self) -> Floats:
        """The independent values that errors are measured over: the returns, or each pair's mean."""
        return self._pair_up(self.returns)

    @property
    def mean(self) -> float:
        return Estimate.of(self.samples).mean

    @property
    def stderr(self) -> float:
        return Estimate.of(self.samples).stderr

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the mean."""
        return Estimate.of(self.samples).interval

    @property
    def seconds_per_decision(self) -> float:
        return float(self.episodes["seconds"].sum() / max(self.episodes["decisions"].sum(), 1))

    def __repr__(self) -> str:
        time = format_seconds(self.seconds_per_decision)
        played = f"{len(self.episodes)} episodes{' in antithetic pairs' if self.antithetic else ''}"
        if self.episodes["luck"].any():
            played += f", luck-adjusted and worth {self.luck_saving:.1f} times as many"
        return f"Result({Estimate.of(self.samples)} over {played}, {time} a decision)"


def format_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def check_episodes(episodes: int, antithetic: bool) -> None:
    if check_int("episodes", episodes, 1, _MOST_EPISODES) % 2 and antithetic:
        raise InputError(f"episodes must be even with antithetic=True, which plays pairs, not {episodes}")


def check_run(agents: Mapping[str, Agent], task: Task, episodes: int, seed: int | None, workers: int) -> None:
    """Refuse bad input before any long work. This also compiles here once, rather than in each worker."""
    check_episodes(episodes, task.antithetic)
    check_seed(seed)
    if workers != -1:
        check_int("workers (or -1 for every core)", workers, 1, 4096)
    for agent in agents.values():
        play_episodes(agent, task, 0, range(0))


def run_agents(
    agents: Mapping[str, Agent], task: Task, episodes: int, seed: int | None, workers: int, progress: bool
) -> dict[str, Result]:
    """Play the same episodes with every agent."""
    check_run(agents, task, episodes, seed, workers)
    rows = run_blocks(play_episodes, agents, task, episodes, seed, workers, progress)
    return {name: Result(episodes, task.antithetic) for name, episodes in rows.items()}


def run_blocks(
    play: Callable[[Agent, Task, int, range], NDArray[Any]],
    agents: Mapping[str, Agent],
    task: Task,
    episodes: int,
    seed: int | None,
    workers: int,
    progress: bool,
) -> dict[str, NDArray[Any]]:
    """Each agent's rows from `play`, which is given blocks of episodes in worker processes."""
    import joblib  # Slow to import, and planning does not need it.

    seed = seed_or_entropy(seed)
    # The blocks do not depend on the number of workers, so even an agent that remembers gets equal results.
    size = min(max(episodes // 32, 1), 250)
    blocks = [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]
    jobs = [(name, block) for block in blocks for name in agents]
    rows: dict[str, list[NDArray[Any]]] = {name: [] for name in agents}
    parallel = joblib.Parallel(n_jobs=min(workers, len(jobs)), return_as="generator", max_nbytes=None)
    with show_progress("episodes", episodes * len(agents), progress) as advance:
        played = parallel(joblib.delayed(play)(agents[name], task, seed, block) for name, block in jobs)
        for (name, block), block_rows in zip(jobs, played, strict=True):
            rows[name].append(block_rows)
            advance(len(block))
    return {name: np.concatenate(parts) for name, parts in rows.items()}


def evaluate(
    agent: Any,
    env: Any,
    episodes: int = 100,
    *,
    seed: int | None = 0,
    workers: int = 1,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    antithetic: bool = False,
    luck_adjusted: bool | float = False,
    progress: bool = True,
) -> Result:
    """Play episodes with a copy of `agent`, and return their undiscounted returns.

    Args:
        agent: anything with `act(env)`, or a trained model with Stable-Baselines3's `predict`.
        env: an id, or a function that makes an env.
        seed: episode i has the same luck for every agent evaluated with this seed.
        workers: processes, or -1 for one per core. Returns do not depend on it.
        env_kwargs: arguments for making the env.
        opponent: in a PettingZoo env, the agent or heuristic in the other seats ("random" by default).
            `agent` takes each seat in turn.
        antithetic: play `episodes` / 2 seeds twice each, the second time with mirrored chance, and measure
            errors over the pairs. The game must declare antithetic support.
        luck_adjusted: subtract the game's control variate from each return, which keeps the mean and narrows
            its interval. A number is the variate's coefficient, for an env that has none of its own.
    """
    agents = {"agent": as_agent(agent, "agent")}
    task = define_task(env, env_kwargs, opponent, antithetic, luck_adjusted)
    return run_agents(agents, task, episodes, seed, workers, progress)["agent"]
