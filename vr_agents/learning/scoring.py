"""Scores networks on one fixed set of episodes, so that any two scores are paired, and keeps the best."""

import math
from typing import Any, NamedTuple

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.learning.actors import ActorPool
from vr_agents.learning.collector import AT_RANDOM, BLOCKS, BY_RULE
from vr_agents.learning.status import Request, Status
from vr_agents.learning.survey import Survey
from vr_agents.model.greedy import Networks
from vr_envs.core.frame import Floats

STAGES, SCORING_SHARE = 10, 0.06
WARM_UP_BLOCKS = BLOCKS // 4  # Where an env never ends, the score leaves these out.
_FEWEST_EPISODES = 3
_LATE = 0.75  # Scores from this share of the budget on show whether learning has settled.


class Pools(NamedTuple):
    """`judging` chooses the model to keep. It is `scoring`, unless there is a `validation_env`."""

    training: ActorPool
    scoring: ActorPool
    judging: ActorPool


def lead_of(one: Floats, other: Floats) -> Estimate:
    shared = min(len(one), len(other))
    return Estimate.of(one[:shared] - other[:shared])


def is_above(lead: Estimate, errors: float) -> bool:
    """Whether it is more than so many standard errors above 0."""
    return lead.mean > errors * (0.0 if math.isnan(lead.stderr) else lead.stderr)


class Scorer:
    """
    Attributes:
        scores: each episode's, of the model that is kept ("best"), of the one with the highest mean ("top"),
            of the "last", of the lowest "late" one, of the user's "rule", and of "random" play. "blocks" has
            the kept model's rewards per step, in each stretch of its episodes that ran to the end, and
            "lengths" the steps of all its episodes.
    """

    def __init__(self, survey: Survey, request: Request, pools: Pools, seed: int) -> None:
        self._survey, self._request, self._seed, self.pools = survey, request, seed, pools
        self.scores: dict[str, Floats] = {}
        # A stronger player may well win less from one who plays at random.
        self.can_rank = survey.metadata.seats == 1 or not pools.judging.simulator.spec.calls_python

    def load_code(self, networks: Networks) -> None:
        for pool in {self.pools.scoring, self.pools.judging}:
            pool.score(
                networks, self._survey.sampling("loading", self._seed, pool.setup, longest=1), range(1)
            )

    def evaluate(self, networks: Networks, status: Status) -> bool:
        """Add a point to the curve. Returns whether these networks are the ones to keep."""
        scores, returns, rule = self.scores, self.score(networks, status), [math.nan] * 2
        details, progress = self._details, status.progress(self._request)
        if self._request.policy is not None:
            scores["rule"] = self.play(networks, status, BY_RULE, len(returns), scores.get("rule"))
            rule = [float(scores["rule"][: len(returns)].mean()), lead_of(returns, scores["rule"]).margin]
        worse = "top" in scores and (fall := lead_of(scores["top"], returns)).mean > fall.margin
        if worse and not self.can_rank:  # Only a collapse counts, which loses half of the lead.
            scores["random"] = self.play(networks, status, AT_RANDOM, len(returns), scores.get("random"))
            worse = 2 * fall.mean > lead_of(scores["top"], scores["random"]).mean
        if "rule" in scores and "best" in scores:  # Any doubt goes in the rule's favour.
            worse |= lead_of(returns, scores["rule"]).mean < min(
                lead_of(scores["best"], scores["rule"]).mean, 0
            )
        scores["last"] = returns
        if not worse:
            scores |= details | {"best": returns}
            status.best_at = progress
        if "top" not in scores or lead_of(returns, scores["top"]).mean >= 0:
            scores["top"] = returns
        if progress >= _LATE and ("late" not in scores or lead_of(returns, scores["late"]).mean < 0):
            scores["late"] = returns
        score, (steps, seconds) = Estimate.of(returns), status.before
        status.curve.append([steps + status.steps, seconds + status.seconds, score.mean, score.margin, *rule])
        return not worse

    def trails_the_rule(self) -> bool:
        return "rule" in self.scores and is_above(lead_of(self.scores["rule"], self.scores["last"]), 1.0)

    def score(self, networks: Networks, status: Status) -> Floats:
        return self.play(networks, status, self._survey.way)

    def play(
        self,
        networks: Networks,
        status: Status,
        way: int,
        episodes: float = math.inf,
        known: Floats | None = None,
        *,
        pool: ActorPool | None = None,
        share: float | None = None,
        **changes: Any,
    ) -> Floats:
        """Add scores to those `known`: up to so many `episodes`, or for so many stages' `share` of steps."""
        self._choose_length(status)
        pool, steps, fewest = pool or self.pools.judging, math.inf, int(min(_FEWEST_EPISODES, episodes))
        if share or episodes == math.inf:
            steps = status.steps_in((share or 1) * SCORING_SHARE / STAGES, self._request)
        sampling = self._survey.sampling(
            "scoring", self._seed, pool.setup, way=way, longest=status.longest, **changes
        )
        rows, spent, first = np.zeros((0, 2 + BLOCKS)), 0, 0 if known is None else len(known)
        while (done := first + len(rows)) < episodes and (done < fewest or spent < steps):
            affordable = (steps - spent) * len(rows) / max(spent, 1) + 1 if len(rows) else 1
            count = max(int(min(affordable, 4 * len(rows) + 1, episodes - done)), fewest - done)
            found, cost = pool.score(networks, sampling, range(done, done + count))
            rows, spent = np.concatenate([rows, found]), spent + cost
        status.steps, status.scoring_steps = status.steps + spent, status.scoring_steps + spent
        return np.append([] if known is None else known, self._scores_in(rows, status))

    def _scores_in(self, rows: Floats, status: Status) -> Floats:
        whole = rows[:, 1] == status.longest
        sizes = np.bincount(
            np.arange(status.longest if whole.any() else 0) * BLOCKS // status.longest, minlength=BLOCKS
        )
        blocks = rows[whole, 2:] / np.maximum(sizes, 1)
        self._details = {"blocks": blocks, "lengths": rows[:, 1].copy()}
        scores = rows[:, 0] / (np.maximum(rows[:, 1], 1) if status.about["per_step"] else 1)
        if status.about["per_step"] and self._survey.length == self._survey.limit == math.inf:
            scores[whole] = blocks[:, WARM_UP_BLOCKS:].mean(axis=1)
        return scores

    def _choose_length(self, status: Status) -> None:
        """Where the budget cannot afford whole episodes, the score is the reward per step of their starts."""
        if status.longest:
            return
        survey, affordable = self._survey, max(int(status.steps_in(0.05, self._request)), 200)
        usual = survey.limit if survey.length == math.inf else survey.length
        status.about["per_step"] = usual > affordable
        if usual > affordable:
            a_stage = int(status.steps_in(SCORING_SHARE / STAGES, self._request))
            status.longest = max(min(max(affordable // 8, 100), 1000), a_stage // _FEWEST_EPISODES)
        else:
            status.longest = int(max(min(affordable, 100 * usual + 1000), 2 * usual))
