"""`learn`: its arguments, its progress, and its folder."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vr_agents.evaluation.independence import EXAMINED_EPISODES
from vr_agents.evaluation.result import with_margin
from vr_agents.evaluation.task import define_task
from vr_agents.learning.survey import survey
from vr_agents.model.fit import changes_since
from vr_agents.model.learned import MODEL_FILE, Model
from vr_agents.runs.describing import describe
from vr_agents.runs.files import locked_folder, require_same_settings, resumed_seed
from vr_agents.runs.progress import show_progress
from vr_agents.runs.tensors import read_tensors, write_tensors
from vr_agents.runs.workers import check_workers, open_pool
from vr_envs.support.checks import InputError, check_int, check_real, require_extra

if TYPE_CHECKING:
    from vr_agents.learning.course import Course

FORMAT, FORMAT_VERSION = "vr-planning learning", 1
CHECKPOINT_FILE, PLOT_FILE = "checkpoint.safetensors", "learning.png"

_DEFAULT_SECONDS = 60.0
_MOST_CHECKPOINT_BYTES = 2_000_000_000
_SECONDS_BETWEEN_SAVES, _SAVING_SHARE = 2.0, 0.03


def check_budget(seconds: Any, steps: Any) -> tuple[float | None, int | None]:
    if seconds is not None and steps is not None:
        raise InputError("give one budget, seconds= or steps=, not both")
    if steps is None:
        seconds = check_real("seconds", _DEFAULT_SECONDS if seconds is None else seconds, 0, above=True)
    else:
        steps = check_int("steps", steps, 1, 2**62)
    return seconds, steps


def learn(
    env: Any,
    *,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int | None = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    model: Model | None = None,
    workers: int = 1,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Model:
    """Learn a policy and a value by trying several actions from each state. Needs the `learn` extra.

    Args:
        env, env_kwargs: an id or a function that makes an env, and its arguments, as for `evaluate`.
        seconds: the budget, 60 by default. It leaves out compiling.
        steps: a budget of env steps instead, simulated ones included. With a seed it fixes the result.
        opponent: in a PettingZoo env, the agent or heuristic in the other seats. With none, it plays itself.
        model: an earlier one to go on from. It is not changed.
        workers: threads in a compiled game, else processes; -1 is one per core. The result of `steps` does
            not depend on it.
        out: a folder for the best model so far, its curve and a checkpoint. The same call resumes from it.
    """
    seconds, steps = check_budget(seconds, steps)
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a Model to go on from, such as Model.load(path), not {model!r}")
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a folder's path, not {out!r}")
    check_workers(workers)
    require_extra("learn", "torch")
    task, folder = define_task(env, env_kwargs, opponent), None if out is None else Path(out)
    task = task.examined(EXAMINED_EPISODES)
    for doubt in task.seeding.doubts:
        warnings.warn(doubt, stacklevel=2)
    settings = task.stored() | {
        "opposed": opponent is not None,
        "seconds": seconds,
        "steps": steps,
        "model": describe(model),
    }
    with contextlib.ExitStack() as stack:
        found = survey(task, opponent is not None, stack.enter_context(open_pool(workers)), model)
        stack.callback(found.practice.close)
        stack.callback(found.exam.close)
        arrays, stored = stack.enter_context(_opened(folder))
        seed = settings["seed"] = resumed_seed(seed, stored)
        from vr_agents.learning.course import Budget, Course  # These bring torch, which is slow to import.

        course = Course(found, Budget(seconds, steps), seed, model)
        if folder and stored:
            require_same_settings(folder, stored["settings"], settings)
            course.restore(arrays, stored["course"])
        if folder:
            settings["env_record"] = _kept_record(folder, stored, task.env_record())
        _run(course, folder, settings, progress)
    return course.model()


def _kept_record(folder: Path, stored: Mapping[str, Any], record: dict[str, Any]) -> Any:
    """That of the env in which the run began. A checkpoint of 0.2.0 has none, but its model has the rules."""
    earlier = stored["settings"].get("env_record") if stored else record
    if earlier is None and (folder / MODEL_FILE).exists():
        earlier = {"rules": Model.load(folder)._about.rules}
    for doubt in changes_since(folder, earlier, record):
        warnings.warn(doubt, stacklevel=3)
    return earlier or record


@contextlib.contextmanager
def _opened(folder: Path | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The checkpoint's arrays and description, or nothing."""
    if folder is None:
        yield {}, {}
        return
    with locked_folder(folder):
        if (folder / CHECKPOINT_FILE).exists():
            yield read_tensors(folder / CHECKPOINT_FILE, FORMAT, FORMAT_VERSION, _MOST_CHECKPOINT_BYTES)
            return
        for name in (MODEL_FILE, PLOT_FILE):
            if (folder / name).exists():
                raise InputError(f"out folder {folder} already holds another {name}; choose another")
        yield {}, {}


def _save(course: "Course", folder: Path, settings: Mapping[str, Any]) -> None:
    arrays, about = course.state()
    write_tensors(
        folder / CHECKPOINT_FILE, FORMAT, FORMAT_VERSION, arrays, {"settings": settings, "course": about}
    )
    course.model().save(folder / MODEL_FILE)


def _run(course: "Course", folder: Path | None, settings: Mapping[str, Any], progress: bool) -> None:
    position, shown, next_save = course.position, 0, 0.0
    if not position.finished:
        course.load_code()
    try:
        with show_progress("learning, %", 100, progress) as advance:
            while not position.finished:
                if folder and time.monotonic() > next_save:  # Only between rounds is its state whole.
                    began = time.monotonic()
                    _save(course, folder, settings)
                    next_save = began + max(
                        _SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _SAVING_SHARE
                    )
                course.advance()
                percent, note = min(int(100 * course.progress), 100), ""
                if position.curve:
                    note = f"score {with_margin(*position.curve[-1][2:])}"
                advance(percent - shown, note)
                shown = percent
    except BaseException as error:
        if folder:
            error.add_note(f"The best model so far is in {folder}, and the same call resumes from it.")
        raise
    if folder:
        _save(course, folder, settings)
        course.model().plot(folder / PLOT_FILE)
