"""`Baseline("learned")`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vr_agents.agent import Agent
from vr_agents.evaluation.curves import Training
from vr_agents.evaluation.task import Task
from vr_agents.learning.learner import learn
from vr_agents.model.learned import Model
from vr_envs.support.checks import check_settings


class LearnedTrainee:
    """`learn` behind a `Trainee`'s calls."""

    def __init__(self, task: Task, seed: int, settings: Mapping[str, Any]) -> None:
        check_settings("learned", settings, lambda policy, hidden, gamma, config: None)
        self._task, self._seed, self._settings = task, seed, settings

    def train(self, label: str, steps: int | None, seconds: float | None, progress: bool) -> Training:
        task = self._task
        given: dict[str, Any] = {"steps": steps, "seconds": seconds, "seed": self._seed, "progress": progress}
        self._model = learn(task.source, env_kwargs=task.env_kwargs, **given, **self._settings)
        return {
            "steps": int(self._model.curve["steps"][-1]),
            "seconds": float(self._model.curve["seconds"][-1]),
        }

    def agent(self) -> Agent:
        return self._model

    def save(self, path: Path) -> None:
        self._model.save(path)

    def load(self, path: Path) -> bool:
        self._model = Model.load(path)
        return True
