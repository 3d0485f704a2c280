"""The fund's settings, traits, positions and text."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.ftvaf import heuristics, rules
from vr_envs.ftvaf.mortality import death_probabilities
from vr_envs.ftvaf.rules import MEMO_WORDS
from vr_envs.support.checks import InputError, check_int, check_keys, check_list, check_real


class FTVAF(Game):
    """Action i pays out i% of the corpus. docs/envs/ftvaf.md explains each argument."""

    _measured = True
    rules = Rules(
        state_dtype=rules.STATE,
        start=rules.start,
        mover=rules.mover,
        legal=rules.legal,
        step=rules.pay_percent,
        observe=rules.observe,
        key=rules.key,
        policies=(heuristics.constant_percent,),
    )
    action_names: Sequence[str] = tuple(f"pay {percent}%" for percent in range(101))
    rollout_policy = "pay-11-percent"
    antithetic = True
    drawing = "vr_envs.ftvaf.drawing:draw"
    _memo_words = MEMO_WORDS

    def __init__(
        self,
        years: int = 20,
        members: int = 1000,
        ages: Sequence[int] = (60, 69),
        mortality: Mapping[int, float] | None = None,
        growth: float = 0.15,
        volatility: float = 0.2,
        ruin_threshold: float = 0.05,
        ruin_penalty: float = 5.0,
        surplus_penalty: float = 0.03,
        risk_aversion: float = 0.0,
        other_income: float = 0.1,
        discount: float = 1.0,
    ) -> None:
        self.years = check_int("years", years, 1, rules.MOST_YEARS)
        self.members = check_int("members", members, 1, 100_000)
        youngest, oldest = check_list("ages, the youngest and the oldest,", ages, 2)
        self.youngest = check_int("ages' youngest", youngest, 0, 120)
        self.cohorts = (
            1 - self.youngest + check_int("ages' oldest", oldest, youngest, youngest + rules.MOST_COHORTS - 1)
        )
        self.settings = {
            "growth": check_real("growth", growth, -1, 1),
            "volatility": check_real("volatility", volatility, 0, 1),
            "ruin_threshold": check_real("ruin_threshold", ruin_threshold, 0, 1),
            "ruin_penalty": check_real("ruin_penalty", ruin_penalty, 0, 1e12),
            "surplus_penalty": check_real("surplus_penalty", surplus_penalty, 0, 1e12),
            "risk_aversion": check_real("risk_aversion", risk_aversion, 0, 20),
            "other_income": check_real("other_income", other_income, 1e-6, 1e6),
            "discount": check_real("discount", discount, 0, 1, above=True),
        }
        rates = death_probabilities(
            mortality, range(self.youngest, self.youngest + self.cohorts + self.years - 1)
        )
        self.table = np.concatenate([self._worth_of_corpus(rates), rates, np.zeros(rules.MOST_COHORTS)])
        limits = np.full(4 + self.cohorts, rules.OBSERVATION_LIMIT)
        self.observation_bounds = (-limits, limits)
        self.control_variates = {"stake": -1.0}
        self.best = {
            "crn": "aligned",
            "control_variates": "stake",
            "deference": 1.0,
            "visits_per_action": 16,
            "graph": False,
            "regression": False,
        }

    def _worth_of_corpus(self, rates: list[float]) -> list[float]:
        """What a unit held at the end of each year goes on to pay under the rollout policy, ignoring ruin."""
        share, discount = rules.USUAL_SHARE, self.settings["discount"]
        worth = [-self.settings["surplus_penalty"] * discount ** (self.years - 1)]
        for year in range(self.years - 1, 0, -1):
            carried = (
                (1 - share)
                * (1 - np.mean(rates[year : year + self.cohorts]))
                * math.exp(self.settings["growth"])
            )
            worth.append(share * discount**year + float(carried) * worth[-1])
        return worth[::-1]

    def heuristics(self) -> dict[str, Policy]:
        return {"pay-11-percent": Policy(self.rules.policies[0], [100 * rules.USUAL_SHARE], (0, 100))}

    def configure(self, state: Record) -> None:
        sizes = {"years": self.years, "members": self.members, "cohorts": self.cohorts}
        for name, value in {
            **sizes,
            **self.settings,
            "mean_growth": math.exp(self.settings["growth"]),
        }.items():
            state[name] = value

    def read_position(self, state: Record) -> dict[str, Any]:
        alive = state["alive"][: self.cohorts].astype(int).tolist()
        return {"year": int(state["year"]), "corpus": float(state["corpus"]), "alive": alive}

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        check_keys("position", position, ["year", "corpus", "alive"])
        state["year"] = check_int("position's year", position["year"], 0, self.years - 1)
        alive = check_list("position's alive", position["alive"], self.cohorts)
        alive = [check_int("position's alive", count, 0, self.members) for count in alive]
        if not 0 < sum(alive) <= self.members:
            raise InputError(
                f"position's alive must add up to between 1 and {self.members}, not {sum(alive)}"
            )
        ruin = self.settings["ruin_threshold"] * (sum(alive) / self.members)
        state["corpus"] = check_real("position's corpus", position["corpus"], ruin, 1e100)
        state["alive"][: self.cohorts], state["living"] = alive, sum(alive)

    def status(self, state: Record) -> str:
        if state["over"]:
            return "ruined" if state["year"] < self.years and state["living"] else "ended"
        return f"year {state['year'] + 1} of {self.years}"

    def report(self, state: Record, action: float, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        share, corpus = (action + 1) / 2 if self.continuous else action / 100, float(state["corpus"])
        return f"pay {100 * share:.3g}%", {
            "year": int(state["year"]),
            "corpus": corpus,
            "payout": share * corpus,
        }

    def describe(self, state: Record) -> str:
        alive = f"{state['living']:.0f} of {self.members} members alive"
        return f"FTVAF | {self.status(state)} | corpus {state['corpus']:.3f} | {alive}"


class FTVAFContinuous(FTVAF):
    """An action from -1 to 1 pays out from none to all of the corpus."""

    rules = dataclasses.replace(
        FTVAF.rules, legal=None, step=rules.pay_scaled, policies=(heuristics.constant_scaled,)
    )
    action_names = ()
