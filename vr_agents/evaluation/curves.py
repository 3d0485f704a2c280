"""Return against budget, and the budget at which plain UCT catches up with an agent."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from vr_agents.display.text import align
from vr_agents.evaluation.result import Estimate, Result, format_seconds, heading, other_estimates

Curve: TypeAlias = dict[int | None, Result]
"""One agent's results by simulations. An agent without that budget has the one key None."""

Training: TypeAlias = Mapping[str, float]
"""The steps and seconds that a learner was trained for."""

BASELINE = "plain"


def crossing(budgets: Sequence[int], gaps: Sequence[float]) -> float:
    """The budget where `gaps` first reaches zero, interpolated on a log scale.

    It is 0 if the first gap already does, and infinite if none does.
    """
    for index, gap in enumerate(gaps):
        if gap >= 0:
            if index == 0:
                return budgets[0] if gap == 0 else 0.0
            share = gaps[index - 1] / (gaps[index - 1] - gap)
            return budgets[index - 1] * (budgets[index] / budgets[index - 1]) ** share
    return math.inf


def budget_to_match(baseline: Curve, result: Result) -> tuple[float, float, float]:
    """The simulations that `baseline` needs for `result`'s mean, then the ends of a 95% range.

    The range is where the intervals of the paired differences cross zero.
    """
    budgets = sorted(budget for budget in baseline if budget is not None)
    gaps = [Estimate.of(baseline[budget].samples - result.samples) for budget in budgets]
    return (
        crossing(budgets, [gap.mean for gap in gaps]),
        crossing(budgets, [gap.interval[1] for gap in gaps]),
        crossing(budgets, [gap.interval[0] for gap in gaps]),
    )


def _describe_match(baseline: Curve, budget: int | None, result: Result) -> list[str]:
    tried = [tried for tried in baseline if tried is not None]

    def rounded(simulations: float) -> str:
        if 0 < simulations < math.inf:
            return f"{float(f'{simulations:.2g}'):.0f}"
        return f"<{min(tried)}" if simulations == 0 else f">{max(tried)}"

    needed, low, high = budget_to_match(baseline, result)
    spread = f" ({rounded(low)} to {rounded(high)})" if low != high and len(result.episodes) > 1 else ""
    saving = ""
    if budget is not None and needed > 0:
        saving = f"{needed / budget:.1f}x" if needed < math.inf else f">{max(tried) / budget:.1f}x"
    return [rounded(needed) + spread, saving]


def _spell_cost(cost: Training) -> str:
    """The steps of a user's own function are not counted."""
    return (f"{cost['steps']:,} steps, " if "steps" in cost else "") + f"{cost['seconds']:.0f} s"


def curve_table(
    title: str, curves: Mapping[str, Curve], training: Mapping[str, Training], tail: float | None = None
) -> str:
    baseline = curves.get(BASELINE, {})
    rows = [
        [
            "agent",
            "simulations",
            "return",
            "minus plain",
            "per decision",
            "plain UCT needs",
            "saving",
            "training",
        ]
    ]
    for name, curve in curves.items():
        for budget, result in curve.items():
            difference, match = "", ["", ""]
            if name != BASELINE and baseline:
                match = _describe_match(baseline, budget, result)
                if budget in baseline:
                    difference = f"{Estimate.of(result.samples - baseline[budget].samples):+}"
            cost = _spell_cost(training[name]) if name in training else ""
            time = format_seconds(result.seconds_per_decision)
            row = [name, str(budget or ""), str(Estimate.of(result.samples)), difference, time, *match, cost]
            rows.append(row + list(map(str, (others := other_estimates(result, tail)).values())))
    rows[0] += others
    used = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return f"{heading(title, result)}\n\n{align(list(zip(*used, strict=True)))}"
