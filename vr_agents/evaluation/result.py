"""The statistics of one agent's episodes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from vr_agents.display.text import printable
from vr_agents.evaluation.statistics import tails
from vr_agents.evaluation.statistics.means import Estimate as Estimate  # Pickles name it here.
from vr_agents.evaluation.statistics.means import ratio_samples, skewed_mean, student_estimate
from vr_agents.evaluation.statistics.metrics import MOVES, SEAT, Metrics, column_of
from vr_envs.cloning.inspection.peeking import POSSIBLE, YES, Verdict
from vr_envs.cloning.inspection.verdicts import describe
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_choice, check_int

_MOST_EPISODES, _DRIFT_FALSE_ALARM = 100_000_000, 0.003
_FEWEST_TO_TEST_LUCK, _LUCK_ERRORS = 50, 5.0  # Luck is skewed, so fewer samples or errors would cry wolf.


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One agent's episodes. `episodes` has the columns seed, return, luck, decisions and seconds.

    If `antithetic`, rows 2i and 2i + 1 are an episode and its mirror image. `peeking` says whether the
    agent's simulations knew hidden state: "no", "possible" or "yes"; or None, if that was not recorded.
    `notes` say why the mean or its interval may be wrong, if the env gave a reason.

    In duplicate play, so many `duplicates` in a row share their chance. For a `Baseline` of several seeds,
    `by_seed` has each one's result, `episodes` their means, and the interval covers the seeds too.

    `columns` has more numbers for each episode: "info KEY" for each key that a metric sums, and in a
    PettingZoo env the agent's "seat" and all players' "moves". It is None where those were not kept.
    """

    episodes: NDArray[Any]
    antithetic: bool = False
    peeking: str | None = None
    peeking_reason: str = ""
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    duplicates: int = field(default=1, kw_only=True)
    by_seed: tuple["Result", ...] = field(default=(), kw_only=True)
    columns: Mapping[str, Floats] | None = field(default=None, kw_only=True)
    metric_keys: Metrics = field(default=(), kw_only=True)

    @classmethod
    def over_seeds(cls, results: Sequence["Result"]) -> "Result":
        episodes = results[0].episodes.copy()
        for name in ("return", "luck", "decisions", "seconds"):
            episodes[name] = np.mean([one.episodes[name] for one in results], axis=0)
        notes = tuple(dict.fromkeys(note for one in results for note in one.notes))
        columns = results[0].columns and {
            name: np.mean([one._column(name) for one in results], axis=0) for name in results[0].columns
        }
        return replace(results[0], episodes=episodes, notes=notes, by_seed=tuple(results), columns=columns)

    @property
    def returns(self) -> Floats:
        """If they are luck-adjusted, each episode's own return less its luck."""
        return self.episodes["return"] - self.episodes["luck"]

    @property
    def luck_saving(self) -> float:
        """How many times the episodes it would take to be as accurate without adjusting for luck."""
        raw, adjusted = (self._pair_up(returns).var() for returns in (self.episodes["return"], self.returns))
        return float(raw / adjusted) if adjusted > 0 else math.inf if raw > 0 else 1.0

    def _pair_up(self, returns: Floats) -> Floats:
        size = 2 if self.antithetic else self.duplicates
        return returns.reshape(*returns.shape[:-1], -1, size).mean(axis=-1) if size > 1 else returns

    def _column(self, name: str) -> Floats:
        """With several seeds, there is a row for each."""
        if self.by_seed:
            return np.array([one._column(name) for one in self.by_seed])
        if name == "return":
            return self.episodes[name]
        if self.columns is None:
            raise InputError("this result has no seats or lengths: `duel` and runs before 0.4.0 keep none")
        return self.columns.get(name, self.episodes["decisions"]) if name == MOVES else self.columns[name]

    @property
    def measures(self) -> list[str]:
        """The names that `samples_of` takes."""
        seats = np.unique((self.columns or {}).get(SEAT, [])).astype(int)
        own = ["return", "length", *(f"seat {seat}" for seat in seats)]
        return list(dict.fromkeys([*own, *dict(self.metric_keys)]))

    def samples_of(self, metric: str) -> Floats:
        """`samples` for a metric, for "length", or for the return in one seat, such as "seat 0"."""
        if keys := dict(self.metric_keys).get(check_choice("metric", metric, self.measures)):
            sums = [self._pair_up(self._column(column_of(key))) for key in keys]
            return ratio_samples(*sums) if len(sums) == 2 else sums[0]
        if metric in ("return", "length"):
            return self.samples if metric == "return" else self._pair_up(self._column(MOVES))
        if self.by_seed:
            return np.array([one.samples_of(metric) for one in self.by_seed])
        seated = self.returns[self._column(SEAT) == int(metric.removeprefix("seat "))]
        return self._pair_up(seated) if self.antithetic else seated

    @property
    def metrics(self) -> dict[str, Estimate]:
        """Each of `metrics=`: the mean of an episode's sum, or the ratio of two such means."""
        return {
            name: (skewed_mean if len(keys) == 2 else Estimate.of)(self.samples_of(name))
            for name, keys in self.metric_keys
        }

    @property
    def length(self) -> Estimate:
        """The steps in an episode. In a PettingZoo env, they are all players' moves."""
        return Estimate.of(self._pair_up(self._column(MOVES)))

    @property
    def by_seat(self) -> list[Estimate]:
        """The agent's return in each seat of a PettingZoo env."""
        if SEAT not in (self.columns or {}):
            raise InputError("by_seat needs a run in a PettingZoo env, begun with release 0.4.0 or later")
        return [Estimate.of(self.samples_of(f"seat {at}")) for at in range(int(self._column(SEAT).max()) + 1)]

    def quantile(self, level: float) -> Estimate:
        """The return that a share `level` of episodes do not exceed. It is never adjusted for luck."""
        return tails.quantile(self._column("return"), level, self._pair_up)

    def cvar(self, level: float) -> Estimate:
        """The mean return of the worst share `level` of episodes. It is never adjusted for luck."""
        return tails.tail_mean(self._column("return"), level, self._pair_up)

    @property
    def samples(self) -> Floats:
        """The independent values that errors are measured over: the returns, or each pair's mean.

        With several seeds, there is a row for each.
        """
        if self.by_seed:
            return np.array([one.samples for one in self.by_seed])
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
        peeking = f", peeking: {self.peeking}" if self.peeking in (POSSIBLE, YES) else ""
        metrics = (f"{name}: {estimate}" for name, estimate in self.metrics.items())
        summary = f"Result({Estimate.of(self.samples)} over {played}, {time} a decision{peeking})"
        return "\n".join([summary, *map(printable, (*metrics, *self.notes))])


class Drift(NamedTuple):
    """Sums over episodes of how much the reward rises across the averaged steps, which should average 0."""

    episodes: int = 0
    reached: int = 0  # The episode that comes next. A run begun before 0.4.0 has not counted its first ones.
    total: float = 0.0
    squares: float = 0.0

    def extended(self, first: int, rises: Floats) -> Self:
        """Add the episodes from `first` on, unless they were counted before the run was interrupted."""
        if first < self.reached:
            return self
        total, squares = self.total + float(rises.sum()), self.squares + float(rises @ rises)
        return type(self)(self.episodes + len(rises), first + len(rises), total, squares)

    def notes(self, name: str, level: float, warm_up: int, steps: int) -> tuple[str, ...]:
        """`level` is the mean reward."""
        from scipy.special import stdtrit

        if (count := self.episodes) < 2:
            return ()
        mean = self.total / count
        stderr = math.sqrt(max(self.squares / count - mean**2, 0) / (count - 1))
        if not abs(mean) > stdtrit(count - 1, 1 - _DRIFT_FALSE_ALARM / 2) * stderr + 1e-9 * abs(level):
            return ()
        # A drift is hard to see in steps that are few beside the warm-up, so both must grow.
        rise, longer = student_estimate(mean, (stderr, count - 1)), 10 * (warm_up + steps)
        return (
            f"The reward of {name!r} drifts by {rise:+} across the {steps:,} steps that are averaged, so the "
            f"warm-up looks too short, and the long-run mean may lie outside the interval. Try "
            f"warm_up={longer}, average_over={longer}. If the drift stays, there may be no steady state.",
        )


def seed_name(name: str, seed: int) -> str:
    return f"{name} [seed {seed}]"


def merge_seeds(results: Mapping[str, Result]) -> dict[str, Result]:
    """Those that `seed_name` named become one."""
    groups: dict[str, list[Result]] = {}
    for name, result in results.items():
        stem = re.sub(r" \[seed \d+\]$", "", name)
        groups.setdefault(name if stem in results else stem, []).append(result)
    return {name: Result.over_seeds(group) if len(group) > 1 else group[0] for name, group in groups.items()}


def with_margin(mean: float, margin: float) -> str:
    return str(Estimate(mean, math.nan, (mean - margin, mean + margin)))


def result_notes(results: Mapping[str, Result]) -> list[str]:
    """Why a mean may be wrong."""
    notes = list(dict.fromkeys(printable(note) for result in results.values() for note in result.notes))
    for name, result in results.items():
        if len(spoiled := np.flatnonzero(~np.isfinite(result.episodes["return"]))):
            seed, total = result.episodes[["seed", "return"]][spoiled[0]].tolist()
            others = f", and {len(spoiled) - 1} more are not finite" if len(spoiled) > 1 else ""
            notes.append(
                f"The return of {name!r} is {total} in episode {spoiled[0]} (seed {seed}){others}: "
                "the env's rewards must be finite."
            )
        notes += [
            f"{metric!r} is {estimate.mean} for {name!r}: its info is not finite, or its denominator is 0."
            for metric, estimate in result.metrics.items()
            if not math.isfinite(estimate.mean)
        ]
        luck = Estimate.of(groups := result._pair_up(result.episodes["luck"]))
        if len(groups) >= _FEWEST_TO_TEST_LUCK and abs(luck.mean) > _LUCK_ERRORS * luck.stderr + (
            1e-9 * abs(result.mean)
        ):
            notes.append(
                f"Luck should average 0, but that of {name!r} is {luck}, so the raw mean or the adjusted one "
                "is off: a control variate is biased, episodes repeat, or a rare outcome has not come up."
            )
        if groups.any() and not len(spoiled) and result.luck_saving < 1:
            notes.append(
                f"Adjusting for luck widened the interval of {name!r}, whose raw returns give "
                f"{Estimate.of(result._pair_up(result.episodes['return']))}. The variate or the model does "
                "not fit how it plays, so leave out luck_adjusted= for it."
            )
    return notes


def other_estimates(result: Result, tail: float | None) -> dict[str, Estimate]:
    """What a table shows beside the return."""
    names = result.measures[1:] if SEAT in (result.columns or {}) else []
    found = {name: Estimate.of(result.samples_of(name)) for name in names} | result.metrics
    if tail is not None:
        found |= {f"quantile {tail:g}": result.quantile(tail), f"CVaR {tail:g}": result.cvar(tail)}
    return found


def peeking_notes(results: Iterable[Result]) -> list[str]:
    found = dict.fromkeys(Verdict(one.peeking, one.peeking_reason) for one in results if one.peeking)
    return [printable(note) for verdict in found if (note := describe(verdict, "this env"))]


def format_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def check_episodes(episodes: int, antithetic: bool) -> None:
    if check_int("episodes", episodes, 1, _MOST_EPISODES) % 2 and antithetic:
        raise InputError(f"episodes must be even with antithetic=True, which plays pairs, not {episodes}")


def heading(title: str, result: Result) -> str:
    mirrored = ", half of them mirrored" if result.antithetic else ""
    adjusted = "luck-adjusted " if result.episodes["luck"].any() else ""
    episodes = f"{len(result.episodes)} paired episodes{mirrored}"
    return f"{printable(title)}: {episodes}, {adjusted}means with 95% intervals"
