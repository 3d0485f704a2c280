"""`learn`: its arguments, its progress, and its folder."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vr_agents.evaluation.independence import EXAMINED_EPISODES
from vr_agents.evaluation.result import with_margin
from vr_agents.evaluation.task import define_task
from vr_agents.learning.actors import ActorPool
from vr_agents.learning.config import Request
from vr_agents.learning.survey import survey
from vr_agents.model.contents import layers_in
from vr_agents.model.fit import changes_since
from vr_agents.model.learned import MODEL_FILE, Model, core_of
from vr_agents.players import check_guide
from vr_agents.runs.describing import describe
from vr_agents.runs.files import locked_folder
from vr_agents.runs.progress import show_progress
from vr_agents.runs.store import Format, RunStore
from vr_agents.runs.workers import check_workers, open_pool
from vr_envs.support.checks import InputError, check_int, check_real, require_extra

if TYPE_CHECKING:
    from vr_agents.learning.training_loop import TrainingLoop

FORMAT = Format("vr-planning learning", 2, most_bytes=2_000_000_000)
CHECKPOINT_FILE, PLOT_FILE = "checkpoint.safetensors", "learning.png"

_DEFAULT_SECONDS = 60.0
_MOST_LAYERS, _WIDEST_LAYER = 8, 2048


def check_budget(seconds: Any, steps: Any) -> tuple[float | None, int | None]:
    if seconds is not None and steps is not None:
        raise InputError("give one budget, seconds= or steps=, not both")
    if steps is None:
        seconds = check_real("seconds", _DEFAULT_SECONDS if seconds is None else seconds, 0, above=True)
    else:
        steps = check_int("steps", steps, 1, 2**62)
    return seconds, steps


def _check_hidden(hidden: Any, model: Model | None) -> tuple[int, ...] | None:
    if hidden is None:
        return None
    if not isinstance(hidden, tuple | list) or not 1 <= len(hidden) <= _MOST_LAYERS:
        raise InputError(
            f"hidden must be the widths of 1 to {_MOST_LAYERS} layers, such as (256, 256), not {hidden!r}"
        )
    widths = tuple(check_int("each of hidden", width, 1, _WIDEST_LAYER) for width in hidden)
    if model is not None and widths != (
        own := tuple(len(one[1]) for one in layers_in(core_of(model).arrays, "value")[:-1])
    ):
        raise InputError(f"hidden={widths} cannot be combined with model=, whose layers are {own}")
    return widths


def learn(
    env: Any,
    *,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int | None = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    opponent: Any = None,
    policy: Any = None,
    model: Model | None = None,
    hidden: Sequence[int] | None = None,
    gamma: float | None = None,
    callback: Callable[[Model], Any] | None = None,
    workers: int = 1,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Model:
    """Learn a policy and a value from copies that try other actions under the same chance.

    It needs the `learn` extra. It warns if learning has failed, and `model.notes` then says how.

    Args:
        env: an id or a function that makes an env, as for `evaluate`.
        seconds: the budget, 60 by default. It leaves out compiling.
        steps: a budget of env steps instead, simulated ones included. With a seed it fixes the result.
        seed: of the episodes and the networks.
        env_kwargs: the env's arguments.
        opponent: in a PettingZoo env, the agent or heuristic in the other seats. With none, it plays itself.
        policy: a rule to start from, and to leave only where that pays: whatever `rollout_policy=` takes.
        model: an earlier one to go on from. It is not changed.
        hidden: the widths of the networks' hidden layers. By default they suit the budget and the env.
        gamma: the discount per step. By default there is none where episodes end, and otherwise 0.99, which
            stands for the reward per step.
        callback: a function that gets the best model so far after each evaluation. If it returns True,
            learning stops there.
        workers: threads in a compiled game, else processes; -1 is one per core. The result of `steps` does
            not depend on it.
        scheduler: a Dask scheduler's address or a `Client`, whose workers then step the env.
        out: a folder for the best model so far, its curve and a checkpoint. The same call resumes from it.
        progress: whether to show a progress bar.
    """
    seconds, steps = check_budget(seconds, steps)
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a Model to go on from, such as Model.load(path), not {model!r}")
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a folder's path, not {out!r}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the best model so far, not {callback!r}")
    gamma = None if gamma is None else check_real("gamma", gamma, 0, 1)
    rule, widths = check_guide("policy", policy), _check_hidden(hidden, model)
    request = Request(seconds, steps, opponent is not None, rule, model, widths, gamma, callback)
    check_workers(workers, scheduler)
    require_extra("learn", "torch")
    task, folder = define_task(env, env_kwargs, opponent), None if out is None else Path(out)
    if getattr(task.opponent, "relative", False):
        raise InputError("learn takes one opponent, or a list with one for every seat")
    task = task.examined(EXAMINED_EPISODES)
    for doubt in task.seeding.doubts:
        warnings.warn(doubt, stacklevel=2)
    settings = task.stored() | {
        "opposed": request.opposed,
        "seconds": seconds,
        "steps": steps,
        "model": describe(model),
    }
    later = {
        "policy": None if policy is None else describe(policy),
        "hidden": widths and list(widths),
        "gamma": gamma,
    }
    with contextlib.ExitStack() as stack:
        stored = (store := stack.enter_context(_opened(folder))).stored
        seed = settings["seed"] = store.seed(seed)
        store.require_same(settings | later, folder)
        if folder and stored and ("course" in stored or stored["loop"]["upgraded"]):
            # Format 1 goes on from its best.
            request = dataclasses.replace(request, model=Model.load(folder))
        found, pool = survey(task, request), stack.enter_context(open_pool(workers, scheduler))
        setups = {id(one): one for one in (found.training, found.scoring)}.values()
        pools = [
            stack.enter_context(contextlib.closing(ActorPool(one, pool, scheduler is not None)))
            for one in setups
        ]
        from vr_agents.learning.training_loop import TrainingLoop  # It brings torch, which is slow to import.

        loop = TrainingLoop(found, request, (pools[0], pools[-1]), seed)
        if "loop" in stored:
            loop.restore(store.arrays, stored["loop"])
        elif stored:
            loop.take_up(stored["course"]["position"])
        if folder:
            settings["env_record"] = _kept_record(folder, stored, task.env_record())
        if request.model and "course" in stored and stored["course"]["position"]["finished"]:
            return request.model
        _run(loop, store, settings | later, progress)
    learned = loop.model()
    for note in learned.notes:
        warnings.warn(note, stacklevel=2)
    return learned


def _kept_record(folder: Path, stored: Mapping[str, Any], record: dict[str, Any]) -> Any:
    """That of the env in which the run began. A checkpoint of 0.2.0 has none, but its model has the rules."""
    earlier = stored["settings"].get("env_record") if stored else record
    if earlier is None and (folder / MODEL_FILE).exists():
        earlier = {"rules": core_of(Model.load(folder)).metadata.rules}
    for doubt in changes_since(folder, earlier, record):
        warnings.warn(doubt, stacklevel=3)
    return earlier or record


@contextlib.contextmanager
def _opened(folder: Path | None) -> Iterator[RunStore]:
    with locked_folder(folder) if folder else contextlib.nullcontext():
        store = RunStore(folder and folder / CHECKPOINT_FILE, FORMAT)
        for name in (MODEL_FILE, PLOT_FILE):
            if folder and not store.stored and (folder / name).exists():
                raise InputError(f"out folder {folder} already holds another {name}; choose another")
        yield store


def _run(loop: "TrainingLoop", store: RunStore, settings: Mapping[str, Any], progress: bool) -> None:
    status, shown, folder = loop.status, 0, store.path and store.path.parent

    def save(folder: Path) -> None:
        arrays, about = loop.state()
        store.save({"settings": settings, "loop": about}, arrays)
        loop.model().save(folder / MODEL_FILE)

    if not status.finished:
        loop.load_code()
    with (
        store.noting(f"The best model so far is in {folder}"),
        show_progress("learning, %", 100, progress) as advance,
    ):
        while not status.finished:
            if folder and store.is_due:  # Only between rounds is its state whole.
                save(folder)
            loop.advance()
            percent, note = min(int(100 * loop.progress), 100), ""
            if status.curve:
                note = f"score {with_margin(*status.curve[-1][2:4])}"
            advance(percent - shown, note)
            shown = percent
    if folder:
        save(folder)
        loop.model().plot(folder / PLOT_FILE)
