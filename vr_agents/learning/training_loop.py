"""One run of learning: rounds of gathering and fitting, with an evaluation after each stage."""

import math
import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from vr_agents.learning import errors
from vr_agents.learning.collection import DataCollection
from vr_agents.learning.defaults import MOST_FITS, fill_in
from vr_agents.learning.diagnostics import Diagnosis, stray_values
from vr_agents.learning.fitting.perceptron import one_thread
from vr_agents.learning.fitting.replay import Replay
from vr_agents.learning.fitting.trainer import Trainer
from vr_agents.learning.scoring import SCORING_SHARE, STAGES, Pools, Scorer
from vr_agents.learning.status import Request, Status
from vr_agents.learning.survey import Survey
from vr_agents.model.config import EQUAL_TIME
from vr_agents.model.contents import CURVE_COLUMNS, as_stored, from_stored, networks_in
from vr_agents.model.greedy import Networks
from vr_agents.model.learned import Model, core_of
from vr_agents.runs.tensors import Arrays, grouped, ungrouped
from vr_envs.support.checks import InputError, is_true

_WARM_UP_ROUNDS = 10
_MEASURING_SHARE = 0.04
_LEARNING_SHARE = 1 - _MEASURING_SHARE - 2 * SCORING_SHARE / STAGES
_REVIVING_UNTIL = 0.6
_ANCHOR_STEP = 10.0
_INHERITED = ("asinh_scale", "error", "noise", "trust", "reversal", "lead")


class TrainingLoop:
    def __init__(self, survey: Survey, request: Request, pools: Pools, seed: int) -> None:
        self._survey, self._request, self._seed, self._actor_pool = survey, request, seed, pools.training
        about, start = survey.metadata, request.model
        self.config: Any = fill_in(
            about,
            pools.training.simulator.path == "compiled",
            survey.clone_cost,
            replace(request, config=survey.config),
        )
        self._parts = about.parts()
        self._trainer = Trainer(survey, self.config, seed, core_of(start).arrays if start else None)
        self._trainer.inputs.take_in(survey.features)
        self._collection = DataCollection(survey, request, self.config, pools.training, seed)
        self._scorer, self._replay = Scorer(survey, request, pools, seed), Replay()
        first = core_of(start).arrays if start else self._trainer.export()
        self._best = self._acting = {
            name: array.astype(np.float32)
            for name, array in first.items()
            if name not in ("curve", "rule", "origin")
        }
        self.status = Status(anchor=float(request.policy is not None))
        if start is not None:
            curve = core_of(start).arrays["curve"]
            rule = core_of(start).arrays.get("rule", np.full((len(curve), 2), np.nan))
            self.status.curve = np.hstack([curve, rule]).tolist()
            self.status.before = curve[-1, :2].tolist() if len(curve) else [0, 0]
            self.status.about = {name: getattr(core_of(start).metadata, name) for name in _INHERITED}

    @property
    def progress(self) -> float:
        return self.status.progress(self._request)

    def model(self) -> Model:
        """The best so far."""
        curve, rule = np.hsplit(np.reshape(self.status.curve, (-1, len(CURVE_COLUMNS) + 2)), [-2])
        arrays = self._best | {"origin": self._survey.encoder.origin, "curve": curve.copy()}
        if self._request.policy is not None:
            arrays["rule"] = rule.copy()
        return Model(arrays, vars(self._survey.metadata) | self.status.about | {"config": vars(self.config)})

    def state(self) -> tuple[Arrays, dict[str, Any]]:
        """All that `restore` needs to go on exactly as this would."""
        groups: dict[str, Any] = {"best": self._best, "acting": self._acting, "scores": self._scorer.scores}
        groups |= {"trainer": self._trainer.state(), "practice": self._collection.state()}
        status = asdict(self.status) | {"about": as_stored(self.status.about)}
        return ungrouped(groups | ({} if self.status.finished else {"replay": self._replay.state()})), status

    def restore(self, arrays: Arrays, status: dict[str, Any]) -> None:
        groups = grouped(arrays)
        shapes = [
            {name: array.shape for name, array in one.items() if "." in name}
            for one in (groups["acting"], self._acting)
        ]
        if shapes[0] != shapes[1]:
            raise InputError("out holds a run in an env with other spaces; choose another folder")
        self._trainer.restore(groups["trainer"])
        self._collection.restore(groups["practice"])
        self._replay.restore(groups["replay"])
        self._best, self._acting, self._scorer.scores = groups["best"], groups["acting"], groups["scores"]
        self.status = replace(Status(**status), about=from_stored(status["about"]))

    def take_up(self, position: dict[str, Any]) -> None:
        """Go on with what a checkpoint of format 1 or 2 had left of its budget. `model=` must be its best."""
        status = self.status
        status.before, status.upgraded = [0, 0], True
        status.steps, status.seconds = position["steps"], position["seconds"]
        status.stage = min(position["stage"], STAGES)

    def load_code(self) -> None:
        """Run everything once, so that compiling does not count against the clock."""
        networks, survey = self._networks(self._best), self._survey
        replay, trainer = Replay(), Trainer(survey, self.config, 0, None)
        sample = self._collection.sample(networks)
        sample.rewards[:] = np.arange(len(sample.rows))[:, None]  # Nothing is fitted until returns differ.
        replay.keep(sample, 0)
        for seed in range(2):
            trainer.fit(replay.draw(16, 1, seed), (0.0, 0.0), 0.0, 1.0)
        self._scorer.load_code(networks)
        self._actor_pool.measure(networks, survey.sampling("loading", self._seed, survey.training), 0, 1)

    def advance(self) -> None:
        """Run one round, or one evaluation."""
        status, began, learned = self.status, time.perf_counter(), self.progress / _LEARNING_SHARE
        evaluates = False
        if status.stage > STAGES:
            self._finish()
        elif status.rounds and learned * STAGES >= status.stage:
            status.stage = max(status.stage, min(int(learned * STAGES), STAGES)) + 1
            # The model that has just imitated the rule is the one to fall back on.
            needed = status.stage > STAGES or (status.anchor >= 1 and status.stage == 2)
            if evaluates := needed or status.scoring_steps <= 2 * SCORING_SHARE * status.steps:
                self._evaluate()
            if status.stage > 1:  # The rule is let go step by step, and held again if that did harm.
                holds = evaluates and self._scorer.trails_the_rule()
                status.anchor = min(status.anchor * _ANCHOR_STEP ** (1 if holds else -1), _ANCHOR_STEP)
        else:
            self._collect_and_fit(min(learned, 1.0))
        status.seconds += time.perf_counter() - began
        if evaluates and self._request.callback and is_true(self._request.callback(self.model())):
            status.stage = STAGES + 1

    def _networks(self, arrays: Arrays, asinh_scale: float | None = None) -> Networks:
        about = replace(
            self._survey.metadata,
            asinh_scale=self._trainer.asinh_scale if asinh_scale is None else asinh_scale,
        )
        return networks_in(arrays, about, self._survey.encoder, self._parts)

    def _collect_and_fit(self, learned: float) -> None:
        status, trainer, began = self.status, self._trainer, time.perf_counter()
        experience = self._collection.gather(self._networks(self._acting), status, learned, trainer.gap)
        rng, status.rounds = np.random.default_rng([self._seed, status.rounds]), status.rounds + 1
        if not len(states := experience.states):
            return
        self._replay.keep(experience, status.rounds)
        trainer.inputs.take_in(experience.features[states])
        if status.rounds <= _WARM_UP_ROUNDS or learned > min(1.25 * status.rescaled, status.rescaled + 0.03):
            trainer.rescale_inputs(self._replay.sample_states(trainer.inputs.room, rng))
            status.rescaled = learned
            if learned < _REVIVING_UNTIL:
                trainer.revive(rng)
        learning_rate = self.config.learning_rate * min(1 - learned + 0.01, status.rounds / _WARM_UP_ROUNDS)
        # A short run cannot settle again from the full rate.
        learning_rate *= status.share_of_all(self._request)
        self._fit(experience.steps, 2 * time.perf_counter() - began, learning_rate, rng)

    def _fit(self, steps: int, deadline: float, learning_rate: float, rng: np.random.Generator) -> None:
        """Fit as much as a round of so many `steps` allows."""
        config, trainer, limits = self.config, self._trainer, self._limits()
        timed, length = config.replay_ratio == EQUAL_TIME, int(1 / max(1 - config.td_lambda, 0.05))
        left = steps * (1 if timed else max(config.replay_ratio, 1))
        with one_thread():
            while left > 0 or (timed and left > steps * (1 - MOST_FITS) and time.perf_counter() < deadline):
                batch = self._replay.draw(config.batch_size, length, int(rng.integers(2**62)))
                trainer.fit(batch, limits, learning_rate, self.status.anchor)
                left -= batch.steps
        scales = {"bounds": trainer.inputs.table[:2].copy(), "seen": trainer.inputs.seen.copy()}
        self._acting = trainer.export() | scales

    def _limits(self) -> tuple[float, float]:
        """What returns allow. A run that goes on from a model has not seen the rewards behind its values."""
        status, survey, gamma = self.status, self._survey, self._survey.metadata.gamma
        if self._request.model is not None:
            return -math.inf, math.inf
        steps = (
            1 / (1 - gamma) if gamma < 1 else min(survey.limit, 100 * max(status.most_steps, survey.length))
        )
        steps = steps if status.pays_early else 1
        return (status.lowest and status.lowest * steps), (status.highest and status.highest * steps)

    def _evaluate(self) -> None:
        status, scorer, networks = self.status, self._scorer, self._networks(self._acting)
        # The earlier model is scored too, so that going on cannot make it worse.
        if self._request.model is not None and not scorer.scores:
            scorer.scores["top"] = scorer.scores["best"] = scorer.score(self._networks(self._best), status)
        if scorer.evaluate(networks, status):
            self._best = self._acting
            status.about |= {"asinh_scale": self._trainer.asinh_scale}

    def _finish(self) -> None:
        status, survey = self.status, self._survey
        networks = self._networks(self._best, status.about["asinh_scale"])
        sampling = survey.sampling("measuring", self._seed, survey.training, way=survey.way)
        steps = int(status.steps_in(_MEASURING_SHARE, self._request)) + 1
        leads, spent = self._actor_pool.measure(
            networks, sampling, steps, int(min(status.longest, survey.limit))
        )
        diagnosis = Diagnosis(self._scorer, survey, self._request, networks, status)
        notes = [
            *stray_values(networks, self._trainer.inputs.sample[:256], self._limits()),
            *diagnosis.notes(errors.gains(leads)),
        ]
        status.about |= errors.measure(leads) | {"lead": diagnosis.lead_over_rollouts(), "notes": notes}
        status.steps, status.finished = status.steps + spent, True
