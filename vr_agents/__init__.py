"""Variance-reduced planners for games of chance, and paired evaluation."""

from vr_agents.evaluation.comparison import Comparison, compare
from vr_agents.evaluation.result import Result, evaluate
from vr_agents.heuristic import Heuristic
from vr_agents.search.plan import Plan
from vr_agents.search.planners import UCT, Rollout

__all__ = ["UCT", "Comparison", "Heuristic", "Plan", "Result", "Rollout", "compare", "evaluate"]
