"""`Baseline`: a learner, its budget and its seeds."""

import copy
import hashlib
import inspect
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from vr_agents.agent import Agent
from vr_agents.evaluation.curves import Training
from vr_agents.evaluation.result import seed_name
from vr_agents.evaluation.task import Task
from vr_agents.heuristic import Heuristic
from vr_agents.players import as_agent
from vr_agents.runs.describing import describe
from vr_agents.runs.store import Format, RunStore
from vr_envs.support.checks import (
    InputError,
    check_int,
    check_real,
    check_seed,
    require_extra,
)
from vr_envs.support.seeds import derive_seed

LEARNERS = ("learned", "ppo", "a2c", "dqn", "sac", "td3")
_FORMAT = Format("vr-planning settings", 1)
_OUTDATED = (
    "Release 0.3.0 trained {!r} without scaling all of its actions and observations, or with one seed= for "
    "every training, so its score or its interval may be too low. Run it again in a new folder."
)
_TRAINED_TWICE = (
    "{!r} was trained again to finish its episodes. Unless its seed fixes its training, they mix two agents."
)
# Changes to try, in this order: a factor on the learning rate, and a discount.
_TRIES = ((1, 0.99), (3, 0.99), (1, 0.999), (3, 0.95), (1 / 3, 0.99), (3, 0.999), (1, 0.95), (10, 0.99))


TRAINEES: dict[str, Callable[[Task, int, Mapping[str, Any]], Any]] = {}
"""By name, what makes a learner of our own from a task, a seed and its settings."""


class Baseline:
    """A learner for `compare` to train and then evaluate. Its row's interval covers its seeds too.

    Args:
        name: "learned" for `learn`; or Stable-Baselines3's "ppo", "a2c", "dqn", "sac" or "td3". Or a function
            of your own, `train(make_env, seed)`, which gives anything that `evaluate` takes. It sets its own
            budget, and gets any `settings` as keywords.
        steps: the env steps of each training, 100,000 unless `seconds` is given.
        seconds: a budget of time instead.
        seeds: how many times it is trained.
        search: how many settings of the learning rate and the discount to try first, up to 8. Each is trained
            once, and judged on other episodes than the comparison's.
        settings: the learner's own arguments, which `search` leaves as they are. A `seed` is that of the
            first training, and the others count on from it.
    """

    function: Callable[..., Any] | None = None

    def __init__(
        self,
        name: str | Callable[..., Any],
        steps: int | None = None,
        *,
        seconds: float | None = None,
        seeds: int = 5,
        search: int = 0,
        **settings: Any,
    ) -> None:
        if steps is not None and seconds is not None:
            raise InputError("give one budget, seconds= or steps=, not both")
        if callable(name):
            if steps is not None or seconds is not None or search:
                raise InputError(
                    "a function of your own sets its own budget: leave out steps=, seconds= and search="
                )
            self.function = _checked_function(name, settings)
        elif name not in LEARNERS:
            allowed = ", ".join(map(repr, LEARNERS))
            raise InputError(
                f"name must be one of {allowed}, or a function train(make_env, seed), not {name!r}"
            )
        self.name = name if isinstance(name, str) else getattr(name, "__name__", "function")
        self.settings = copy.deepcopy(settings)
        self.seconds = None if seconds is None else check_real("seconds", seconds, 0, above=True)
        self.steps = (
            None
            if self.seconds or self.function
            else check_int("steps", 100_000 if steps is None else steps, 1)
        )
        self.seeds = check_int("seeds", seeds, 1, 1000)
        self.search = check_int("search", search, 0, len(_TRIES) * (name != "learned"))

    def names(self, label: str) -> list[str]:
        """Its seeds' episodes are stored under these names."""
        return [seed_name(label, seed) for seed in range(self.seeds)] if self.seeds > 1 else [label]

    def trainee(self, task: Task, seed: int, changes: Mapping[str, Any] = {}, number: int = 0) -> Any:
        """The one for training `number` of the run with this `seed`."""
        if self.name in TRAINEES:
            return TRAINEES[self.name](task, seed + number, self.settings)
        require_extra("sb3", "stable_baselines3", "sb3_contrib")
        from vr_agents.evaluation.baselines.training import Trainee

        settings = {**changes, **self.settings}
        if settings.get("seed") is not None:
            settings["seed"] = check_int("seed", settings["seed"], 0) + number
        return Trainee(self.name, task, seed + number, settings)

    def trained(
        self,
        label: str,
        task: Task,
        seed: int,
        folder: Path | None,
        score: Callable[[Agent], float],
        progress: bool,
        notes: list[str] | None = None,
        stored: Callable[[str], float] = lambda name: 0.0,
    ) -> Iterator[tuple[str, Agent, Training | None]]:
        """Each seed's name and agent, and what its training cost unless it was found in the `folder`.

        What a reader of the results should know is added to `notes`. `stored` gives the share of a name's
        episodes that the folder has.
        """
        notes = [] if notes is None else notes
        if self.function is not None:
            yield from self._trained_by_function(self.function, label, task, seed, notes, stored)
            return
        changes = self._searched(label, task, seed, _path(folder, label, ".json"), score, progress)
        for number, name in enumerate(self.names(label)):
            trainee, cost = self.trainee(task, seed, changes, number), None
            if (path := _path(folder, name, ".safetensors")) and path.exists():
                if not trainee.load(path) and (note := _OUTDATED.format(label)) not in notes:
                    notes.append(note)
            else:
                cost = trainee.train(name, self.steps, self.seconds, progress)
                if path:
                    trainee.save(path)
            yield name, trainee.agent(), cost

    def _trained_by_function(
        self,
        function: Callable[..., Any],
        label: str,
        task: Task,
        seed: int,
        notes: list[str],
        stored: Callable[[str], float],
    ) -> Iterator[tuple[str, Agent, Training | None]]:
        """What it gives cannot be saved, so it is called again for a seed whose episodes are unfinished."""
        settings = dict(self.settings)
        first = derive_seed("training", seed) % 2**31 if settings.get("seed") is None else settings["seed"]
        settings.pop("seed", None)
        for number, name in enumerate(self.names(label)):
            if stored(name) == 1:
                yield name, Heuristic(), None  # No episode is left for it to play.
                continue
            if stored(name):
                notes.append(_TRAINED_TWICE.format(name))
            began = time.perf_counter()
            trained = function(task.make_env, first + number, **copy.deepcopy(settings))
            yield (
                name,
                as_agent(trained, f"what {self.name} returns"),
                {"seconds": time.perf_counter() - began},
            )

    def _searched(
        self,
        label: str,
        task: Task,
        seed: int,
        path: Path | None,
        score: Callable[[Agent], float],
        progress: bool,
    ) -> dict[str, Any]:
        if not self.search:
            return {}
        if (store := RunStore(path, _FORMAT)).stored:
            return store.settings
        rate, scores, tries = self.trainee(task, seed).model.learning_rate, [], list[dict[str, Any]]()
        for factor, gamma in _TRIES[: self.search]:
            changes = {} if "gamma" in self.settings else {"gamma": gamma}
            changes |= {} if "learning_rate" in self.settings else {"learning_rate": rate * factor}
            tries += [changes] * (changes not in tries)
        for number, changes in enumerate(tries):
            trainee = self.trainee(task, seed, changes, self.seeds)
            trainee.train(f"{label}, try {number + 1}", self.steps, self.seconds, progress)
            scores.append(score(trainee.agent()))
        best = tries[scores.index(max(scores))]
        store.save({"settings": best})
        return best

    def __repr__(self) -> str:
        given = {
            name: getattr(self, name) for name in ("steps", "seconds", "seeds", "search")
        } | self.settings
        spelled = (f"{name}={describe(value)}" for name, value in given.items() if value is not None)
        return f"Baseline({describe(self.function or self.name)}, {', '.join(spelled)})"


def _checked_function(function: Callable[..., Any], settings: Mapping[str, Any]) -> Callable[..., Any]:
    check_seed(settings.get("seed"))
    try:
        inspect.signature(function).bind(
            "make_env", "seed", **{name: 0 for name in settings if name != "seed"}
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"a baseline's function must take (make_env, seed) and its settings, unlike {function!r}: {error}"
        ) from None
    return function


def _path(folder: Path | None, name: str, suffix: str) -> Path | None:
    if folder is None:
        return None
    (folder / "baselines").mkdir(exist_ok=True)
    digest = hashlib.blake2b(name.encode(), digest_size=4).hexdigest()
    return folder / "baselines" / f"{re.sub(r'[^A-Za-z0-9]+', '-', name)[:40].strip('-')}-{digest}{suffix}"


def check_baselines(baselines: Collection[Baseline], task: Task) -> None:
    """Each is built, and so checked, before any is trained."""
    if len({one.seeds for one in baselines} - {1}) > 1:
        raise InputError("baselines must have the same number of seeds, so that they can be compared")
    for baseline in baselines:
        if baseline.function is None:
            baseline.trainee(task, 0)


def seeds_of(baselines: Mapping[str, Baseline]) -> dict[str, Any]:
    """A run's settings record how many seeds each baseline has."""
    seeds = {name: one.seeds for name, one in baselines.items() if one.seeds > 1}
    return {"seeds": seeds} if seeds else {}
