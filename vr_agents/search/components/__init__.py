"""The components that a search is assembled from. Each says what it needs, and sets itself up."""

from vr_agents.search.components.evaluator import Evaluation
from vr_agents.search.components.rollout_policy import RolloutPolicy
from vr_agents.search.components.root import RootRule
from vr_agents.search.components.selection import Selection
from vr_agents.search.components.statistics import OnlineStatistics
from vr_agents.search.components.variate import Variate

COMPONENTS = (Variate, RootRule, Selection, RolloutPolicy, OnlineStatistics, Evaluation)
