"""A round's real episodes and copies: which actors go on, for how long, and how much they explore."""

import math
from typing import Any

import numpy as np

from vr_agents.learning.actors import ACTORS, Actor, ActorPool
from vr_agents.learning.collector import ACTOR, BY_ADVANTAGE, BY_RULE, BY_VALUE
from vr_agents.learning.defaults import DEEPEST
from vr_agents.learning.experience import AFTERSTATE, COPY, Experience
from vr_agents.learning.status import Request, Status
from vr_agents.learning.survey import Survey, check_rewards
from vr_agents.model.greedy import Networks
from vr_agents.runs.tensors import Arrays
from vr_envs.core.frame import Records
from vr_envs.support.checks import InputError

_FEWEST_ROUNDS = 200  # Rounds shrink to fit so many in a budget, since each carries values only a little way.
_MOST_ROUND_NUMBERS = 2**22
_LAST_TEMPERATURE = 0.2  # It fades, as does ε, or the fund never learns to live near ruin.
_PREFERRING = 0.7  # Episodes with a preference die out over this share of the budget.
_IMITATING = 0.05  # The share of the budget in which the user's rule plays.
# Where episodes need not end, their lengths spread over this range in the first half of the budget. Short
# ones keep poor play from drifting far, and long ones find the rare states that good play does meet.
_SHORTEST, _LONGEST = 10, 9000


class DataCollection:
    def __init__(
        self, survey: Survey, request: Request, config: Any, actor_pool: ActorPool, seed: int
    ) -> None:
        self._survey = survey
        self._request = request
        self._config = config
        self._actor_pool = actor_pool
        self._seed = seed
        # To cut episodes that can end would hide their ends, which may be all that matters.
        self._cuts = survey.continuing and not survey.terminates
        parts = max(actor_pool.simulator.spec.parts, 1)
        self._actors = [Actor(np.zeros(1, ACTOR), np.zeros((0, parts))) for _ in range(ACTORS)]
        for number, (record, _) in enumerate(self._actors):
            record["number"] = number

    def sample(self, networks: Networks) -> Experience:
        """A few steps that leave no trace, to load the code."""
        record, moves = np.zeros(1, ACTOR), self._actors[0].moves[:0]
        record["number"], record["quota"], record["running"], record["longest"] = -2, 4, True, 2
        sampling = self._survey.sampling(
            "loading", self._seed, self._actor_pool.setup, copies=2, depth=1, branching=1
        )
        return self._actor_pool.gather(networks, sampling, [Actor(record, moves)])[1]

    def gather(self, networks: Networks, status: Status, learned: float, gap: float) -> Experience:
        """`learned` runs from 0 to 1. `gap` is the trainer's."""
        config, numbers = self._config, self._next_actors(status, learned)
        imitates = self._request.policy is not None and learned < _IMITATING
        gap = gap or float(self._request.model is None)  # While all advantages are zero, play is random.
        sampling = self._survey.sampling(
            "practice",
            self._seed,
            self._actor_pool.setup,
            way=BY_RULE if imitates else BY_VALUE if config.act_by_value else BY_ADVANTAGE,
            advised=self._request.policy is not None,
            copies=config.copies,
            depth=status.depth or config.depth,
            branching=config.branching / (8 if imitates else 1),
            joint_share=config.joint_share,
            preference_share=config.preference_share * max(1 - learned / _PREFERRING, 0),
            continuing=self._cuts,
            gap=gap,
            epsilon=config.epsilon * (1 - learned),
            temperature=gap * config.temperature * (1 - (1 - _LAST_TEMPERATURE) * learned),
        )
        actors, experience = self._actor_pool.gather(networks, sampling, [self._actors[at] for at in numbers])
        for number, actor in zip(numbers, actors, strict=True):
            self._actors[number] = actor
            status.steps += int(actor.record[0]["spent"])
            status.most_steps = max(status.most_steps, int(actor.record[0]["step"]))
        _take_note(experience, status)
        status.depth = self._affordable_depth(experience.rows, status.depth or config.depth)
        return experience

    def _affordable_depth(self, rows: Records, depth: float) -> float:
        """Copies that land alike stop at once. The others go on for longer, so that the mean is kept."""
        config, first_steps = self._config, int(rows["trials"].sum())
        later_steps = np.count_nonzero(rows["kind"] == COPY) - first_steps
        ratio = ((config.depth - 1) * first_steps + 1) / (later_steps + 1)
        return max(min(1 + (depth - 1) * math.sqrt(ratio), DEEPEST), config.depth)

    def _next_actors(self, status: Status, learned: float) -> list[int]:
        """It sets their quotas, and the lengths of their episodes."""
        config, survey, request = self._config, self._survey, self._request
        affordable = status.steps_in(1 / _FEWEST_ROUNDS, request) if request.steps or status.rounds else 16
        quota = int(min(config.round_steps, _MOST_ROUND_NUMBERS // survey.encoder.numbers, affordable)) + 1
        count = min(max(quota // int(8 * config.copies * config.depth), 1), ACTORS)
        numbers = [(status.turn + at) % ACTORS for at in range(count)]
        status.turn = (status.turn + count) % ACTORS
        for number in numbers:
            longest = max(1000, 10 * min(survey.length, 2**50))
            if self._cuts:
                longest = _SHORTEST * (_LONGEST / _SHORTEST) ** (number % 8 / 7 * min(2 * learned + 0.1, 1))
            record = self._actors[number].record
            record["quota"], record["longest"] = -(-quota // count), longest
        return numbers

    def state(self) -> Arrays:
        records = {"records": np.concatenate([actor.record for actor in self._actors]).view(np.int64)}
        return records | {f"moves{at}": actor.moves for at, actor in enumerate(self._actors)}

    def restore(self, arrays: Arrays) -> None:
        records = arrays["records"].view(ACTOR)
        self._actors = [Actor(records[at : at + 1], arrays[f"moves{at}"]) for at in range(ACTORS)]


def _take_note(experience: Experience, status: Status) -> None:
    rows, rewards = experience.rows, experience.rewards
    check_rewards(rewards)
    if not np.isfinite(experience.features).all():
        raise InputError("a model needs finite observations, and the env gave others as it was learned")
    status.pays_early |= bool(rewards[(rows["mover"] >= 0) & (rows["kind"] != AFTERSTATE)].any())
    status.lowest = min(status.lowest, float(rewards.min(initial=0)))
    status.highest = max(status.highest, float(rewards.max(initial=0)))
