"""Scores networks on one fixed set of episodes, so that any two scores are paired, and keeps the best."""

import math
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate, with_margin
from vr_agents.learning.actors import ActorPool
from vr_agents.learning.collector import AT_RANDOM, BY_ADVANTAGE, BY_RULE, BY_VALUE
from vr_agents.learning.config import Request, Status
from vr_agents.learning.survey import Survey
from vr_agents.model.greedy import Networks
from vr_envs.core.frame import Floats

STAGES, SCORING_SHARE = 10, 0.06
_FEWEST_EPISODES = 3
_CLEARLY = (
    1.5  # Standard errors. Unless it is so much worse, the later model is kept, since scores are noisy.
)
# Acting by value is slower, and is kept for good, so it needs firm evidence, which is sought in these stages.
_FIRMLY, _FIRM_EPISODES, _TRIAL_STAGES = 2.5, 10, (2, 3, 5)
_TRIAL_SHARE = 0.05  # Of the budget, that the fewest such episodes may take.
_FALL = 0.05  # Of the lead over random play, that later models must lose for it to be told.
_OPENING = 4  # Random moves, so that the games between the two ways of acting differ.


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
            of the "last", and of the user's "rule".
    """

    def __init__(
        self, survey: Survey, request: Request, pools: tuple[ActorPool, ActorPool], seed: int
    ) -> None:
        self._survey, self._request, self._seed = survey, request, seed
        self._collection, self._actor_pool = pools
        self.scores: dict[str, Floats] = {}

    def load_code(self, networks: Networks) -> None:
        self._actor_pool.score(
            networks,
            self._survey.sampling("loading", self._seed, self._actor_pool.setup, longest=1),
            range(1),
        )

    def evaluate(self, networks: Networks, status: Status) -> bool:
        """Add a point to the curve. Returns whether these networks are the ones to keep."""
        scores, returns, rule = self.scores, self.score(networks, status), [math.nan] * 2
        if self._request.policy is not None:
            scores["rule"] = self._play(networks, status, BY_RULE, len(returns), scores.get("rule"))
            rule = [float(scores["rule"][: len(returns)].mean()), lead_of(returns, scores["rule"]).margin]
        worse = "top" in scores and is_above(lead_of(scores["top"], returns), _CLEARLY)
        scores["last"] = returns
        if not worse:
            scores["best"], status.best_at = returns, status.progress(self._request)
        if "top" not in scores or lead_of(returns, scores["top"]).mean >= 0:
            scores["top"] = returns
        score, (steps, seconds) = Estimate.of(returns), status.before
        status.curve.append([steps + status.steps, seconds + status.seconds, score.mean, score.margin, *rule])
        return not worse

    def trails_the_rule(self) -> bool:
        return "rule" in self.scores and is_above(lead_of(self.scores["rule"], self.scores["last"]), 1.0)

    def score(self, networks: Networks, status: Status) -> Floats:
        return self._play(networks, status, BY_VALUE if status.by_value else BY_ADVANTAGE)

    def value_acts_better(self, networks: Networks, status: Status) -> bool:
        """Whether values choose better than advantages: in a match after self-play, or else in equal
        episodes.
        """
        self._choose_length(status)
        least = _FIRM_EPISODES * self._survey.looking_steps * min(self._survey.length, status.longest)
        if status.stage not in _TRIAL_STAGES or not 0 < least <= status.steps_in(_TRIAL_SHARE, self._request):
            return False
        if self._survey.metadata.seats > 1:
            leads = self._play(
                networks, status, BY_VALUE, actor_pool=self._collection, share=3, opening=_OPENING
            )
        else:
            leads = self._play(networks, status, BY_VALUE, share=3)
            leads = leads - self._play(networks, status, BY_ADVANTAGE, len(leads))
        return len(leads) >= _FIRM_EPISODES and is_above(Estimate.of(leads), _FIRMLY)

    def lead_over_random_play(self, networks: Networks, status: Status) -> Estimate:
        """That of the model that is kept."""
        best = self.scores["best"]
        at_random = self._play(networks, status, AT_RANDOM, len(best), share=1)
        if not is_above(lead := lead_of(best, at_random), 1.0):  # A small budget has scored few episodes.
            way = BY_VALUE if status.about["draws"] else BY_ADVANTAGE
            more = self._play(networks, status, way, 100, best, share=5)
            lead = lead_of(more, self._play(networks, status, AT_RANDOM, len(more), at_random, share=5))
        return lead

    def failures(self, lead: Estimate, status: Status) -> list[str]:
        """What the scores say against that model, given its `lead` over random play."""
        best, found = self.scores["best"], []
        fell = lead_of(best, self.scores["last"]).mean > _FALL * abs(lead.mean)
        if not is_above(lead, 1.0):
            found.append(
                f"learning was not seen to beat random play: the model leads it by {_spelled(lead)}. Give "
                "it a larger budget or a policy= to start from, and check what the observation shows."
            )
        if "rule" in self.scores and (lead := lead_of(best, self.scores["rule"])).mean < 0:
            found.append(f"the model ended below the rule given as policy=: its lead is {_spelled(lead)}.")
        if fell and status.best_at < 0.5:
            found.append(
                f"the best model came early, after {status.best_at:.0%} of the budget, and was kept. Later "
                "ones scored clearly less, so learning may be unstable here; try a lower gamma=."
            )
        return found

    def _play(
        self,
        networks: Networks,
        status: Status,
        way: int,
        episodes: float = math.inf,
        known: Floats | None = None,
        *,
        actor_pool: ActorPool | None = None,
        share: float | None = None,
        **changes: Any,
    ) -> Floats:
        """Add scores to those `known`: up to so many `episodes`, or for so many stages' `share` of steps."""
        self._choose_length(status)
        actor_pool, steps = actor_pool or self._actor_pool, math.inf
        if share or episodes == math.inf:
            steps = status.steps_in((share or 1) * SCORING_SHARE / STAGES, self._request)
        sampling = self._survey.sampling(
            "scoring", self._seed, actor_pool.setup, way=way, longest=status.longest, **changes
        )
        scores, spent, played = np.zeros(0) if known is None else known, 0, 0
        while len(scores) < episodes and (len(scores) < _FEWEST_EPISODES or spent < steps):
            affordable = (steps - spent) * played / max(spent, 1) + 1 if played else 1
            count = int(min(affordable, 4 * played + 1, episodes - len(scores)))
            count = max(count, _FEWEST_EPISODES - len(scores))
            found, cost = actor_pool.score(networks, sampling, range(len(scores), len(scores) + count))
            lengths = np.maximum(found[:, 1], 1) if status.about["per_step"] else 1
            scores, spent, played = np.append(scores, found[:, 0] / lengths), spent + cost, played + count
        status.steps, status.scoring_steps = status.steps + spent, status.scoring_steps + spent
        return scores

    def _choose_length(self, status: Status) -> None:
        """Where the budget cannot afford whole episodes, the score is the reward per step of their starts."""
        if status.longest:
            return
        survey, affordable = self._survey, max(int(status.steps_in(0.05, self._request)), 200)
        usual = survey.limit if survey.length == math.inf else survey.length
        status.about["per_step"] = usual > affordable
        if usual > affordable:
            status.longest = min(max(affordable // 8, 100), 1000)
        else:
            status.longest = int(max(min(affordable, 100 * usual + 1000), 2 * usual))


def _spelled(lead: Estimate) -> str:
    return with_margin(lead.mean, lead.margin)
