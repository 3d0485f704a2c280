"""Variance-reduced planners for games of chance, and paired evaluation."""

from vr_agents.continuous.partition import partition_search
from vr_agents.continuous.planners import KRUCT, PartMCTS
from vr_agents.evaluation.comparison import Comparison, compare
from vr_agents.evaluation.estimators import Selection, estimate_difference, select_best
from vr_agents.evaluation.result import Estimate, Result, evaluate
from vr_agents.heuristic import Heuristic
from vr_agents.search.plan import Plan
from vr_agents.search.planners import UCT, Rollout

__all__ = [
    "KRUCT",
    "UCT",
    "Comparison",
    "Estimate",
    "Heuristic",
    "PartMCTS",
    "Plan",
    "Result",
    "Rollout",
    "Selection",
    "compare",
    "estimate_difference",
    "evaluate",
    "partition_search",
    "select_best",
]
