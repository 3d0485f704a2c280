"""One run of learning: rounds of practice and fitting, with an exam after each stage."""

import collections
import time
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.learning import errors
from vr_agents.learning.compiled_arena import CompiledArena
from vr_agents.learning.experience import MOST_TRIED, ORDERS, Networks, Round, valued, write_targets
from vr_agents.learning.replay import SWEEP_ROWS, Replay
from vr_agents.learning.survey import Survey
from vr_agents.learning.trainer import Trainer
from vr_agents.model.contents import CURVE_COLUMNS, NETWORKS, layers_in
from vr_agents.model.encoding import Encoder, count_actions
from vr_agents.model.learned import Model
from vr_agents.model.network import pack
from vr_agents.runs.tensors import Arrays
from vr_envs.core.frame import Floats, Records
from vr_envs.support.checks import InputError
from vr_envs.support.seeds import derive_seed


@dataclass(frozen=True)
class Recipe:
    """How to learn where steps are cheap, or where they are dear."""

    rows: int  # The new states of one round.
    batch: int  # Those of one gradient step.
    most_steps: int  # See `ORDERS`.
    temperature: float  # At the start, in units of the trainer's `gain_scale`.
    following: float  # The newest networks' share in those that act, which smooths the noise of fitting.


_COMPILED = Recipe(rows=2048, batch=256, most_steps=6, temperature=0.1, following=0.4)
_PYTHON = Recipe(rows=256, batch=128, most_steps=8, temperature=0.25, following=0.7)

_TRIED = 8  # Actions from each state.
_RATE, _WARM_UP_ROUNDS = 0.003, 10
_DECAY = 0.85  # The returns' λ. With much less, Dominion's long game is not learned.
_WILDNESS, _LAST_TEMPERATURE = 0.3, 0.2  # Both fade, or the fund never learns to live near ruin.
_FEWEST_ROUNDS = 200  # Rounds shrink to fit so many in a budget, since each carries values only a little way.
_FITS_OF_A_ROW = 24  # In a Python env on a budget of steps. On one of time, it fits as long as it played.
_MEASURED = ("bend", "error", "noise", "trust")
_STAGES, _EXAM_SHARE, _MEASURING_SHARE = 10, 0.06, 0.03
_FEWEST_EXAM_EPISODES, _MOST_MEASURED_ROWS = 3, 1_000_000
_CLEARLY_WORSE = 2  # Standard errors. Short of that the later model is kept, since exams are noisy.


@dataclass(frozen=True)
class Budget:
    seconds: float | None
    steps: int | None


@dataclass
class Position:
    """How far a run has come."""

    steps: int = 0
    seconds: float = 0.0
    rounds: int = 0
    episodes: int = 0
    stage: int = 0
    rows_an_episode: float = 1.0
    steps_an_episode: float = 1.0
    finished: bool = False
    curve: list[list[float]] = field(default_factory=list)


def networks_of(arrays: Arrays) -> Networks:
    advantages, values = (pack(layers_in(arrays, name)) for name in NETWORKS)
    return advantages, values


class Course:
    def __init__(self, survey: Survey, budget: Budget, seed: int, start: Model | None) -> None:
        self._survey, self._budget, self._seed, self._start = survey, budget, seed, start
        self._recipe = _COMPILED if isinstance(survey.practice, CompiledArena) else _PYTHON
        about, recipe = survey.about, self._recipe
        self._trainer = Trainer(
            Encoder(about.observations).size,
            count_actions(about.actions),
            about.seats,
            seed,
            None if start is None else start._arrays,
        )
        self._replay = Replay()
        first = self._trainer.export() if start is None else start._arrays
        self._best = self._acting = {
            name: array.astype(np.float32) for name, array in first.items() if "." in name
        }
        self._best_returns = np.zeros(0)
        self._measured = {} if start is None else {name: getattr(start._about, name) for name in _MEASURED}
        self.position = Position(
            rows_an_episode=survey.length,
            steps_an_episode=survey.length * recipe.most_steps,
        )

    @property
    def progress(self) -> float:
        seconds, steps = self._budget.seconds, self._budget.steps
        return self.position.steps / steps if steps else self.position.seconds / (seconds or 1)

    def model(self) -> Model:
        """The best so far."""
        earlier = np.zeros((0, len(CURVE_COLUMNS))) if self._start is None else self._start._arrays["curve"]
        curve = np.array(self.position.curve).reshape(-1, len(CURVE_COLUMNS))
        curve[:, :2] += earlier[-1, :2] if len(earlier) else 0
        arrays = self._best | {"origin": self._survey.origin, "curve": np.concatenate([earlier, curve])}
        return Model(arrays, vars(self._survey.about) | self._measured)

    def state(self) -> tuple[Arrays, dict[str, Any]]:
        """All that `restore` needs to go on exactly as this would."""
        groups = {"trainer": self._trainer.state(), "best": self._best, "acting": self._acting}
        groups["exam"] = {"returns": self._best_returns}
        groups |= {} if self.position.finished else self._replay.state()
        arrays = {
            f"{group}/{name}": array for group, members in groups.items() for name, array in members.items()
        }
        return arrays, {"position": asdict(self.position), "measured": self._measured}

    def restore(self, arrays: Arrays, about: dict[str, Any]) -> None:
        groups = collections.defaultdict[str, Arrays](dict)
        for name, array in arrays.items():
            groups[name.partition("/")[0]][name.partition("/")[2]] = np.array(array)
        if {name: array.shape for name, array in groups["acting"].items()} != {
            name: array.shape for name, array in self._acting.items()
        }:
            raise InputError("out holds a run in an env with other spaces; choose another folder")
        self._trainer.restore(groups["trainer"])
        self._best, self._acting, self._best_returns = (
            groups["best"],
            groups["acting"],
            groups["exam"]["returns"],
        )
        self.position, self._measured = Position(**about["position"]), about["measured"]
        self._replay.restore(groups)

    def load_code(self) -> None:
        """So that compiling does not count against the clock."""
        networks, orders = networks_of(self._best), self._orders("loading", longest=1)
        played = self._survey.practice.play(networks, orders, range(1))
        self._targets(networks, played)
        errors.gaps_in(networks, played[0], 0.0)
        self._survey.exam.play(networks, orders, range(1))

    def advance(self) -> None:
        """One round, or one exam."""
        position, began = self.position, time.perf_counter()
        learned = self.progress / (1 - _MEASURING_SHARE - _EXAM_SHARE / _STAGES)
        if position.stage > _STAGES:
            self._measure_errors()
            position.finished = True
        elif position.rounds and learned * _STAGES >= position.stage:
            self._examine()
            position.stage = max(position.stage, min(int(learned * _STAGES), _STAGES)) + 1
        else:
            self._practise(min(learned, 1.0))
        position.seconds += time.perf_counter() - began

    def _follow_trainer(self) -> None:
        share = np.float32(1.0 if self.position.rounds < _WARM_UP_ROUNDS else self._recipe.following)
        latest = self._trainer.export()
        self._acting = {
            name: old + share * (latest[name].astype(np.float32) - old) for name, old in self._acting.items()
        }

    def _orders(self, purpose: str, **changes: float) -> Records:
        survey, orders = self._survey, np.zeros(1, ORDERS)
        usual = {
            "seed": derive_seed(purpose, self._seed),
            "gamma": survey.about.gamma,
            "timeless": survey.timeless,
        }
        usual |= {"longest": survey.longest, "most_tried": _TRIED, "most_steps": self._recipe.most_steps}
        for name, value in (usual | changes).items():
            orders[name] = value
        return orders

    def _steps_in(self, share: float) -> float:
        """The env steps that this share of the budget affords."""
        return share * (self._budget.steps or self.position.steps / max(self.progress, 1e-9))

    def _practise(self, learned: float) -> None:
        position, recipe, began = self.position, self._recipe, time.perf_counter()
        count = recipe.rows / position.rows_an_episode
        if self._budget.steps or position.rounds:
            count = min(count, self._steps_in(1 / _FEWEST_ROUNDS) / position.steps_an_episode)
        episodes = range(position.episodes, position.episodes + max(round(count), 1))
        networks = networks_of(self._acting)
        cooling = 1 - (1 - _LAST_TEMPERATURE) * learned
        # Until outcomes have differed, a new model's advantages are zero, so any temperature is random play.
        temperature = self._trainer.gain_scale * recipe.temperature * cooling or float(self._start is None)
        orders = self._orders("practice", temperature=temperature, wildness=_WILDNESS * (1 - learned))
        experience, successors = self._survey.practice.play(networks, orders, episodes)
        rng = np.random.default_rng([self._seed, position.rounds])
        rate = _RATE * min(1 - learned + 0.01, (1 + position.rounds) / _WARM_UP_ROUNDS)
        if successors is None:
            self._fit([(experience, None)], rate, rng)
        else:
            self._replay.keep(experience, successors)
            deadline, rows = 2 * time.perf_counter() - began, _FITS_OF_A_ROW * len(experience.states)
            self._fit(self._replay.recall(rng, with_newest=True), rate, rng)
            while (rows := rows - SWEEP_ROWS) > 0 if self._budget.steps else time.perf_counter() < deadline:
                self._fit(self._replay.recall(rng, with_newest=False), rate, rng)
        position.rounds, position.episodes = position.rounds + 1, episodes.stop
        position.steps += int(experience.steps.sum())
        position.rows_an_episode += (
            max(len(experience.states) / len(episodes), 1) - position.rows_an_episode
        ) / 4
        position.steps_an_episode += (max(experience.steps.mean(), 1) - position.steps_an_episode) / 4

    def _fit(self, rounds: list[Round], rate: float, rng: np.random.Generator) -> None:
        networks = networks_of(self._acting)
        parts = [self._targets(networks, one) for one in rounds]
        features, states, values, gains = map(np.concatenate, zip(*parts, strict=True))
        if len(features):
            self._trainer.fit(
                features, states, values, gains, rate, self._recipe.batch, int(rng.integers(2**62))
            )
            self._follow_trainer()

    def _targets(self, networks: Networks, played: Round) -> tuple[Any, ...]:
        about = self._survey.about
        experience = valued(networks, played, about.gamma)
        rows = len(experience.states)
        values, gains = np.empty((rows, about.seats), np.float32), np.empty((rows, MOST_TRIED), np.float32)
        write_targets(networks, experience, about.gamma, _DECAY, played[1] is not None, values, gains)
        return experience.features, experience.states, values, gains

    def _examine(self) -> None:
        """Every exam has the same episodes, so that two models' scores are paired."""
        position, arrays = self.position, self._acting
        if self._start is not None and not position.curve:
            self._best_returns = self._sit_exam(self._best)  # So that going on cannot make a model worse.
        returns = self._sit_exam(arrays)
        shared = min(len(returns), len(self._best_returns))
        lead = Estimate.of(returns[:shared] - self._best_returns[:shared]) if shared else None
        if lead is None or not lead.mean < -_CLEARLY_WORSE * lead.stderr:
            self._best, self._best_returns = arrays, returns
            self._measured = {"bend": self._trainer.bend}
        score = Estimate.of(returns)
        position.curve.append([position.steps, position.seconds, score.mean, score.margin])

    def _sit_exam(self, arrays: Arrays) -> Floats:
        networks, orders, allowance = (
            networks_of(arrays),
            self._orders("exam", most_tried=0),
            self._steps_in(_EXAM_SHARE / _STAGES),
        )
        returns, steps = np.zeros(0), 0
        while len(returns) < _FEWEST_EXAM_EPISODES or steps < allowance:
            affordable = int((allowance - steps) * len(returns) / max(steps, 1)) + 1
            count = max(min(affordable, 4 * len(returns)), _FEWEST_EXAM_EPISODES - len(returns))
            played, _ = self._survey.exam.play(networks, orders, range(len(returns), len(returns) + count))
            returns, steps = (
                np.concatenate([returns, played.returns]),
                steps + max(int(played.steps.sum()), count),
            )
        self.position.steps += steps
        return returns

    def _measure_errors(self) -> None:
        survey, position, networks = self._survey, self.position, networks_of(self._best)
        redealing = [survey.hides] * 2 + [False] * (survey.hides and not survey.redeals)
        trying = {"most_tried": 2, "most_steps": 2 * errors.DRAWS, "nearest": True}
        last_step, bend = position.steps + self._steps_in(_MEASURING_SHARE), self._measured.get("bend", 0.0)
        tries: list[list[Floats]] = [[] for _ in redealing]
        episodes = range(1)
        while not tries[0] or (
            position.steps < last_step and episodes.start * position.rows_an_episode < _MOST_MEASURED_ROWS
        ):
            for trial, redeals in enumerate(redealing):
                orders = self._orders("measuring", trial_seed=trial + 1, redeals=redeals, **trying)
                played = survey.practice.play(networks, orders, episodes)
                tries[trial].append(
                    errors.gaps_in(networks, valued(networks, played, survey.about.gamma), bend)
                )
                position.steps += int(played[0].steps.sum()) + 1
            episodes = range(episodes.stop, episodes.stop + 1 + episodes.stop // 20)
        self._measured |= errors.measure([np.concatenate(gaps, axis=1) for gaps in tries])
