"""Learning curves of bandit learners, from whole runs in compiled code."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vr_agents.bandits.learners import Learner, reports_regret
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.task import define_task
from vr_envs.core.frame import Floats, Records
from vr_envs.support.checks import InputError, check_int

if TYPE_CHECKING:
    from matplotlib.figure import Figure


POINTS = 100


@dataclass(frozen=True, eq=False, repr=False)
class LearningCurves:
    """`sums[name]` is (episodes, points): totals over each stretch of pulls.

    Its fields are pulls, reward, regret and optimal. For learners that update from three pulls, draws and
    optimal_draws count only the first of each three, which follows the policy; and updates, gradient and
    gradient_squared describe the updates.
    """

    title: str
    sums: dict[str, Records]

    @property
    def steps(self) -> Floats:
        """The pulls made by the end of each stretch."""
        return np.cumsum(next(iter(self.sums.values()))["pulls"][0])

    def per_pull(self, name: str, field: str) -> Floats:
        return self.sums[name][field] / self.sums[name]["pulls"]

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the share of best-arm pulls and the total regret, and save the figure if `path` is given."""
        from vr_agents.display.figures import literal, new_figure, saved

        figure, (left, right) = new_figure(2, 10, 4)
        for name, sums in self.sums.items():
            for axes, runs in (
                (left, 100 * self.per_pull(name, "optimal")),
                (right, sums["regret"].cumsum(axis=1)),
            ):
                mean, margin = runs.mean(axis=0), 1.96 * runs.std(axis=0) / np.sqrt(max(len(runs) - 1, 1))
                axes.plot(self.steps, mean)
                axes.fill_between(self.steps, mean - margin, mean + margin, alpha=0.2, linewidth=0)
        left.set(xlabel="pulls", ylabel="% of pulls on the best arm")
        right.set(xlabel="pulls", ylabel="total regret")
        right.legend(right.lines, [literal(str(name)) for name in self.sums], fontsize=8)
        figure.suptitle(literal(f"{self.title}: {len(sums)} runs, means with 95% intervals"), fontsize=11)
        return saved(figure, path)


def learning_curves(
    learners: Mapping[str, Any],
    env: Any = "VR/Bandit-v0",
    episodes: int = 100,
    *,
    points: int = POINTS,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    env_kwargs: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> LearningCurves:
    """Run each named learner on the episodes that `compare` would, keeping `points` totals of each."""
    if (
        not isinstance(learners, Mapping)
        or not learners
        or not all(isinstance(a, Learner) for a in learners.values())
    ):
        raise InputError(f"learners must be a dict of names and bandit learners, not {learners!r}")
    task = define_task(env, env_kwargs)
    if not reports_regret(task.make_env()):
        raise InputError(f"env must be VR/Bandit-v0 with no wrapper, not {task.name}")
    points = check_int("points", points, 1, 1_000_000)
    run = Run(task, episodes, seed, workers, scheduler, progress)
    run.check(learners.values())
    with run.opened() as opened:
        results = opened.play({(name, None): learner for name, learner in learners.items()}, points)
    for doubt in opened.task.seeding.doubts:
        warnings.warn(doubt, stacklevel=2)
    return LearningCurves(task.name, {name: opened.curves[name, None] for name, _ in results})
