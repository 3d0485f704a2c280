"""`compare`: several agents on the same episodes."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vr_agents.display.text import align, html_table
from vr_agents.evaluation.baselines.baseline import Baseline
from vr_agents.evaluation.result import Estimate, Result, format_seconds, heading, peeking_notes, result_notes
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.task import define_task
from vr_agents.model.learned import Model
from vr_agents.players import as_agent
from vr_envs.support.checks import InputError, check_choice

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

    def difference(self, name: str, baseline: str | None = None) -> Estimate:
        """`name`'s return minus `baseline`'s (by default the first agent's), paired by episode."""
        baseline = next(iter(self)) if baseline is None else check_choice("baseline", baseline, self)
        return Estimate.of(self[check_choice("name", name, self)].samples - self[baseline].samples)

    def table(self) -> str:
        return "\n\n".join([self._heading(), align(self._rows()), *self.notes])

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know. They are printed under the table."""
        return [*self._notes, *result_notes(self), *peeking_notes(self.values())]

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._rows(), self.notes)

    def _heading(self) -> str:
        return heading(self.title, next(iter(self.values())))

    def _rows(self) -> list[list[str]]:
        first = next(iter(self))
        rows = [["agent", "return", f"minus {first}", "per decision"]]
        for name, result in self.items():
            difference = "" if name == first else f"{self.difference(name):+}"
            time = format_seconds(result.seconds_per_decision)
            rows.append([name, str(Estimate.of(result.samples)), difference, time])
        return rows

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
) -> Comparison:
    """Evaluate each of `{name: agent}` on the same episodes. The other arguments are `evaluate`'s.

    An agent may be a `Baseline`, which is trained first.
    """
    if not isinstance(agents, Mapping) or not agents or not all(isinstance(name, str) for name in agents):
        raise InputError(f"agents must be a dict of one or more names and their agents, not {agents!r}")
    baselines = {name: one for name, one in agents.items() if isinstance(one, Baseline)}
    checked = {
        name: as_agent(one, f"agents[{name!r}]") for name, one in agents.items() if name not in baselines
    }
    task = define_task(env, env_kwargs, opponent, antithetic, luck_adjusted, average_over, warm_up, duplicate)
    run = Run(task, episodes, seed, workers, scheduler, progress)
    return Comparison(task.name, run.results(checked, out, baselines, list(agents)), notes=run.notes)
