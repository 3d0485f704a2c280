"""Variance-reduced planners for games of chance, and paired evaluation."""

from vr_agents.evaluation.comparison import Comparison, compare
from vr_agents.evaluation.estimators import Selection, estimate_difference, select_best
from vr_agents.evaluation.result import Estimate, Result, evaluate
from vr_agents.heuristic import Heuristic
from vr_agents.search.plan import Plan
from vr_agents.search.planners import UCT, Rollout

__all__ = [
    "UCT",
    "Comparison",
    "Estimate",
    "Heuristic",
    "Plan",
    "Result",
    "Rollout",
    "Selection",
    "compare",
    "estimate_difference",
    "evaluate",
    "select_best",
]
