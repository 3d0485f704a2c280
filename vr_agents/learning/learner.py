"""`learn`: its arguments, its progress, and its folder."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from vr_agents.evaluation.independence import EXAMINED_EPISODES
from vr_agents.evaluation.result import with_margin
from vr_agents.evaluation.task import Task, define_task
from vr_agents.learning.actors import ActorPool
from vr_agents.learning.scoring import Pools
from vr_agents.learning.status import Request
from vr_agents.learning.survey import survey, validation_setup
from vr_agents.learning.training_loop import TrainingLoop
from vr_agents.model.config import LearnConfig, named_in, overridden
from vr_agents.model.fit import changes_since
from vr_agents.model.learned import MODEL_FILE, Model, core_of
from vr_agents.players import check_guide
from vr_agents.runs.describing import describe
from vr_agents.runs.files import locked_folder
from vr_agents.runs.progress import show_progress
from vr_agents.runs.store import Format, RunStore
from vr_agents.runs.workers import check_workers, open_pool
from vr_envs.support.checks import InputError, check_int, check_real

FORMAT = Format("vr-planning learning", 3, most_bytes=2_000_000_000)
CHECKPOINT_FILE, PLOT_FILE = "checkpoint.safetensors", "learning.png"

_DEFAULT_SECONDS = 60.0


def check_budget(seconds: Any, steps: Any) -> tuple[float | None, int | None]:
    if seconds is not None and steps is not None:
        raise InputError("give one budget, seconds= or steps=, not both")
    if steps is None:
        seconds = check_real("seconds", _DEFAULT_SECONDS if seconds is None else seconds, 0, above=True)
    else:
        steps = check_int("steps", steps, 1, 2**62)
    return seconds, steps


def _check_config(config: Any, model: Model | None, **shorthand: Any) -> LearnConfig:
    if not isinstance(config, LearnConfig | None):
        raise InputError(
            f"config must be a LearnConfig, such as LearnConfig(learning_rate=1e-3), not {config!r}"
        )
    config, short = config or LearnConfig(), LearnConfig(**shorthand)
    for name in named_in(short).keys() & named_in(config).keys():
        if getattr(short, name) != getattr(config, name):
            raise InputError(f"{name}= and config.{name} disagree: give only one")
    if (config := overridden(config, short)).hidden and model is not None:
        widths = core_of(model).hidden
        if config.hidden != widths:
            raise InputError(
                f"hidden={config.hidden} cannot be combined with model=, whose layers are {widths}"
            )
    if model is not None:
        about = core_of(model).metadata
        for name, own in (("components", about.components), ("octave_inputs", bool(about.doubling))):
            if (given := getattr(config, name)) not in (None, own):
                raise InputError(f"{name}={given} cannot be combined with model=, which has {own}")
    return config


def _examined(task: Task) -> Task:
    for doubt in (task := task.examined(EXAMINED_EPISODES)).seeding.doubts:
        warnings.warn(doubt, stacklevel=3)
    return task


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
    config: LearnConfig | None = None,
    validation_env: Any = None,
) -> Model:
    """Learn a policy and a value from copies that try other actions under the same chance.

    It warns if learning has failed, and `model.notes` then says how.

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
        gamma: the discount per step. By default there is none where episodes end. Otherwise it is
            nearer 1 for a larger budget, and stands for the reward per step.
        callback: a function that gets the best model so far after each evaluation. If it returns True,
            learning stops there.
        workers: threads in a compiled game, else processes; -1 is one per core. The result of `steps` does
            not depend on it.
        scheduler: a Dask scheduler's address or a `Client`, whose workers then step the env.
        out: a folder for the best model so far, its curve and a checkpoint. The same call resumes from it.
        progress: whether to show a progress bar.
        config: a `LearnConfig`, for any of the algorithm's settings. `hidden` and `gamma` are short for two.
        validation_env: another env with the same spaces, such as one on other days' data. The curve is
            scored there, and so it chooses the model to keep. An id gets `env_kwargs` too.
    """
    seconds, steps = check_budget(seconds, steps)
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a Model to go on from, such as Model.load(path), not {model!r}")
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a folder's path, not {out!r}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the best model so far, not {callback!r}")
    rule, config = check_guide("policy", policy), _check_config(config, model, hidden=hidden, gamma=gamma)
    request = Request(seconds, steps, opponent is not None, rule, model, config, callback)
    check_workers(workers, scheduler)
    # No copy's choice depends on what is hidden, and the true state is itself a sample of the belief.
    task, folder = (
        dataclasses.replace(define_task(env, env_kwargs, opponent), samples=False),
        None if out is None else Path(out),
    )
    if getattr(task.opponent, "relative", False):
        raise InputError("learn takes one opponent, or a list with one for every seat")
    task, validation = _examined(task), None
    if validation_env is not None:
        if not (isinstance(validation_env, str) or callable(validation_env)):
            raise InputError(
                f"validation_env must be an id or a function that makes an env, not {validation_env!r}"
            )
        validation = _examined(
            define_task(validation_env, env_kwargs if isinstance(validation_env, str) else None, opponent)
        )
    settings = task.stored() | {
        "opposed": request.opposed,
        "seconds": seconds,
        "steps": steps,
        "model": describe(model),
    }
    later = {
        "policy": None if policy is None else describe(policy),
        "hidden": config.hidden,
        "gamma": config.gamma,
        "config": named_in(dataclasses.replace(config, hidden=None, gamma=None)) or None,
        "validation_env": validation and validation.stored()["env"],
    }
    with contextlib.ExitStack() as stack:
        stored = (store := stack.enter_context(_opened(folder))).stored
        seed = settings["seed"] = store.seed(seed)
        store.require_same(settings | later, folder)
        # Formats 1 and 2 had another algorithm, and go on from their best model.
        position: Any = stored["course"]["position"] if "course" in stored else stored.get("loop")
        if folder and stored and ("config" not in stored or position["upgraded"]):
            request = dataclasses.replace(request, model=Model.load(folder))
        if "config" in stored:  # A run keeps the defaults that it began with.
            request = dataclasses.replace(request, config=LearnConfig(**stored["config"]))
        found, pool = survey(task, request), stack.enter_context(open_pool(workers, scheduler))
        setups = (
            found.training,
            found.scoring,
            validation_setup(validation, found) if validation else found.scoring,
        )
        pools = {
            token: stack.enter_context(contextlib.closing(ActorPool(one, pool, scheduler is not None)))
            for token, one in {one.token: one for one in setups}.items()
        }
        loop = TrainingLoop(found, request, Pools(*(pools[one.token] for one in setups)), seed)
        if "config" in stored:
            loop.restore(store.arrays, position)
        elif stored:
            loop.take_up(position)
        if folder:
            settings["env_record"] = _kept_record(folder, stored, task.env_record())
        if request.model and stored and "config" not in stored and position["finished"]:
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


def _run(loop: TrainingLoop, store: RunStore, settings: Mapping[str, Any], progress: bool) -> None:
    status, shown, folder = loop.status, 0, store.path and store.path.parent

    def save(folder: Path) -> None:
        arrays, about = loop.state()
        store.save({"settings": settings, "config": vars(loop.config), "loop": about}, arrays)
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
