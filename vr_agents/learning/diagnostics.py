"""What speaks against a model, from evidence that needs no optimum. Each note also says what to try."""

import math
from collections.abc import Iterator

import numpy as np

from vr_agents.evaluation.result import Estimate, with_margin
from vr_agents.learning.collector import AT_RANDOM, BY_CONSTANT, BY_RULE
from vr_agents.learning.experience import Singles
from vr_agents.learning.scoring import WARM_UP_BLOCKS, Scorer, is_above, lead_of
from vr_agents.learning.status import Request, Status
from vr_agents.learning.survey import Survey
from vr_agents.model.greedy import Networks
from vr_agents.model.network import forward
from vr_envs.core.frame import Floats

# A shortfall is told if it is this share of the score, or of the lead over random play where that is less,
# and if it is so many standard errors.
_MATTERS, _SIGNIFICANT = 0.05, 2.0
_CLEAR = 8.0  # A lead of fewer standard errors is measured further, since a planner weighs the model by it.
# So many constant actions are tried, in this share of the budget.
_MOST_CONSTANTS, _CONSTANTS_SHARE = 5, 0.03
_STRAY_SHARE = 0.1  # Values have strayed if this share of them is out by this share of the returns' range.
# A model errs as if so many numbers had been fitted to its episodes' returns. `benchmarks/trust.py` tests it.
_DEGREES_OF_FREEDOM = 256


class Diagnosis:
    """It judges the model that is kept. `lead` is that model's over random play."""

    def __init__(
        self, scorer: Scorer, survey: Survey, request: Request, networks: Networks, status: Status
    ) -> None:
        self._scorer, self._survey, self._request = scorer, survey, request
        self._networks, self._status, self._best = networks, status, scorer.scores["best"]
        at_random = scorer.play(
            networks, status, AT_RANDOM, len(self._best), scorer.scores.get("random"), share=1
        )
        self.lead, self._played = lead_of(self._best, at_random), self._best
        if not is_above(self.lead, _CLEAR):  # A small budget has scored few episodes.
            more = self._played = scorer.play(networks, status, survey.way, 100, self._best, share=5)
            self.lead = lead_of(more, scorer.play(networks, status, AT_RANDOM, len(more), at_random, share=5))
        score, lead = abs(float(self._best.mean())), abs(self.lead.mean)
        self._scale = lead if survey.seats > 1 else min(score, lead)  # Against a rival, 0 is no natural zero.

    def lead_over_rollouts(self) -> list[float]:
        """Its lead over a planner's rollout policy, and the error that a search sets against that."""
        scorer, status, lead = self._scorer, self._status, self.lead
        if self._request.policy is None and self._survey.scoring.spec.rollout_policy != "random":
            lead = lead_of(
                self._played, scorer.play(self._networks, status, BY_RULE, len(self._played), share=1)
            )
        length = float(np.mean(scorer.scores.get("lengths", status.longest)))
        episodes = (status.before[0] + status.steps) / max(length, 1)
        fitted = self._played.std(ddof=1) * math.sqrt(_DEGREES_OF_FREEDOM / episodes)
        # A few episodes understate the lead's standard error, which its margin allows for.
        error = lead.margin / 2
        # The weight goes by the lead's square, which luck raises by the error's square on average.
        shown = math.sqrt(max(lead.mean**2 - error**2, 0))
        return [math.copysign(shown, lead.mean), math.hypot(error, fitted)]

    def _matters(self, shortfall: Estimate) -> bool:
        return is_above(shortfall, _SIGNIFICANT) and shortfall.mean > _MATTERS * self._scale

    def notes(self, gains: Floats) -> Iterator[str]:
        """`gains` is what other actions would have added in the long run, at each of some of its choices."""
        scores, best = self._scorer.scores, self._best
        if not is_above(self.lead, 1.0):
            yield (
                f"learning was not seen to beat random play: the model leads it by {_spelled(self.lead)}. "
                "Give it a larger budget or a policy= to start from, and check what the observation shows."
            )
            return
        if "rule" in scores and (lead := lead_of(best, scores["rule"])).mean < 0:
            yield (
                f"the model ended below the rule given as policy=: its lead is {_spelled(lead)}. Give it a "
                "larger budget."
            )
        if self._scorer.can_rank:
            yield from self._unsettled()
        if self._survey.seats == 1:
            yield from self._constant_action()
        yield from self._better_actions(gains)
        yield from self._drift()
        yield from self._validation()

    def _unsettled(self) -> Iterator[str]:
        scores, best_at = self._scorer.scores, self._status.best_at
        if best_at < 0.5 and lead_of(self._best, scores["last"]).mean > _MATTERS * self._scale:
            yield (
                f"the best model came early, after {best_at:.0%} of the budget, and was kept. Later ones "
                "scored clearly less, so learning may be unstable here; try a lower learning_rate in a "
                "LearnConfig."
            )
        elif "late" in scores and self._matters(moved := lead_of(self._best, scores["late"])):
            yield (
                "learning had not settled: near the end of the budget, its score still moved by "
                f"{_spelled(moved)}. Give it a larger budget, or go on from it with model=."
            )

    def _constant_action(self) -> Iterator[str]:
        """Each is tried for an episode, and the best for more, if it has a chance."""
        parts, status = self._networks.parts, self._status
        count = min(int(parts["levels"].max()) or _MOST_CONSTANTS, _MOST_CONSTANTS)
        if count * min(self._survey.length, status.longest) > status.steps_in(
            _CONSTANTS_SHARE, self._request
        ):
            return
        shares = np.linspace(0, 1, count).tolist()
        first = [
            self._scorer.play(self._networks, status, BY_CONSTANT, 1, constant=share) for share in shares
        ]
        if (best := first[at := int(np.argmax(first))])[0] < self._best[0] - self._best.std():
            return
        found = self._scorer.play(
            self._networks, status, BY_CONSTANT, len(self._best), best, share=1, constant=shares[at]
        )
        if self._matters(lead := lead_of(found, self._best)):
            yield (
                f"to take one action throughout beats the model by {_spelled(lead)}, so learning has missed "
                "something. Give it a policy= to start from, or a larger budget."
            )

    def _better_actions(self, gains: Floats) -> Iterator[str]:
        choices = 1 if self._status.about["per_step"] else min(self._survey.length, self._status.longest)
        if len(gains) > 1 and self._matters(lost := Estimate.of(gains * choices / self._survey.seats)):
            yield (
                "long rollouts from the model's own states find better actions, worth about "
                f"{_spelled(lost)} of score. Give it a larger budget, or search on it with UCT(model=)."
            )

    def _drift(self) -> Iterator[str]:
        """Von Neumann's test (1941) tells if an episode's stretches are independent, as once it settles."""
        blocks = self._scorer.scores.get("blocks", np.zeros((0, 0)))[:, WARM_UP_BLOCKS:]
        if not (self._status.about["per_step"] and len(blocks) and blocks.std() > _MATTERS * self._scale):
            return
        correlation = 1 - np.mean(np.diff(blocks) ** 2) / (2 * blocks.var(ddof=1))
        if correlation * math.sqrt(blocks.size) > _SIGNIFICANT:
            against = ", and the model may be worse than its rule" * ("rule" in self._scorer.scores)
            yield (
                f"rewards drift through the scored episodes of {self._status.longest:,} steps, so the curve "
                f"does not show the long run{against}. Score it by evaluate with a long average_over= and "
                "warm_up=, and give it a larger budget."
            )

    def _validation(self) -> Iterator[str]:
        """The two envs meet other chance, so their scores are not paired."""
        if (pools := self._scorer.pools).judging is pools.scoring:
            return
        own = Estimate.of(
            self._scorer.play(self._networks, self._status, self._survey.way, pool=pools.scoring, share=2)
        )
        other = Estimate.of(self._best)
        if own.mean - other.mean > max(
            _SIGNIFICANT * math.hypot(own.stderr, other.stderr), _MATTERS * self._scale
        ):
            yield (
                f"the model scores {_spelled(other)} in validation_env, and {_spelled(own)} where it "
                "learned. Unless that env is simply harder, it has learned its data by heart: give it more, "
                "or narrower hidden= layers."
            )


def stray_values(networks: Networks, states: Singles, limits: tuple[float, float]) -> Iterator[str]:
    (low, high), values = limits, []
    for features in states:
        forward(networks.values, features)
        values.append(float(networks.values.work[0, 0]))
    slack = _STRAY_SHARE * min(high - low, max(map(abs, values)))
    if np.mean([not low - slack <= value <= high + slack for value in values]) > _STRAY_SHARE:
        yield (
            f"the model's values run from {min(values):.3g} to {max(values):.3g}, but the rewards allow only "
            f"{low:.3g} to {high:.3g}. Do not rely on its values or search on it; try a lower gamma=."
        )


def _spelled(lead: Estimate) -> str:
    return with_margin(lead.mean, lead.margin)
