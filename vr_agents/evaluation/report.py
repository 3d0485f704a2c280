"""Reading a run's folder back, finished or not."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

from vr_agents.evaluation.comparison import Comparison
from vr_agents.evaluation.curves import Curve, Training, curve_table
from vr_agents.evaluation.episodes import result_of
from vr_agents.evaluation.result import Result, seed_name
from vr_agents.evaluation.storage import (
    read_episodes,
    read_run,
    run_notes,
    stored_doubts,
    stored_drift,
    stored_metrics,
    stored_verdict,
)
from vr_envs.support.checks import InputError, check_int

_OUTCOMES = "These are a tournament's games, so a return is 1 for a win, 0 for a draw and -1 for a loss."


@dataclass(frozen=True)
class Report:
    """`unfinished` says what is missing, if anything."""

    title: str
    curves: dict[str, Curve]
    training: dict[str, Training]
    unfinished: str
    notes: list[str]

    def comparison(self) -> Comparison:
        results = {
            name if budget is None else f"{name} ({budget})": result
            for name, curve in self.curves.items()
            for budget, result in curve.items()
        }
        return Comparison(self.title, results, notes=self.notes)

    def table(self, tail: float | None = None) -> str:
        flat = not self.training and all(None in curve for curve in self.curves.values())
        comparison = self.comparison()
        curves = (
            () if flat else (curve_table(self.title, self.curves, self.training, tail), *comparison.notes)
        )
        table = "\n\n".join(curves) or comparison.table(tail)
        return f"{table}\n\n{self.unfinished}".rstrip()


def read_report(folder: Path) -> Report:
    """Shows the agents that have finished, or if none has, as many episodes as all have played."""
    run = read_run(folder)
    settings, rows = run["settings"], read_episodes(folder, run)
    wanted, names = settings["episodes"], [name for name, _ in settings["agents"]]
    shown = (
        wanted
        if any(len(played) == wanted for played in rows.values())
        else min(map(len, rows.values()), default=0)
    )
    group = check_int("duplicates", settings.get("duplicates") or 1, 1)
    shown -= shown % (2 if settings["mirrored_pairs"] else group)
    if shown == 0:
        raise InputError(f"{folder} holds no finished episodes yet")
    curves: dict[str, Curve] = {}
    for name, budget in sorted(rows, key=lambda entry: (names.index(entry[0]), entry[1] or 0)):
        if len(rows[name, budget]) >= shown:
            notes, level = stored_doubts(run), rows[name, budget]["return"].mean()
            if settings.get("window"):
                notes += stored_drift(run, (name, budget)).notes(name, level, *settings["window"])
            curves.setdefault(name, {})[budget] = result_of(
                rows[name, budget][:shown],
                "columns" in run,
                settings["mirrored_pairs"],
                *(stored_verdict(run, name) or ()),
                notes=notes,
                duplicates=group,
                metric_keys=stored_metrics(run),
            )
    finished = len(curves) == len(names) and all(len(played) == wanted for played in rows.values())
    note = (
        f"The run is unfinished: this is {shown} of {wanted} episodes, of the agents that have played them."
    )
    arguments = [f"{name}={value}" for name, value in settings["env_kwargs"].items()]
    title = " ".join([run["title"], *(text if len(text) <= 30 else text[:27] + "..." for text in arguments)])
    training = dict(run["training"])
    for name, seeds in settings.get("seeds", {}).items():
        if own := [seed_name(name, seed) for seed in range(seeds) if seed_name(name, seed) in curves]:
            curves[name] = {None: Result.over_seeds([curves.pop(one)[None] for one in own])}
            training |= {name: training[own[0]]} if own[0] in training else {}
    outcomes = [_OUTCOMES] if settings.get("by_outcome") else []
    return Report(title, curves, training, "" if finished else note, [*run_notes(run), *outcomes])


def load_results(folder: str | os.PathLike[str]) -> Comparison:
    """What `compare(out=...)` or `vr compare` stored. The command's planners are named like "uct (64)"."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path, not {folder!r}")
    report = read_report(Path(folder))
    if report.unfinished:
        warnings.warn(report.unfinished, stacklevel=2)
    return report.comparison()
