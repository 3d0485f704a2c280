"""`compare`: several agents on the same episodes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vr_agents.display.text import align, html_table, latex_table, markdown_table
from vr_agents.evaluation.baselines.baseline import Baseline
from vr_agents.evaluation.result import (
    Estimate,
    Result,
    format_seconds,
    heading,
    other_estimates,
    peeking_notes,
    result_notes,
)
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.storage import run_store
from vr_agents.evaluation.task import define_task
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_envs.support.checks import InputError, check_choice, require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Mapping[str, Result]):
    """Results by name. Printing it gives a table."""

    _notes: tuple[str, ...] = ()

    def __init__(self, title: str, results: Mapping[str, Result], *, notes: Sequence[str] = ()) -> None:
        self.title, self._notes = title, tuple(notes)
        self._results = dict(results)

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def difference(self, name: str, baseline: str | None = None, metric: str = "return") -> Estimate:
        """`name`'s return minus `baseline`'s (by default the first agent's), paired by episode.

        `metric` may instead be one of `metrics=`, "length", or the return in one seat, such as "seat 0".
        """
        baseline = next(iter(self)) if baseline is None else check_choice("baseline", baseline, self)
        own, other = (self[one].samples_of(metric) for one in (check_choice("name", name, self), baseline))
        if own.shape[-1] != other.shape[-1]:
            raise InputError(f"{name!r} and {baseline!r} cannot be paired in {metric!r}: their seats differ")
        return Estimate.of(own - other)

    def table(self, tail: float | None = None) -> str:
        """With `tail`, such as 0.05, it also has each agent's `quantile` and `cvar` at that level."""
        return "\n\n".join([self._heading(), align(self._rows(tail)), *self.notes])

    def to_markdown(self, tail: float | None = None) -> str:
        return markdown_table(self._heading(), self._rows(tail), self.notes)

    def to_latex(self, tail: float | None = None) -> str:
        """A `tabular`, which needs no package, and then the notes."""
        return latex_table(self._heading(), self._rows(tail), self.notes)

    def to_pandas(self, tail: float | None = None) -> Any:
        """The table's numbers as a `DataFrame`, with a row for each agent. It needs the `pandas` extra.

        Each estimate's column is followed by its interval's ends, such as "return low" and "return high".
        """
        require_extra("pandas", "pandas")
        import pandas

        rows = {name: dict[str, float]() for name in self}
        for name, row in rows.items():
            for column, one in self._estimates(name, tail).items():
                row |= {column: one.mean, f"{column} low": one.interval[0], f"{column} high": one.interval[1]}
            row["seconds per decision"] = self[name].seconds_per_decision
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("agent")

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know. They are printed under the table."""
        return [*self._notes, *result_notes(self), *peeking_notes(self.values())]

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._rows(), self.notes)

    def _heading(self) -> str:
        return heading(self.title, next(iter(self.values())))

    def _estimates(self, name: str, tail: float | None) -> dict[str, Estimate]:
        first, result = next(iter(self)), self[name]
        found = {"return": Estimate.of(result.samples), f"minus {first}": self.difference(name)}
        for column, estimate in other_estimates(result, tail).items():
            found[column] = estimate
            if column in dict(result.metric_keys):
                found[f"{column} minus {first}"] = self.difference(name, metric=column)
        return found

    def _rows(self, tail: float | None = None) -> list[list[str]]:
        first, found = next(iter(self)), {name: self._estimates(name, tail) for name in self}
        columns = list(dict.fromkeys(column for row in found.values() for column in row))
        rows = [["agent", *columns, "per decision"]]
        for name, row in found.items():
            signs = [
                "+" * (column.endswith(f"minus {first}") and column not in dict(self[name].metric_keys))
                for column in columns
            ]
            cells = [
                "" if column not in row or (sign and name == first) else format(row[column], sign)
                for column, sign in zip(columns, signs, strict=True)
            ]
            rows.append([name, *cells, format_seconds(self[name].seconds_per_decision)])
        return rows

    def plot_distributions(self, path: str | Path | None = None) -> "Figure":
        """Draw each agent's distribution of raw returns, and save the figure if `path` is given."""
        from vr_agents.display.figures import saved
        from vr_agents.evaluation.plots import plot_distributions

        return saved(plot_distributions(self.title, self), path)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the returns and the paired differences, and save the figure if `path` is given."""
        from vr_agents.display.figures import saved
        from vr_agents.evaluation.plots import plot_comparison

        return saved(plot_comparison(self.title, self), path)

    def __repr__(self) -> str:
        return self.table()


def compare(
    agents: Mapping[str, Any],
    env: Any,
    episodes: int = 100,
    *,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    out: str | Path | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    antithetic: bool = False,
    luck_adjusted: bool | float | Model = False,
    progress: bool = True,
    duplicate: bool = False,
    average_over: int | None = None,
    warm_up: int = 0,
    metrics: Mapping[str, str | tuple[str, str]] | Sequence[str] | None = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
) -> Comparison:
    """Evaluate each of `{name: agent}` on the same episodes. The other arguments are `evaluate`'s.

    An agent may be a `Baseline`, which is trained first.

    Args:
        variants: names, each with changes to `env_kwargs`. Every agent plays the same seeds in every variant,
            and its result is named "agent, variant". `out` then gets a folder for each: 1, 2 and so on.
    """
    if not isinstance(agents, Mapping) or not agents or not all(isinstance(name, str) for name in agents):
        raise InputError(f"agents must be a dict of one or more names and their agents, not {agents!r}")
    baselines = {name: one for name, one in agents.items() if isinstance(one, Baseline)}
    checked = {
        name: as_agent(one, f"agents[{name!r}]") for name, one in agents.items() if name not in baselines
    }
    if variants is not None and not (
        isinstance(variants, Mapping)
        and variants
        and all(isinstance(name, str) and isinstance(own, Mapping) for name, own in variants.items())
    ):
        raise InputError(
            f"variants must be a dict of names and their changes to env_kwargs, not {variants!r}"
        )
    options, runs = (opponent, antithetic, luck_adjusted, average_over, warm_up, duplicate, metrics), {}
    if variants is None:
        run = Run(define_task(env, env_kwargs, *options), episodes, seed, workers, scheduler, progress)
        return Comparison(run.task.name, run.results(checked, out, baselines, list(agents)), notes=run.notes)
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a folder's path, not {out!r}")
    seed, shared = run_store(out and Path(out, "1")).seed(seed), define_task(env, env_kwargs).env_kwargs
    for variant, own in variants.items():
        task = define_task(env, {**shared, **own}, *options)
        runs[variant] = Run(task, episodes, seed, workers, scheduler, progress)
        runs[variant].check(checked.values())
    if len({run.task.duplicates for run in runs.values()}) > 1:
        raise InputError("variants with duplicate=True must have the same number of players")
    results = {
        f"{name}, {variant}": result
        for at, (variant, run) in enumerate(runs.items(), 1)
        for name, result in run.results(checked, out and Path(out, str(at)), baselines, list(agents)).items()
    }
    return Comparison(task.name, results, notes=[note for run in runs.values() for note in run.notes])
