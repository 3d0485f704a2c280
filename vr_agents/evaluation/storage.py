"""A run's folder: its settings, and its episodes as they come. docs/long-runs.md describes the format.

Rows are only ever appended, in an order that interruptions do not change.
"""

import collections
import contextlib
import csv
import io
import json
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from vr_agents.compat import PLANNER_REVISION, plays_otherwise
from vr_agents.display.text import printable
from vr_agents.evaluation.episodes import more_columns, row_type
from vr_agents.evaluation.result import Drift
from vr_agents.evaluation.statistics.metrics import Metrics, column_of, keys_of
from vr_agents.evaluation.task import Task
from vr_agents.model.fit import changes_since
from vr_agents.runs.files import locked_folder
from vr_agents.runs.spreadsheet import Spreadsheet, is_blank
from vr_agents.runs.store import Format, RunStore
from vr_envs import __version__
from vr_envs.cloning.inspection.peeking import VERDICTS, Verdict
from vr_envs.support.checks import InputError

FORMAT = Format("vr-planning run", 3, indent=2)
EPISODES_FILE, RUN_FILE, PLOT_FILE, TABLE_FILE = "episodes.csv", "run.json", "plot.png", "table.txt"
LEARNING_FILE, TOURNAMENT_FILE, DISTRIBUTIONS_FILE = "learning.png", "tournament.json", "distributions.png"

Entry = tuple[str, int | None]
"""An agent's name, and its simulations if `vr compare` varied them."""

_FIELDS = ("seed", "return", "luck", "decisions", "seconds")
_COLUMNS = ("format_version", "agent", "simulations", "episode", *_FIELDS)
_HEADER = ",".join(_COLUMNS).encode()  # From format 3 on, more columns may follow.
_REPEATED_BEFORE = (
    "This run began with a release that did not seed all of this env's chance, so the episodes that it "
    "played may repeat. Run it again in a new folder."
)
_PACKAGES = ("gymnasium", "pettingzoo", "numpy", "numba")


def as_cell(name: str) -> str:
    """One line that no spreadsheet reads as a formula."""
    text = printable(name)
    return "'" + text if text.lstrip().startswith(tuple("=+-@'")) else text


def read_run(folder: Path) -> dict[str, Any]:
    path = folder / RUN_FILE
    if not path.exists():
        within = "".join(f"; {one.parent} is one" for one in sorted(folder.glob(f"*/{RUN_FILE}"))[:1])
        raise InputError(f"{folder} is not a folder of results: it has no {RUN_FILE}{within}")
    run = RunStore(path, FORMAT).stored
    try:
        settings = run["settings"]
        sound = isinstance(settings["episodes"] + run.get("planner_revision", 1), int) and isinstance(
            settings["mirrored_pairs"], bool
        )
        sound &= all(isinstance(name, str) for name, _ in [*settings["agents"], (run["title"], None)])
        sound &= isinstance(
            settings["env_kwargs"] | run["training"] | run["packages"] | run.get("peeking", {}), dict
        )
        sound &= isinstance(run.get("drift", {}), dict)
        sound &= set(map(column_of, keys_of(stored_metrics(run)))) <= set(columns_of(run))
        row_type(columns_of(run))
    except (AttributeError, KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(f"{path} is damaged: some of its settings are missing")
    # Release 0.3.0 left this out, so there only its place tells a tournament's pair.
    in_tournament = re.fullmatch(r"\d+-\d+", folder.resolve().name) and settings.get("duplicates") == 2
    if in_tournament and (folder.resolve().parent / TOURNAMENT_FILE).exists():
        settings.setdefault("by_outcome", True)
    return run


def columns_of(run: Mapping[str, Any]) -> list[str]:
    """Those of `Result.columns`. Formats 1 and 2 have none."""
    return list(run.get("columns", ()))


def stored_metrics(run: Mapping[str, Any]) -> Metrics:
    return tuple((name, tuple(keys)) for name, keys in (run["settings"].get("metrics") or {}).items())


def _headings(run: Mapping[str, Any]) -> list[str]:
    """A key may hold any text, so its heading has its place, and only what is plain of its name."""
    return [
        re.sub(r"[^A-Za-z0-9]+", "_", name.replace("info", f"info{at + 1}", 1))
        for at, name in enumerate(
            columns_of(run), -sum(not one.startswith("info") for one in columns_of(run))
        )
    ]


def run_store(out: Any) -> RunStore:
    return RunStore(Path(out, RUN_FILE) if isinstance(out, str | os.PathLike) else None, FORMAT)


def run_notes(run: Mapping[str, Any], spelled_out: bool = False) -> list[str]:
    """Whether its planners would now play otherwise. Format 1 was written only with the first revision.

    Before the fourth, a planner that had `spelled_out` the textbook's settings was taken for a plain one.
    """
    settings = run["settings"]
    described = [str(text) for _, text in settings["agents"]] + [str(settings.get("opponent"))]
    revisions = range(run.get("planner_revision", 1) + 1, PLANNER_REVISION + 1)
    if not (spelled_out and 4 in revisions) and not any(
        plays_otherwise(text, revisions) for text in [*described, *map(str, settings["env_kwargs"].values())]
    ):
        return []
    return [
        f"The default planner has changed since this run began, with vr-planning "
        f"{run['packages'].get('vr-planning')}. Episodes played since then are the new planner's."
    ]


def stored_doubts(run: Mapping[str, Any]) -> tuple[str, ...]:
    """The run's doubts about the env's episodes. Releases before 0.3.0 wrote none."""
    doubts = run.get("doubts")
    return tuple(map(str, doubts)) if isinstance(doubts, list) else ()


def stored_verdict(run: Mapping[str, Any], name: str) -> Verdict | None:
    """Format 1 has none."""
    match run.get("peeking", {}).get(name):
        case [word, str(reason)] if word in VERDICTS:
            return Verdict(word, reason)
    return None


def stored_drift(run: Mapping[str, Any], entry: Entry) -> Drift:
    """Releases before 0.4.0 wrote none."""
    match run.get("drift", {}).get(json.dumps(entry)):
        case [int(episodes), int(reached), float(total), float(squares)]:
            return Drift(episodes, reached, total, squares)
    return Drift()


def read_episodes(folder: Path, run: Mapping[str, Any]) -> dict[Entry, NDArray[Any]]:
    path = folder / EPISODES_FILE
    more, kind = _headings(run), row_type(columns_of(run))
    data = _without_torn_row(path.read_bytes(), bool(more)) if path.exists() else b""
    # Where a spreadsheet has trimmed a name, or taken the quote off a formula, it is still recognised.
    exact = {as_cell(name): name for name, _ in run["settings"]["agents"]}
    loose = collections.Counter(map(_loosely, exact))
    names = {_loosely(cell): name for cell, name in exact.items() if loose[_loosely(cell)] == 1}
    rows: dict[Entry, dict[int, tuple[Any, ...]]] = {}
    table = Spreadsheet(path, data, (*_COLUMNS, *more), numeric=(*_FIELDS, *more))
    for row in table:
        with table.blaming_this_line():
            name = exact.get(row["agent"], names.get(_loosely(row["agent"])))
            if name is None:
                raise ValueError(f"{RUN_FILE} has no agent {row['agent']!r}")
            if table.whole(row["format_version"]) != run["format_version"]:
                raise ValueError(f"it is not a row of format version {run['format_version']}")
            budget = None if is_blank(row["simulations"]) else table.whole(row["simulations"])
            played = rows.setdefault((name, budget or None), {})
            if (episode := table.whole(row["episode"])) in played:
                raise ValueError("it repeats an episode")
            played[episode] = tuple(
                (table.whole if kind[at].kind == "i" else table.real)(row[field])
                for at, field in enumerate((*_FIELDS, *more))
            )
    for (name, _), played in rows.items():
        if sorted(played) != list(range(len(played))) or len(played) > run["settings"]["episodes"]:
            raise InputError(f"{path} is damaged: the episodes of {name!r} do not run from 0 without a gap")
    return {entry: np.array([played[i] for i in range(len(played))], kind) for entry, played in rows.items()}


def _loosely(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().lstrip("'").strip().casefold()


def _without_torn_row(data: bytes, has_more: bool) -> bytes:
    """A crash may have cut the last row short. If only its seconds are cut, the result in it is whole."""
    whole = data[: data.rfind(b"\n") + 1]
    if not _HEADER.startswith(data[: len(_HEADER)]) or b"\r" in data[len(whole) :]:
        return data  # Another program saved it.
    if has_more:
        return whole
    cells = next(csv.reader([data[len(whole) :].decode(errors="replace")]), [])
    with contextlib.suppress(ValueError, IndexError):
        float(cells[len(_COLUMNS) - 1].replace(",", "."))
        return data + b"\n"
    return whole


class RunFolder:
    """An open folder, which no other process can write to meanwhile."""

    def __init__(self, folder: Path, store: RunStore, run: dict[str, Any], file: BinaryIO) -> None:
        self.folder, self._store, self._run, self._file = folder, store, run, file
        self._stored = read_episodes(folder, run)
        self._counts = {entry: len(rows) for entry, rows in self._stored.items()}
        self._mended = False
        self.format_version: int = run["format_version"]
        self.columns, self.has_columns = columns_of(run), "columns" in run
        self.may_sample = run.get("samples_hidden_state") is True  # Earlier releases' planners peeked.

    def notes(self, spelled_out: bool = False) -> list[str]:
        return run_notes(self._run, spelled_out)

    def doubts(self) -> tuple[str, ...]:
        return stored_doubts(self._run)

    def rows(self, entry: Entry) -> NDArray[Any]:
        """The episodes that were there when the folder was opened."""
        return self._stored.get(entry, np.zeros(0, row_type(self.columns)))

    def append(self, entry: Entry, rows: NDArray[Any]) -> None:
        if not self._mended:
            self._mend()
        (name, budget), first, text = entry, self._counts.get(entry, 0), io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for episode, row in enumerate(rows.tolist(), first):
            writer.writerow([self.format_version, as_cell(name), budget, episode, *row])
        self._write(text.getvalue().encode())
        self._counts[entry] = first + len(rows)

    def record_training(self, name: str, cost: Mapping[str, float]) -> None:
        self._run["training"][name] = dict(cost)
        self._store.save(self._run)

    def verdict(self, name: str) -> Verdict | None:
        return stored_verdict(self._run, name)

    def record_verdict(self, name: str, verdict: Verdict) -> None:
        if self.format_version > 1 and verdict != self.verdict(name):
            self._run.setdefault("peeking", {})[name] = list(verdict)
            self._store.save(self._run)

    def drift(self, entry: Entry) -> Drift:
        return stored_drift(self._run, entry)

    def record_drift(self, entry: Entry, drift: Drift) -> None:
        self._run.setdefault("drift", {})[json.dumps(entry)] = list(drift)
        self._store.save(self._run)

    def _mend(self) -> None:
        self._file.seek(0)
        data, header = self._file.read(), ",".join([*_COLUMNS, *_headings(self._run)]).encode()
        mended = _without_torn_row(data, bool(self.columns)) or header + b"\n"
        if not mended.startswith(header):
            raise InputError(
                f"{self.folder / EPISODES_FILE} was saved again in another form, so it cannot be added to"
            )
        kept = min(len(data), len(mended))
        self._file.truncate(kept)
        self._write(mended[kept:])
        self._mended = True

    def _write(self, data: bytes) -> None:
        """All of `data`, or on a full disk none of it."""
        size = self._file.seek(0, os.SEEK_END)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(size)
            error.add_note(f"The episodes in {self.folder} are kept, and the same command resumes from them.")
            raise


def _check_folder(folder: Path, settings: Mapping[str, Any]) -> RunStore:
    if (store := run_store(folder)).stored:
        store.stored = read_run(folder)
        store.require_same(settings, folder)
        return store
    for name in (EPISODES_FILE, PLOT_FILE, TABLE_FILE, LEARNING_FILE):
        if (folder / name).exists() and (folder / name).stat().st_size:
            raise InputError(f"out folder {folder} already holds other results ({name}); choose another")
    return store


@contextlib.contextmanager
def open_folder(out: Any, task: Task, settings: Mapping[str, Any]) -> Iterator[RunFolder]:
    """Start a run in a folder, or go on with the one there if its settings are the same."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be a folder's path, not {out!r}")
    if len({as_cell(name) for name, _ in settings["agents"]}) < len(settings["agents"]):
        raise InputError("agents must have names that differ in more than how a control character is spelled")
    folder, packages = Path(out), {"vr-planning": __version__} | {name: version(name) for name in _PACKAGES}
    record = task.env_record()
    with task.sample() as env:
        columns = more_columns(task, env)
    with contextlib.ExitStack() as stack:
        try:
            _check_folder(folder, settings)  # It is checked before anything is made in it.
            stack.enter_context(locked_folder(folder))
            file = stack.enter_context((folder / EPISODES_FILE).open("a+b", buffering=0))
            if not (run := (store := _check_folder(folder, settings)).stored):
                run = {"format_version": store.version, "title": task.name}
                run |= {"settings": dict(settings), "packages": packages, "training": {}}
                run |= {"planner_revision": PLANNER_REVISION, "env_record": record, "doubts": []}
                run |= {"samples_hidden_state": True, "columns": columns}
                store.save(run)
            doubts = [*stored_doubts(run), *task.seeding.doubts]
            doubts += changes_since(folder, run.get("env_record"), record)
            doubts += [_REPEATED_BEFORE] * ("env_record" not in run and task.seeding.needed_help)
            if (doubts := list(dict.fromkeys(doubts))) != list(stored_doubts(run)):
                store.save(run := run | {"doubts": doubts})
        except OSError as error:
            raise InputError(
                f"out {folder} must be a folder that can be written: {error.strerror}"
            ) from error
        if run["packages"] != packages:
            warnings.warn(
                f"{folder} was begun with {run['packages']}, so new episodes may differ", stacklevel=2
            )
        yield RunFolder(folder, store, run, file)
