"""A planner's arguments beside an env's spec, and the form in which they come out resolved."""

from dataclasses import dataclass
from typing import Any

from vr_agents.model.learned import core_of
from vr_agents.search.online.linear_advantage import weight_count
from vr_agents.search.settings import Settings
from vr_agents.search.tree import DEEPEST_TREE
from vr_envs.cloning.inspection.spec import EnvSpec

LOOKAHEAD, DEEP_TREE = "lookahead", "deep tree"


class Situation:
    """
    Attributes:
        policy: the rollout policy, whether the user's or the env's.
        guided: whether there is a `prior` or a `leaf_value`.
        model_use: how a `Model` guides the search: see `model_evaluator.py`. It is empty if there is none.
        model_plays: whether a model plays the simulations, in place of valuing a tree's leaves.
        reads_value_at_once: whether `leaf_value` is read after one step.
        flat: whether the tree stays one decision deep.
        weights: how many the regression would have.
    """

    def __init__(self, settings: Settings, spec: EnvSpec, threads: int) -> None:
        self.settings, self.spec, self.threads = settings, spec, threads
        self.policy = settings.policy or spec.rollout_policy
        self.guided = settings.prior is not None or settings.leaf_value is not None
        self.model_use = _use_of_model(settings, spec)
        self.model_plays = settings.model is not None and self.model_use != DEEP_TREE
        # A young tree's means include its exploring moves, which under chance throws a good value away.
        wants_a_tree = (settings.max_depth or DEEPEST_TREE) < DEEPEST_TREE or settings.selects_at_root
        self.reads_value_at_once = (
            settings.leaf_value is not None and spec.draws and not (wants_a_tree or settings.is_plain)
        )
        self.flat = bool(
            settings.max_depth == 1 or spec.parts or self.model_plays or self.reads_value_at_once
        )
        self.weights = weight_count(spec.actions, spec.features) if spec.features else 0


@dataclass(frozen=True)
class Resolution:
    """
    Attributes:
        techniques: each one's value, with "auto" resolved. To name them all so would change nothing.
        reasons: why each has that value.
        unused: a sentence for each setting that was named and can have no effect.
        goes_deep: whether the root becomes a node like any other if a first sweep draws no number.
        deepest: how many decisions deep the tree may grow.
        model_use: how a `Model` guides the search: see `model_evaluator.py`. Empty if there is none.
        slots, threads, processes: how many simulations run as a batch, and how many searches side by side.
    """

    techniques: dict[str, Any]
    reasons: dict[str, str]
    unused: tuple[str, ...]
    goes_deep: bool
    slots: int
    threads: int
    processes: int
    deepest: int
    model_use: str


def _use_of_model(settings: Settings, spec: EnvSpec) -> str:
    """Without chance the tree is everything. Under chance a young tree throws a good value away."""
    if (model := settings.learned) is None:
        return ""
    one_step = settings.max_depth == 1 or settings.is_plain or settings.root == "equal"
    if one_step or spec.parts or core_of(model).metadata.seats != spec.players:
        return LOOKAHEAD
    return LOOKAHEAD if spec.draws or spec.deals else DEEP_TREE
