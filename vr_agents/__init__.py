"""Variance-reduced planners for games of chance, and paired evaluation."""

from typing import TYPE_CHECKING, Any

from vr_agents.agent import Agent
from vr_agents.bandits.learners import (
    UCB1,
    AntitheticArmBandit,
    EpsilonGreedy,
    GradientBandit,
    ThompsonSampling,
)
from vr_agents.compat import MOVED_MODULES
from vr_agents.continuous.partition import partition_search
from vr_agents.continuous.planners import KRUCT, PartMCTS
from vr_agents.evaluation.baselines.baseline import TRAINEES, Baseline
from vr_agents.evaluation.comparison import Comparison, compare
from vr_agents.evaluation.estimators import Selection, estimate_difference, select_best
from vr_agents.evaluation.learning_curves import learning_curves
from vr_agents.evaluation.recorder import record
from vr_agents.evaluation.recording import Recording
from vr_agents.evaluation.report import load_results
from vr_agents.evaluation.result import Estimate, Result
from vr_agents.evaluation.running import evaluate
from vr_agents.evaluation.tournaments import Tournament, tournament
from vr_agents.explaining.explanation import Explanation
from vr_agents.explaining.viper import explain
from vr_agents.heuristic import Heuristic
from vr_agents.learning.baseline import LearnedTrainee
from vr_agents.learning.learner import learn
from vr_agents.model.config import LearnConfig
from vr_agents.model.learned import Model
from vr_agents.search.plan import Plan
from vr_agents.search.planners import UCT, Rollout
from vr_agents.simulators.simulator import Simulator
from vr_agents.tuning.agents import tune_agent
from vr_agents.tuning.run import Tuning
from vr_agents.tuning.tuner import tune
from vr_envs import __version__ as __version__
from vr_envs.compat import forward

if TYPE_CHECKING:
    from vr_agents.poker import McRaise

TRAINEES["learned"] = LearnedTrainee

forward(MOVED_MODULES)

__all__ = [
    "KRUCT",
    "UCB1",
    "UCT",
    "Agent",
    "AntitheticArmBandit",
    "Baseline",
    "Comparison",
    "EpsilonGreedy",
    "Estimate",
    "Explanation",
    "GradientBandit",
    "Heuristic",
    "LearnConfig",
    "McRaise",
    "Model",
    "PartMCTS",
    "Plan",
    "Recording",
    "Result",
    "Rollout",
    "Selection",
    "Simulator",
    "ThompsonSampling",
    "Tournament",
    "Tuning",
    "compare",
    "estimate_difference",
    "evaluate",
    "explain",
    "learn",
    "learning_curves",
    "load_results",
    "partition_search",
    "record",
    "select_best",
    "tournament",
    "tune",
    "tune_agent",
]


def __getattr__(name: str) -> Any:
    if name != "McRaise":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from vr_agents.poker import McRaise  # It loads on first use, since the evaluator builds tables.

    return McRaise
