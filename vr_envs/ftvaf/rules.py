"""A year of the fund: pay members, pay out the shares of those who die, and invest the rest."""

import math

import numpy as np

from vr_envs.core.chance import Chance, below, fold, mix, normal
from vr_envs.core.frame import GAME_OVER, STAKE, Floats, Mask, Observation, Record, add_luck, pay
from vr_envs.ftvaf.mortality import MOST_COHORTS, remove_the_dead
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import record_at, squared

OBSERVATION_LIMIT = 5.0
USUAL_SHARE = 0.11  # What the rollout policy of Yadav et al. pays.

SETTINGS = (
    "growth",
    "volatility",
    "ruin_threshold",
    "ruin_penalty",
    "surplus_penalty",
    "risk_aversion",
    "other_income",
    "discount",
)

STATE = np.dtype(
    [
        *((name, np.int64) for name in ("years", "members", "cohorts", "year", "over")),
        *((name, np.float64) for name in SETTINGS),
        ("mean_growth", np.float64),
        ("corpus", np.float64),
        ("living", np.float64),
        ("alive", np.float64, MOST_COHORTS),  # Whole numbers, by age at the start.
    ]
)

# `table` holds each year's worth of a unit of corpus, for the stake variate, then death rates by age.
_AGES_ADDRESS = -1

# Deaths and growth do not depend on the action, so simulations that share their chance draw them once.
_YEAR = np.dtype(
    [
        *((name, np.int64) for name in ("known", "seed", "mirror")),
        *((name, np.float64) for name in ("living", "growth")),
        *((name, np.float64, MOST_COHORTS) for name in ("before", "after")),
    ]
)
MOST_YEARS, _YEAR_WORDS = 100, _YEAR.itemsize // 8
MEMO_WORDS = MOST_YEARS * _YEAR_WORDS


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.over else 0


@inlined
def legal(state: Record, mask: Mask) -> None:
    mask[:] = 1


@compiled
def start(state: Record, table: Floats, chance: Chance) -> None:
    state.corpus, state.living = 1.0, state.members
    for member in range(state.members):
        state.alive[below(chance, state.cohorts, _AGES_ADDRESS, member, 0)] += 1


@inlined
def _utility(state: Record, payout: float, survivors: float) -> float:
    """Constant relative risk aversion in each survivor's income, scaled to equal small payouts."""
    if state.risk_aversion == 0.0:
        return payout
    base = state.other_income * survivors
    rise, power = math.log1p(payout / base), 1.0 - state.risk_aversion
    return base * (rise if power == 0.0 else math.expm1(power * rise) / power)


@compiled
def _draw_year(state: Record, table: Floats, chance: Chance) -> tuple[float, float]:
    """Remove the dead. Returns how many live, and what a unit of corpus grows to."""
    year, drift = state.year, state.growth - squared(state.volatility) / 2
    living = remove_the_dead(state.alive, state.cohorts, table[state.years + year :], chance, year)
    return living, math.exp(drift + state.volatility * normal(chance, year, 0, 0))


@inlined
def _recall_year(state: Record, table: Floats, chance: Chance) -> tuple[float, float]:
    if len(table) < MEMO_WORDS or chance.stride != 0:
        return _draw_year(state, table, chance)
    memo = record_at(table, len(table) - MEMO_WORDS + state.year * _YEAR_WORDS, _YEAR)
    same = (memo.known != 0) & (memo.seed == chance.seed) & (memo.mirror == chance.mirror)
    for cohort in range(state.cohorts):
        same &= memo.before[cohort] == state.alive[cohort]
    if same:
        for cohort in range(state.cohorts):
            state.alive[cohort] = memo.after[cohort]
        return memo.living, memo.growth
    for cohort in range(state.cohorts):
        memo.before[cohort] = state.alive[cohort]
    memo.known, memo.seed, memo.mirror = True, chance.seed, chance.mirror
    memo.living, memo.growth = _draw_year(state, table, chance)
    for cohort in range(state.cohorts):
        memo.after[cohort] = state.alive[cohort]
    return memo.living, memo.growth


@inlined
def pay_share(state: Record, share: float, table: Floats, chance: Chance, outcome: Record) -> None:
    year, before = state.year, state.living
    reward = _utility(state, state.corpus * share, before / state.members)
    living, growth = _recall_year(state, table, chance)
    survivors = living / state.members
    invested = state.corpus * (1.0 - share) * living / before
    state.corpus, state.living, state.year = invested * growth, living, year + 1
    if state.year == state.years or living == 0:
        state.over = True
        reward -= state.surplus_penalty * state.corpus
    elif state.corpus < state.ruin_threshold * survivors:
        state.over = True
        reward += state.corpus - state.ruin_penalty * survivors * (state.years + 1 - state.year)
    pay(outcome, 0, reward if state.discount == 1.0 else reward * state.discount**year)
    if outcome.variate == STAKE:
        slope = 1.0
        if state.risk_aversion != 0.0 and living > 0:
            slope = (1.0 + USUAL_SHARE * invested / (state.other_income * survivors)) ** -state.risk_aversion
        add_luck(outcome, 0, table[year] * slope * invested * (growth - state.mean_growth))


@inlined
def pay_percent(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    pay_share(state, action / 100, table, chance, outcome)


@inlined
def pay_scaled(state: Record, action: float, table: Floats, chance: Chance, outcome: Record) -> None:
    pay_share(state, (action + 1.0) / 2, table, chance, outcome)


@inlined
def key(state: Record) -> int:
    return mix(fold(state.year, int(state.living)), np.float64(state.corpus).view(np.int64))  # type: ignore[arg-type]


@compiled
def observe(state: Record, player: int, out: Observation) -> None:
    """See docs/envs/ftvaf.md for the layout."""
    survivors = state.living / state.members
    out[0], out[3] = state.year / state.years, survivors
    out[1] = min(state.corpus / 4, OBSERVATION_LIMIT)
    per_survivor = math.log(max(state.corpus, 1e-30) / max(survivors, 1e-30)) / 2
    out[2] = min(max(per_survivor, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
    for cohort in range(state.cohorts):
        out[4 + cohort] = min(state.alive[cohort] * state.cohorts / state.members, OBSERVATION_LIMIT)
