"""One run of learning: rounds of gathering and fitting, with an evaluation after each stage."""

import math
import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from vr_agents.learning import errors
from vr_agents.learning.collection import DataCollection
from vr_agents.learning.collector import BY_ADVANTAGE, BY_VALUE
from vr_agents.learning.defaults import fill_in
from vr_agents.learning.diagnostics import Diagnosis, stray_values
from vr_agents.learning.experience import COPY, Experience
from vr_agents.learning.fitting.replay import Replay
from vr_agents.learning.fitting.targets import make_targets
from vr_agents.learning.fitting.trainer import Trainer
from vr_agents.learning.scoring import SCORING_SHARE, STAGES, Pools, Scorer, is_above
from vr_agents.learning.status import Request, Status
from vr_agents.learning.survey import DRAWS, Survey
from vr_agents.model.config import EQUAL_TIME
from vr_agents.model.contents import CURVE_COLUMNS, as_stored, from_stored, networks_in
from vr_agents.model.greedy import Networks
from vr_agents.model.learned import Model, core_of
from vr_agents.runs.tensors import Arrays, grouped, ungrouped
from vr_envs.support.checks import InputError, is_true

_WARM_UP_ROUNDS = 10
_SWEEP_ROWS = (1024, 4096)  # So many rows are fitted between two updates of the acting networks.
_MEASURING_SHARE = 0.04
_LEARNING_SHARE = 1 - _MEASURING_SHARE - 2 * SCORING_SHARE / STAGES
_REVIVING_UNTIL = 0.6
# An advantage's error counts for at most so many times `asinh_scale`. That bias fades with the learning rate.
_STEEPEST = 3.0
_HEAVIEST_ANCHOR = 8.0
# It counts steps of self-play. Until then a game's rollouts tell more than the model's values.
_STEPS_TO_MATURE = 300_000
_LONG_GAME = 22  # A game with fewer moves than this is learned sooner.
_INHERITED = ("asinh_scale", "error", "noise", "trust", "reversal", "draws")


class TrainingLoop:
    def __init__(self, survey: Survey, request: Request, pools: Pools, seed: int) -> None:
        self._survey, self._request, self._seed, self._actor_pool = survey, request, seed, pools.training
        about, start = survey.metadata, request.model
        self.config = fill_in(survey, pools.training.simulator, request)
        self._config: Any = self.config  # None of its fields is None.
        self._parts = about.parts()
        self._trainer = self._new_trainer(self._config.hidden or (), core_of(start).arrays if start else None)
        self._trainer.inputs.take_in(survey.features, np.random.default_rng(seed))
        self._collection = DataCollection(survey, request, self._config, pools.training, seed)
        self._scorer, self._replay = Scorer(survey, request, pools, seed), Replay()
        first = core_of(start).arrays if start else self._trainer.export()
        self._best = self._acting = {
            name: array.astype(np.float32)
            for name, array in first.items()
            if name not in ("curve", "rule", "origin")
        }
        has_rule = request.policy is not None
        self.status = Status(blind=not has_rule and start is None, anchor=float(has_rule))
        # Where a move's number says little, its advantage would teach the values too little to judge them by.
        self.status.by_value = bool(
            self.status.blind and survey.sparse and about.afterstates and survey.looking_steps
        )
        if start is not None:
            curve = core_of(start).arrays["curve"]
            rule = core_of(start).arrays.get("rule", np.full((len(curve), 2), np.nan))
            self.status.curve = np.hstack([curve, rule]).tolist()
            self.status.before = curve[-1, :2].tolist() if len(curve) else [0, 0]
            self.status.about = {name: getattr(core_of(start).metadata, name) for name in _INHERITED}
            self.status.by_value = core_of(start).metadata.draws > 0 and survey.looking_steps > 0

    def _new_trainer(self, hidden: tuple[int, ...], start: Arrays | None) -> Trainer:
        values = self._survey.metadata.seats * (1 + self._survey.metadata.afterstates)
        return Trainer(
            self._survey.encoder, self._parts, values, hidden, self._config.batch_size, self._seed, start
        )

    @property
    def progress(self) -> float:
        return self.status.progress(self._request)

    def model(self) -> Model:
        """The best so far."""
        curve, rule = np.hsplit(np.reshape(self.status.curve, (-1, len(CURVE_COLUMNS) + 2)), [-2])
        arrays = self._best | {"origin": self._survey.encoder.origin, "curve": curve.copy()}
        if self._request.policy is not None:
            arrays["rule"] = rule.copy()
        return Model(arrays, vars(self._survey.metadata) | self.status.about | {"config": vars(self._config)})

    def state(self) -> tuple[Arrays, dict[str, Any]]:
        """All that `restore` needs to go on exactly as this would."""
        groups: dict[str, Any] = {"best": self._best, "acting": self._acting, "scores": self._scorer.scores}
        groups |= {"trainer": self._trainer.state(), "practice": self._collection.state()}
        status = asdict(self.status) | {"about": as_stored(self.status.about)}
        return ungrouped(groups | ({} if self.status.finished else self._replay.state())), status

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
        self._replay.restore(groups)
        self._best, self._acting, self._scorer.scores = groups["best"], groups["acting"], groups["scores"]
        self.status = replace(Status(**status), about=from_stored(status["about"]))

    def take_up(self, position: dict[str, Any]) -> None:
        """Go on with what a checkpoint of format 1 had left of its budget. `model=` must be its best."""
        status = self.status
        status.before, status.upgraded = [0, 0], True
        status.steps, status.seconds = position["steps"], position["seconds"]
        status.stage = min(position["stage"], STAGES)

    def load_code(self) -> None:
        """Run everything once, so that compiling does not count against the clock."""
        networks, survey = self._networks(self._best), self._survey
        experience = self._collection.sample(networks)
        targets = make_targets(networks, experience, 1.0, (0.0, 0.0), False)
        self._new_trainer((8,), None).fit(experience, targets, 0.0, 1.0, 1.0, 1.0, np.random.default_rng(0))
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
            if evaluates := status.stage > STAGES or status.scoring_steps <= 2 * SCORING_SHARE * status.steps:
                self._evaluate()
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
        rng, rows = np.random.default_rng([self._seed, status.rounds]), experience.rows
        status.rounds += 1
        seen = experience.features[(rows["kind"] != COPY) & (rows["mover"] >= 0)]
        if not len(seen):
            return
        trainer.inputs.take_in(seen, rng)
        if status.rounds <= _WARM_UP_ROUNDS or learned > min(1.25 * status.rescaled, status.rescaled + 0.03):
            trainer.rescale_inputs()
            status.rescaled = learned
            if learned < _REVIVING_UNTIL and trainer.revive(rng):
                self._acting = self._acting | trainer.export()
        learning_rate = self._config.learning_rate * min(1 - learned + 0.01, status.rounds / _WARM_UP_ROUNDS)
        # A short run cannot settle again from the full rate.
        learning_rate *= status.share_of_all(self._request)
        if not (ratio := self._config.replay_ratio):
            self._fit(experience, learning_rate, rng)
            return
        self._replay.keep(experience)
        deadline, timed = 2 * time.perf_counter() - began, ratio == EQUAL_TIME
        left = 0 if timed else ratio * len(rows)
        sweep = int(np.clip(2 * len(rows), *_SWEEP_ROWS))
        self._fit(self._replay.recall(rng, True, sweep), learning_rate, rng)
        while time.perf_counter() < deadline if timed else (left := left - sweep) > 0:
            self._fit(self._replay.recall(rng, False, sweep), learning_rate, rng)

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

    def _fit(self, experience: Experience, learning_rate: float, rng: np.random.Generator) -> None:
        config, status, trainer = self._config, self.status, self._trainer
        targets = make_targets(
            self._networks(self._acting),
            experience,
            config.td_lambda,
            self._limits(),
            bool(config.replay_ratio),
        )
        steepest = _STEEPEST / max(1 - self.progress, 0.01) ** 2
        trainer.fit(
            experience, targets, learning_rate, status.anchor, steepest, 0.25 if status.by_value else 1.0, rng
        )
        share = np.float32(1.0 if status.rounds <= _WARM_UP_ROUNDS else config.polyak)
        self._acting = {
            name: self._acting[name] + share * (new - self._acting[name])
            for name, new in trainer.export().items()
        }
        self._acting |= {"bounds": trainer.inputs.table[:2].copy(), "seen": trainer.inputs.seen.copy()}

    def _evaluate(self) -> None:
        status, scorer, networks = self.status, self._scorer, self._networks(self._acting)
        # The earlier model is scored too, so that going on cannot make it worse.
        if self._request.model is not None and not scorer.scores:
            scorer.scores["top"] = scorer.scores["best"] = scorer.score(self._networks(self._best), status)
        status.by_value = status.by_value or scorer.value_acts_better(networks, status)
        if kept := scorer.evaluate(networks, status):
            self._best = self._acting
            status.about |= {"asinh_scale": self._trainer.asinh_scale, "draws": DRAWS * status.by_value}
        if status.stage > 1:  # The rule is let go step by step, and held again if that did harm.
            status.anchor = min(
                status.anchor * (0.5 if kept and not scorer.trails_the_rule() else 2), _HEAVIEST_ANCHOR
            )

    def _finish(self) -> None:
        status, survey = self.status, self._survey
        networks = self._networks(self._best, status.about["asinh_scale"])
        way = BY_VALUE if status.about["draws"] else BY_ADVANTAGE
        sampling = survey.sampling("measuring", self._seed, survey.training, way=way)
        steps = int(status.steps_in(_MEASURING_SHARE, self._request)) + 1
        leads, spent = self._actor_pool.measure(
            networks, sampling, steps, int(min(status.longest, survey.limit))
        )
        diagnosis = Diagnosis(self._scorer, survey, self._request, networks, status)
        notes = [
            *stray_values(networks, self._trainer.inputs.sample[:256], self._limits()),
            *diagnosis.notes(errors.gains(leads)),
        ]
        needed = _STEPS_TO_MATURE * min(survey.length / _LONG_GAME, 1) ** 2 * (survey.metadata.seats > 1)
        needed *= 1 if self._config.replay_ratio else 10
        earlier = core_of(self._request.model).metadata.maturity if self._request.model else 0.0
        maturity = min(
            max(earlier + status.steps / max(needed, 1), (status.before[0] + status.steps) / max(needed, 1)),
            1.0,
        )
        status.about |= errors.measure(leads) | {
            "notes": notes,
            "maturity": maturity * is_above(diagnosis.lead, 1.0),
        }
        status.steps, status.finished = status.steps + spent, True
