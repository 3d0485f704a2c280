"""`tune`: climb, then choose the final point on fresh scenarios."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.runs.progress import show_progress
from vr_agents.runs.store import RunStore
from vr_agents.runs.workers import Pool, check_workers, open_pool
from vr_agents.tuning.gradients import (
    Measure,
    Objective,
    estimate_slope,
    measure_points,
    mirroring_helps,
    sample,
)
from vr_agents.tuning.racing import race
from vr_agents.tuning.run import State, Step, Tuning, checkpoint_at, resumed
from vr_agents.tuning.settings import Settings
from vr_agents.tuning.steps import Climber, climb, perturbation_sizes
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_settings, is_true
from vr_envs.support.seeds import derive_seed

_LONGEST_HISTORY = 1000


def tune(
    objective: Objective,
    x0: Any,
    method: str = "rspsa",
    evaluations: int = 2000,
    *,
    seed: int | None = 0,
    bounds: Any = None,
    scale: Any = None,
    batch_size: int | None = None,
    repeats: int = 1,
    crn: bool = True,
    antithetic: bool | str = "auto",
    reuse: bool = False,
    perturbation: Any = None,
    coupling: float | None = None,
    step_factors: tuple[float, float] | None = None,
    learning_rate: float | None = None,
    momentum: float | None = None,
    callback: Callable[[Step], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int = 1,
    scheduler: Any = None,
    progress: bool = True,
    **unknown: Any,
) -> Tuning:
    """Maximise the mean of `objective(x, rng)`, which should draw all its chance from `rng`.

    Args:
        method: "spsa" perturbs all parameters at once, and "fdsa" one at a time; both follow the gradient.
            "rspsa" and "rfdsa" follow only its signs, with a step for each parameter that adapts.
        evaluations: the most calls of `objective`. A tenth of them choose and measure the final `x`.
        bounds: one (low, high) pair, or one for each parameter. None is no limit.
        scale: the first step, one number or one for each parameter. By default a tenth of the bounds' width,
            or without bounds a fifth of `x0`, and at least 0.2.
        batch_size: the perturbations of one update (of each parameter, in FDSA). It grows with the budget.
        repeats: the scenarios of one perturbation. More perturbations are usually the better buy.
        crn: whether both sides of a perturbation get equal generators.
        antithetic: whether each call is paired with one whose generator draws the opposite luck. With
            the default `batch_size`, "auto" spends 32 evaluations to see if that helps.
        reuse: whether up to half of the scenarios are recent ones in which two sides differed.
        perturbation: a fixed size of perturbation, one number or one for each parameter.
        coupling: for "rspsa" and "rfdsa", the perturbation as a multiple of the step; 1.5 by default.
        step_factors: for those, what multiplies a step when its sign flips and when it holds, such as
            (0.95, 1.05). By default they are nearer 1 the longer the run.
        learning_rate: for "spsa" and "fdsa", a fixed rate. By default it is set by `scale` and decays.
        momentum: for those, the share of the last move that is added to the next; 0.5 by default.
        callback: is given each update's `Step`. If it returns True, the climb ends there.
        checkpoint: a JSON file, saved as the run goes. The same call resumes from it, to the same result.
        workers: processes, or -1 for one per core. The result does not depend on it.
        scheduler: the address of a Dask scheduler, or a `Client`, whose workers are used instead.
    """
    check_settings("tune", unknown, tune)
    if not callable(objective):
        raise InputError(f"objective must be a function of (x, rng), not {objective!r}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one step, not {callback!r}")
    check_workers(workers, scheduler)
    store = checkpoint_at(checkpoint)
    settings = Settings(
        x0=x0,
        method=method,
        evaluations=evaluations,
        seed=store.seed(seed),
        bounds=bounds,
        scale=scale,
        batch_size=batch_size,
        repeats=repeats,
        crn=crn,
        antithetic=antithetic,
        reuse=reuse,
        perturbation=perturbation,
        coupling=coupling,
        step_factors=step_factors,
        learning_rate=learning_rate,
        momentum=momentum,
    )
    run = _Run(settings, store, getattr(objective, "stored_settings", {}))
    if not run.state.final:
        remaining = run.spent(run.settings.updates) - run.state.updates * settings.update_cost
        with (
            open_pool(workers, scheduler) as pool,
            show_progress("evaluations", remaining, progress) as advance,
            store.noting(f"The checkpoint {store.path} is kept"),
        ):
            run.finish(functools.partial(_measure, objective, pool, advance), callback)
    tuned, untuned = run.state.final["samples"]
    spent = run.spent(run.state.updates)
    return Tuning(
        run.state.final["x"], Estimate.of(tuned), Estimate.of(tuned - untuned), spent, list(run.state.history)
    )


def _measure(
    objective: Objective,
    pool: Pool,
    advance: Callable[[int], None],
    points: Floats,
    scenarios: Sequence[int],
) -> Floats:
    size = math.ceil(len(points) / (pool.size if pool.size > 1 else 8))  # Alone, only to show progress.
    jobs = [
        (objective, points[first : first + size], scenarios[first : first + size])
        for first in range(0, len(points), size)
    ]
    parts = []
    for values in pool.run(measure_points, jobs):
        parts.append(values)
        advance(len(values))
    return np.concatenate(parts)


class _Run:
    """`state` is replaced whole, so whatever stops the run, what is saved is consistent."""

    def __init__(self, settings: Settings, store: RunStore, about_objective: Mapping[str, Any]) -> None:
        self._given = settings
        self._store = store
        self._whole, self._racing = about_objective.get("race", ([], 0))  # Places in x, and evaluations.
        self._stored_settings = {**about_objective, **settings.stored()}
        self.state = resumed(store, self._stored_settings, State(Climber.starting(settings)))

    @property
    def settings(self) -> Settings:
        return (
            self._given if self.state.antithetic is None else self._given.after_pilot(self.state.antithetic)
        )

    def spent(self, updates: int) -> int:
        settings = self.settings
        return settings.pilot_cost + updates * settings.update_cost + settings.final_cost + self._racing

    def finish(self, measure: Measure, callback: Callable[[Step], Any] | None) -> None:
        try:
            if self.settings.antithetic == "auto":
                sizes = perturbation_sizes(self.settings, self.state.climber, 0)
                helps = mirroring_helps(self.settings, measure, self._generator(-2), sizes)
                self.state = replace(self.state, antithetic=helps)
            while self.state.updates < self.settings.updates:
                step = self._update(measure)
                if self._store.is_due or self.state.updates == 1:
                    self._save()
                if callback and is_true(callback(replace(step, x=step.x.copy()))):
                    self._save()
                    self._store = checkpoint_at(None)  # It stays unfinished, so that it can resume.
                    break
            self.state = replace(self.state, final=self._choose(measure))
        except BaseException:
            with contextlib.suppress(OSError):
                self._save()
            raise
        self._save()

    def _save(self) -> None:
        self._store.save({"settings": self._stored_settings, **vars(self.state)})

    def _generator(self, update: int) -> np.random.Generator:
        return np.random.default_rng(derive_seed("tuning", self.settings.seed, update) % 2**64)

    def _update(self, measure: Measure) -> Step:
        settings, state = self.settings, self.state
        kept, sizes = list(state.kept), perturbation_sizes(settings, state.climber, state.updates)
        slope = estimate_slope(
            settings, measure, self._generator(state.updates), state.climber.x, sizes, kept
        )
        with np.errstate(over="ignore", invalid="ignore"):
            climber, updates = climb(settings, state.climber, slope), state.updates + 1
        if not all(np.isfinite(values).all() for values in vars(climber).values()):
            raise InputError(f"x diverged after {updates} updates: give bounds=, or a lower learning_rate=")
        step = Step(updates, settings.pilot_cost + updates * settings.update_cost, climber.x, slope.value)
        recorded = (settings.updates - updates) % math.ceil(settings.updates / _LONGEST_HISTORY) == 0
        kept = (kept + slope.telling)[-settings.update_cost :] if settings.reuse else []
        self.state = State(
            climber, state.antithetic, updates, tuple(kept), state.history + (step,) * recorded
        )
        return step

    def _choose(self, measure: Measure) -> dict[str, Floats]:
        """An average of late points, unless another finalist is clearly better on fresh scenarios."""
        settings, last = self.settings, self.state.climber.x
        path = np.array([*(step.x for step in self.state.history), last])
        quarter = math.ceil(len(path) / 4)
        averages = [path[-quarter:], path[-math.ceil(len(path) / 16) :], path[quarter - 1 : -quarter]]
        finalists = settings.clip(np.array([*(part.mean(axis=0) for part in averages), last, settings.x0]))
        choosing, measuring = self._generator(-1).integers(2**63, size=(2, settings.final_scenarios))
        values = sample(measure, finalists[:, None], choosing, settings.antithetic)
        leads = [Estimate.of(row - values[0]) for row in values]
        x = finalists[np.argmax([lead.mean - lead.margin / 2 for lead in leads])]
        if self._racing:
            x = race(settings, measure, self._generator(-3), x, self._whole, self._racing)
        return {
            "x": x,
            "samples": sample(measure, np.array([[x], [settings.x0]]), measuring, settings.antithetic),
        }
