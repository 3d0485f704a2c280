"""One run of learning: rounds of gathering and fitting, with an evaluation after each stage."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.learning import config, scoring
from vr_agents.learning.actors import ACTORS, Actor, Team
from vr_agents.learning.collector import ACTOR, BY_ADVANTAGE, BY_RULE, BY_VALUE, ORDERS
from vr_agents.learning.config import Request
from vr_agents.learning.experience import REAL, Experience
from vr_agents.learning.replay import Replay
from vr_agents.learning.scoring import is_above, lead_of
from vr_agents.learning.survey import Survey, check_rewards
from vr_agents.learning.targets import make_targets
from vr_agents.learning.trainer import Trainer
from vr_agents.model.contents import CURVE_COLUMNS, networks_in
from vr_agents.model.greedy import Networks
from vr_agents.model.learned import Model
from vr_agents.model.parts import lay_out
from vr_agents.runs.tensors import Arrays
from vr_agents.simulators.protocol import NONE
from vr_envs.core.frame import Floats, Records
from vr_envs.support.checks import InputError
from vr_envs.support.seeds import derive_seed

_WARM_UP_ROUNDS = 10
_LAST_TEMPERATURE = 0.2  # It fades, as does ε, or the fund never learns to live near ruin.
_FEWEST_ROUNDS = 200  # Rounds shrink to fit so many in a budget, since each carries values only a little way.
_MOST_ROUND_NUMBERS = 2**22
_FITS_OF_A_ROW = 12  # In a Python env on a budget of steps. On one of time, it fits as long as it played.
_STAGES, _SCORING_SHARE, _MEASURING_SHARE = 10, 0.06, 0.0
_CLEARLY = (
    1.5  # Standard errors. Unless it is so much worse, the later model is kept, since scores are noisy.
)
_DRAWS = 4
HIDDEN, EARLY, REVIVE, STEEP, SWEEP, SHORT = None, 0.1, True, 3.0, 4096, 20
ANCHOR, ANCHOR_DECAY = 1.0, 0.5
VERBOSE = LOOK = False


@dataclass
class Status:
    """How far a run has come."""

    steps: int = 0
    seconds: float = 0.0
    rounds: int = 0
    stage: int = 0
    turn: int = 0  # The next actor's.
    rescaled: float = 0.0  # The progress at which the inputs last were.
    scoring_steps: int = 0
    longest: int = 0  # Of a scored episode.
    lowest: float = 0.0  # Of all rewards,
    highest: float = 0.0  # as is this.
    most_steps: int = 1  # Of any real episode.
    anchor: float = 0.0
    blind: bool = False  # Whether every step so far has paid alike, and no episode has ended by itself.
    sighted: float = 0.0
    ends: bool = False
    by_value: bool = False
    finished: bool = False
    curve: list[list[float]] = field(default_factory=list)
    about: dict[str, Any] = field(default_factory=dict)  # What differs from the survey's, for the best model.


class TrainingLoop:
    def __init__(self, survey: Survey, request: Request, teams: tuple[Team, Team], seed: int) -> None:
        self._survey, self._request, self._seed, (self._practice, self._scoring) = (
            survey,
            request,
            seed,
            teams,
        )
        about, start = survey.about, request.model
        self._recipe = config.PYTHON if survey.practice.match is None else config.COMPILED
        self._parts = lay_out(about.action_index(), about.knots)
        hidden = request.hidden or HIDDEN or ((128, 128) if survey.practice.match is None else (64, 64))
        values = about.seats * (1 + about.afterstates)
        self._trainer = Trainer(survey.encoder, self._parts, values, hidden, seed, start and start._arrays)
        self._trainer.inputs.take_in(survey.features, np.random.default_rng(seed))
        self._replay, self._scores = Replay(), dict[str, Floats]()
        first = start._arrays if start else self._trainer.export()
        self._best = self._acting = {
            name: array for name, array in first.items() if name not in ("curve", "rule", "origin")
        }
        self.status = Status(
            blind=request.policy is None and start is None, anchor=ANCHOR * (request.policy is not None)
        )
        self._actors = [Actor(np.zeros(1, ACTOR), np.zeros((0, len(self._parts)))) for _ in range(ACTORS)]
        for number, (record, _) in enumerate(self._actors):
            record["number"], record["longest"] = number, 2

    @property
    def progress(self) -> float:
        seconds, steps = self._request.seconds, self._request.steps
        return self.status.steps / steps if steps else self.status.seconds / (seconds or 1)

    def model(self) -> Model:
        """The best so far."""
        curve = np.array(self.status.curve).reshape(-1, len(CURVE_COLUMNS) + 2)
        arrays = self._best | {"origin": self._survey.encoder.origin, "curve": curve[:, :4].copy()}
        if self._request.policy is not None:
            arrays["rule"] = curve[:, 4:].copy()
        return Model(arrays, vars(self._survey.about) | self.status.about)

    def load_code(self) -> None:
        """So that compiling does not count against the clock."""
        networks, (record, moves) = self._networks(self._best), self._actors[0]
        (record := record.copy())["quota"], record["number"], record["running"], record["step"] = (
            4,
            -2,
            True,
            0,
        )
        orders = self._orders("loading", self._practice, longest=1, copies=2, branching=1)
        _, experience = self._practice.gather(networks, orders, [Actor(record, moves[:0])])
        self._scoring.score(networks, self._orders("loading", self._scoring, longest=1), range(1))
        trainer = Trainer(
            self._survey.encoder,
            self._parts,
            networks.figures[0]["seats"] * (1 + self._survey.about.afterstates),
            (8,),
            0,
            None,
        )
        experience.rows["trials"][0] = experience.rows["trials"][0]
        trainer.fit(
            experience,
            make_targets(networks, experience, 1.0, (0.0, 0.0), False),
            0.0,
            64,
            1.0,
            1.0,
            1.0,
            np.random.default_rng(0),
        )

    def advance(self) -> None:
        """One round, or one evaluation."""
        status, began = self.status, time.perf_counter()
        learned = self.progress / (1 - _MEASURING_SHARE - _SCORING_SHARE / _STAGES)
        if status.stage > _STAGES:
            status.finished = True
        elif status.rounds and learned * _STAGES >= status.stage:
            status.stage = max(status.stage, min(int(learned * _STAGES), _STAGES)) + 1
            if status.stage > _STAGES or status.scoring_steps <= 2 * _SCORING_SHARE * status.steps:
                self._evaluate()
        else:
            self._practise(min(learned, 1.0))
        status.seconds += time.perf_counter() - began

    def _networks(self, arrays: Arrays) -> Networks:
        about = replace(self._survey.about, bend=self._trainer.bend)
        return networks_in(arrays, about, self._survey.encoder, self._parts)

    def _orders(self, purpose: str, team: Team, **changes: float) -> Records:
        survey, orders = self._survey, np.zeros(1, ORDERS)
        every_seat = team is self._practice and survey.about.seats > 1
        usual = {
            "seed": derive_seed(purpose, self._seed),
            "way": BY_ADVANTAGE,
            "draws": _DRAWS,
            "seats": survey.seats,
        }
        usual |= {
            "rivals_way": BY_ADVANTAGE if every_seat else NONE,
            "limit": min(survey.limit, 2**62),
            "timeless": survey.about.timeless,
        }
        for name, value in (usual | changes).items():
            orders[name] = value
        return orders

    def _steps_in(self, share: float) -> float:
        """The env steps that this share of the budget affords."""
        return share * (self._request.steps or self.status.steps / max(self.progress, 1e-9))

    def _gather(self, learned: float) -> Experience:
        status, recipe, survey = self.status, self._recipe, self._survey
        most = min(recipe.round_steps, _MOST_ROUND_NUMBERS // survey.encoder.numbers)
        quota = (
            int(min(most, self._steps_in(1 / _FEWEST_ROUNDS) if self._request.steps or status.rounds else 16))
            + 1
        )
        copies = recipe.copies
        count = min(max(quota // (8 * copies * max(recipe.depth, 1)), 1), ACTORS)
        numbers, status.turn = (
            [(status.turn + at) % ACTORS for at in range(count)],
            (status.turn + count) % ACTORS,
        )
        for number in numbers:
            record = self._actors[number].record
            record["quota"] = -(-quota // count)
            longest = (
                200 * 2 ** (number % 8)
                if survey.length == survey.limit == math.inf
                else max(1000, 10 * min(survey.length, 2**50))
            )
            goes_on = (survey.about.timeless or survey.length == math.inf) and not (
                status.blind or status.ends or status.sighted
            )
            record["longest"] = (
                min(longest, SHORT * 2 ** (learned * 20)) if goes_on and learned < 0.5 else longest
            )
        gap, blind = self._trainer.gap, not self._trainer.gap and self._request.model is None
        imitates = self._request.policy is not None and learned < 0.05
        orders = self._orders(
            "practice",
            self._practice,
            way=BY_RULE if imitates else BY_VALUE if status.by_value else BY_ADVANTAGE,
            copies=8 if status.by_value else copies,
            depth=recipe.depth,
            most_steps=recipe.most_steps,
            longest_hold=30 if status.blind or status.sighted else recipe.longest_hold,
            branching=recipe.branching / (8 if imitates or status.blind else 1),
            least_epsilon=1.0
            if status.blind
            else max(1 - (learned - status.sighted) / EARLY, 0) * 0.5 * (status.sighted > 0),
            epsilon=recipe.epsilon * (1 - learned) * (0.2 if status.by_value else 1),
            temperature=1.0 if blind else gap * recipe.temperature * (1 - (1 - _LAST_TEMPERATURE) * learned),
            nearness=1.0 if blind else gap * recipe.nearness,
        )
        actors, experience = self._practice.gather(
            self._networks(self._acting), orders, [self._actors[at] for at in numbers]
        )
        for number, actor in zip(numbers, actors, strict=True):
            self._actors[number], own = actor, actor.record[0]
            status.steps, status.most_steps = (
                status.steps + int(own["spent"]),
                max(status.most_steps, int(own["step"])),
            )
        check_rewards(experience.rewards)
        if not np.isfinite(experience.features).all():
            raise InputError("a model needs finite observations, and the env gave others as it was learned")
        status.ends |= bool(np.any(experience.rows["mover"] < 0))
        if status.blind:
            status.sighted = learned
            rows = experience.rows[experience.rows["kind"] == REAL]
            paid = experience.rewards[experience.rows["kind"] == REAL][1:][rows["went"][:-1] != 0]
            status.blind = not experience.rewards.any() or bool(
                np.all(paid == paid[:1]) and np.all(rows["mover"] >= 0)
            )
        status.lowest = min(status.lowest, float(experience.rewards.min(initial=0)))
        status.highest = max(status.highest, float(experience.rewards.max(initial=0)))
        return experience

    def _practise(self, learned: float) -> None:
        status, recipe, began = self.status, self._recipe, time.perf_counter()
        experience, rng = self._gather(learned), np.random.default_rng([self._seed, status.rounds])
        seen = experience.features[(experience.rows["kind"] != 1) & (experience.rows["mover"] >= 0)]
        if not len(seen):
            return
        self._trainer.inputs.take_in(seen, rng)
        if status.rounds < _WARM_UP_ROUNDS or learned > min(1.25 * status.rescaled, status.rescaled + 0.03):
            self._trainer.rescale_inputs()
            status.rescaled = learned
            if REVIVE and learned < 0.6 and self._trainer.revive(experience, rng):
                self._acting |= self._trainer.export()
        rate = recipe.rate * min(1 - learned + 0.01, (1 + status.rounds) / _WARM_UP_ROUNDS)
        if not recipe.replays:
            self._fit(experience, rate, rng)
        else:
            self._replay.keep(experience, recipe.window)
            deadline, rows = (
                time.perf_counter() + recipe.fitting * (time.perf_counter() - began),
                _FITS_OF_A_ROW * len(experience.rows),
            )
            sweep = min(max(2 * len(experience.rows), 1024), SWEEP)
            self._fit(self._replay.recall(rng, True, sweep), rate, rng)
            while (rows := rows - sweep) > 0 if self._request.steps else time.perf_counter() < deadline:
                self._fit(self._replay.recall(rng, False, sweep), rate, rng)
        status.rounds += 1

    def _limits(self) -> tuple[float, float]:
        """What returns allow."""
        gamma, survey = self._survey.about.gamma, self._survey
        steps = (
            1 / (1 - gamma)
            if gamma < 1
            else min(survey.limit, 100 * max(self.status.most_steps, survey.length))
        )
        if self._request.model is not None:
            return -math.inf, math.inf
        return self.status.lowest * steps, self.status.highest * steps

    def _fit(self, experience: Experience, rate: float, rng: np.random.Generator) -> None:
        recipe, status = self._recipe, self.status
        targets = make_targets(
            self._networks(self._acting), experience, recipe.decay, self._limits(), recipe.replays
        )
        self._trainer.fit(
            experience,
            targets,
            rate,
            recipe.batch,
            status.anchor,
            STEEP / max(1 - self.progress, 0.01) ** 2,
            0.25 if status.by_value else 1.0,
            rng,
        )
        share, latest = (
            np.float32(1.0 if status.rounds < _WARM_UP_ROUNDS else recipe.polyak),
            self._trainer.export(),
        )
        self._acting = {
            name: self._acting[name] + share * (new - self._acting[name]) for name, new in latest.items()
        }
        self._acting |= {
            "bounds": self._trainer.inputs.table[:2].copy(),
            "seen": self._trainer.inputs.seen.copy(),
        }

    def _play(
        self,
        arrays: Arrays,
        team: Team | None = None,
        known: Any = None,
        episodes: float = math.inf,
        share: float = 1.0,
        **orders: float,
    ) -> Floats:
        status = self.status

        def spend(steps: int) -> None:
            status.steps, status.scoring_steps = status.steps + steps, status.scoring_steps + steps

        team = team or self._scoring
        steps = self._steps_in(share * _SCORING_SHARE / _STAGES) if episodes == math.inf else math.inf
        given = self._orders("scoring", team, longest=status.longest, **orders)
        return scoring.play(
            team,
            self._networks(arrays),
            given,
            status.about["per_step"],
            spend,
            steps=steps,
            episodes=episodes,
            known=known,
        )

    def _evaluate(self) -> None:
        status, survey, arrays, scores = self.status, self._survey, self._acting, self._scores
        if not status.longest:
            affordable = max(int(self._steps_in(0.05)), 200)
            usual = survey.limit if survey.length == math.inf else survey.length
            status.about["per_step"] = usual > affordable
            status.longest = int(
                min(max(affordable // 8, 100), 1000)
                if usual > affordable
                else max(min(affordable, 100 * usual + 1000), 2 * usual)
            )
        if LOOK and survey.may_look and not status.by_value and status.stage in (2, 3, 5):
            if survey.about.seats > 1:
                lead = Estimate.of(self._play(arrays, self._practice, share=2, way=BY_VALUE, opening=4))
            else:
                by_value = self._play(arrays, share=2, way=BY_VALUE)
                lead = lead_of(by_value, self._play(arrays, episodes=len(by_value)))
            status.by_value = (
                lead.episodes >= 8 and is_above(lead, 2.5)
                if hasattr(lead, "episodes")
                else is_above(lead, 2.5)
            )
            if VERBOSE:
                print("by value", lead, status.by_value)
        returns = self._play(arrays, way=BY_VALUE if status.by_value else BY_ADVANTAGE)
        rule = [math.nan] * 2
        if self._request.policy is not None:
            scores["rule"] = self._play(arrays, known=scores.get("rule"), episodes=len(returns), way=BY_RULE)
            rule = [float(scores["rule"][: len(returns)].mean()), lead_of(returns, scores["rule"]).margin]
        worse = "top" in scores and is_above(lead_of(scores["top"], returns), _CLEARLY)
        if not worse:
            self._best, scores["best"] = arrays, returns
            status.about |= {"bend": self._trainer.bend, "draws": _DRAWS * status.by_value}
        if "top" not in scores or lead_of(returns, scores["top"]).mean >= 0:
            scores["top"] = returns
        if status.stage > 1:
            status.anchor *= 2 if worse else ANCHOR_DECAY
        score = Estimate.of(returns)
        status.curve.append([status.steps, status.seconds, score.mean, score.margin, *rule])
