"""One run of learning: rounds of practice and fitting, with an exam after each stage."""

import collections
import math
import time
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.learning.compiled_arena import CompiledArena
from vr_agents.learning.experience import (
    MOST_TRIED,
    ORDERS,
    STATE,
    Experience,
    Networks,
    Successors,
    value_successors,
    write_misses,
    write_targets,
)
from vr_agents.learning.survey import Survey
from vr_agents.learning.trainer import E, Trainer
from vr_agents.model.contents import CURVE_COLUMNS, NETWORKS, layers_in
from vr_agents.model.encoding import Encoder, count_actions
from vr_agents.model.learned import Model
from vr_agents.model.network import pack
from vr_agents.runs.tensors import Arrays
from vr_envs.core.checks import InputError
from vr_envs.core.frame import Floats, Records
from vr_envs.core.seeds import derive_seed


@dataclass(frozen=True)
class Recipe:
    """
    Attributes:
        rows: the new states of one round.
        batch: those of one gradient step.
        most_tried, most_steps: see `ORDERS`.
        replays: how many earlier rounds each round goes over again.
    """

    rows: int
    batch: int
    most_tried: int
    most_steps: int
    replays: int


# A compiled game's steps cost less than fitting them. A Python env's cost far more, so they are used again.
_COMPILED = Recipe(
    rows=E("ROWS", 2048), batch=E("B", 256), most_tried=E("K", 8), most_steps=E("M", 6), replays=0
)
_PYTHON = Recipe(rows=E("PROWS", 256), batch=256, most_tried=8, most_steps=E("PM", 8), replays=E("REP", 12))

_RATE, _DECAY, _TEMPERATURE = E("LR", 0.003), E("LAM", 0.85), E("TEMP", 0.1)
_FEWEST_ROUNDS = (
    200  # Rounds shrink to give a small budget so many, since each carries values only a little further.
)
_REPLAY_BYTES, _MOST_REPLAYS = 50_000_000, 64
_WARM_UP_ROUNDS = 10
_MEASURED = ("bend", "error", "noise", "trust")
_STAGES, _EXAM_SHARE, _MEASURING_SHARE = 10, 0.06, 0.03
_FEWEST_EXAM_EPISODES = 3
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
    replays: int = 0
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
            Encoder(about.observations).size, count_actions(about.actions), about.seats, seed
        )
        self._kept = collections.deque[tuple[Experience, Successors]]()
        first = self._trainer.export() if start is None else start._arrays
        self._best = self._acting = {
            name: array.astype(np.float32) for name, array in first.items() if "." in name
        }
        self._best_returns = np.zeros(0)
        self._measured = {} if start is None else {name: getattr(start._about, name) for name in _MEASURED}
        self.position = Position(
            rows_an_episode=survey.length,
            steps_an_episode=survey.length * recipe.most_steps,
            replays=recipe.replays,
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
        for at, (experience, successors) in enumerate(() if self.position.finished else self._kept):
            columns = experience._asdict() | {"states": experience.states.view(np.int32)}
            groups |= {f"experience{at}": columns, f"successors{at}": successors._asdict()}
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
        while columns := groups[f"experience{len(self._kept)}"]:
            experience = Experience(**columns | {"states": columns["states"].view(STATE)})
            self._kept.append((experience, Successors(**groups[f"successors{len(self._kept)}"])))

    def load_code(self) -> None:
        """So that compiling does not count against the clock."""
        networks, orders = networks_of(self._best), self._orders("loading", longest=1)
        self._targets(networks, *self._survey.practice.play(networks, orders, range(1)))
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
        """The networks that act are a running mean of the trainer's, which smooths out the noise of its steps."""
        share = np.float32(1.0 if self.position.rounds < _WARM_UP_ROUNDS else E("EMA", 0.4))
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
        usual |= {"longest": survey.longest, "redeals": survey.redeals and E("RED", 0)}
        usual |= {"most_tried": self._recipe.most_tried, "most_steps": self._recipe.most_steps}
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
        # Until outcomes have differed every advantage is zero, and any temperature plays at random.
        temperature = self._trainer.gain_scale * _TEMPERATURE * (1 - E("COOL", 0.8) * learned) or (
            1.0 if self._start is None else 0.0
        )
        experience, successors = self._survey.practice.play(
            networks, self._orders("practice", temperature=temperature, spread=E("SP", 1.0), epsilon=E("EPS", 0.3) * (1 - learned)), episodes
        )
        played = time.perf_counter()
        rng = np.random.default_rng([self._seed, position.rounds])
        replayed = rng.choice(len(self._kept), min(position.replays, len(self._kept)), replace=False)
        parts = [
            self._targets(networks, *part)
            for part in [(experience, successors), *(self._kept[at] for at in replayed)]
        ]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        if len(columns[0]):
            start = self._best if self._start is not None and position.rounds == 0 else None
            rate = _RATE * min(1 - learned + 0.01, (1 + position.rounds) / _WARM_UP_ROUNDS)
            self._trainer.fit(*columns, rate, recipe.batch, int(rng.integers(2**62)), start)
            self._follow_trainer()
        self.split = getattr(self, "split", 0) + np.array(
            [played - began, time.perf_counter() - played, len(experience.states) / 1000]
        )
        if successors is not None:
            self._kept.append((experience, successors))
            while (
                len(self._kept) > 1
                and sum(a.features.nbytes + b.features.nbytes for a, b in self._kept) > _REPLAY_BYTES
            ):
                self._kept.popleft()
            if self._budget.seconds:  # Fit for as long as the env took.
                ratio = (played - began) / (time.perf_counter() - played) * E("BAL", 1.0)
                position.replays = round(min(max(len(parts) * ratio, 2), _MOST_REPLAYS))
        position.rounds, position.episodes = position.rounds + 1, episodes.stop
        position.steps += int(experience.steps.sum())
        position.rows_an_episode += (
            max(len(experience.states) / len(episodes), 1) - position.rows_an_episode
        ) / 4
        position.steps_an_episode += (max(experience.steps.mean(), 1) - position.steps_an_episode) / 4

    def _value(self, networks: Networks, experience: Experience, successors: Successors | None) -> Experience:
        if successors is None:
            return experience
        outcomes = np.zeros((len(experience.states), MOST_TRIED, self._survey.about.seats), np.float32)
        value_successors(networks[1], successors, self._survey.about.gamma, outcomes)
        return experience._replace(outcomes=outcomes)

    def _targets(
        self, networks: Networks, experience: Experience, successors: Successors | None
    ) -> tuple[Any, ...]:
        rows, about = len(experience.states), self._survey.about
        values, gains = np.empty((rows, about.seats), np.float32), np.empty((rows, MOST_TRIED), np.float32)
        valued = self._value(networks, experience, successors)
        write_targets(networks, valued, about.gamma, _DECAY, successors is not None, values, gains)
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
        """Try the same actions under separate chance. What both tries agree on, and the model missed, is its error."""
        survey, position, networks = self._survey, self.position, networks_of(self._best)
        kinds = [survey.hides, survey.hides, False][: 2 + (survey.hides and not survey.redeals)]
        count = max(int(self._steps_in(_MEASURING_SHARE / len(kinds)) / position.steps_an_episode), 1)
        misses = []
        for trial, redeals in enumerate(kinds):
            orders = self._orders("measuring", trial_seed=trial + 1, redeals=redeals)
            experience = self._value(
                networks,
                *survey.practice.play(
                    networks, orders, range(min(count, 1 + int(50_000 / position.rows_an_episode)))
                ),
            )
            position.steps += int(experience.steps.sum())
            misses.append(_misses(networks, experience, self._measured.get("bend", 0.0)))
        if len({len(miss) for miss, _ in misses}) == 1 and len(misses[0][0]):
            (first, draws), (second, _), (real, _) = misses[0], misses[1], misses[-1]
            agreed = max(float(np.mean(first * second)), 0.0)
            trust = (
                float(np.clip(np.mean((first + second) / 2 * real) / agreed, 0, 1))
                if agreed and len(kinds) > 2
                else 1.0
            )
            noise = math.sqrt(np.mean(draws * (first - second) ** 2) / 2)
            self._measured |= {"error": math.sqrt(agreed), "noise": noise, "trust": trust}


def _misses(networks: Networks, experience: Experience, bend: float) -> tuple[Any, Any]:
    write_misses(networks[0], experience, bend, misses := np.empty(len(experience.states)))
    chose = experience.states["count"] > 1
    return misses[chose], experience.states["draws"][chose]
