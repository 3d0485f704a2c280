"""A planner's arguments beside an env's traits, and what each of the search's components needs of the two."""

from collections.abc import Iterator

from vr_agents.model.sb3 import Network
from vr_agents.search.online.linear_advantage import weight_count
from vr_agents.search.online.mast_rave import MOST_STATISTICS, USES
from vr_agents.search.online.td_value import MOST_FEATURES
from vr_agents.search.settings import STATISTICS, Settings
from vr_agents.search.tree import DEEPEST_TREE
from vr_agents.simulators.traits import Traits

LOOKAHEAD, LEAVES, DEEP_TREE = "lookahead", "leaves", "deep tree"
_MOST_WEIGHTS = 1024  # A regression's time grows with the cube of its weights.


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

    def __init__(self, settings: Settings, traits: Traits, threads: int) -> None:
        self.settings, self.traits, self._threads = settings, traits, threads
        self.policy = settings.policy or traits.rollout_policy
        self.guided = settings.prior is not None or settings.leaf_value is not None
        self.model_use = _use_of_model(settings, traits)
        self.model_at_leaves = self.model_use in (DEEP_TREE, LEAVES)
        self.model_plays = settings.model is not None and not self.model_at_leaves
        # A young tree's means include its exploring moves, which under chance throws a good value away.
        wants_a_tree = (settings.max_depth or DEEPEST_TREE) < DEEPEST_TREE or settings.selects_at_root
        self.reads_value_at_once = (
            settings.leaf_value is not None and traits.draws and not (wants_a_tree or settings.is_plain)
        )
        self.flat = bool(
            settings.max_depth == 1 or traits.parts or self.model_plays or self.reads_value_at_once
        )
        self.weights = weight_count(traits.actions, traits.features) if traits.features else 0

    def unmet_needs(self, root: str) -> Iterator[tuple[str, str]]:
        """Each technique that cannot work here, with what it needs. To name such a one is an error."""
        settings, traits = self.settings, self.traits
        if not traits.antithetic:
            yield "antithetic", f"outcomes ordered by luck, which {traits.name} lacks"
        if not 0 < self.weights <= _MOST_WEIGHTS:
            yield (
                "regression",
                "observations that are vectors of numbers, with (actions - 1) * (numbers + 1) at most "
                f"{_MOST_WEIGHTS}; {traits.name} has {traits.actions} actions and {traits.features} numbers",
            )
        for name in ("graph", "regression") if self.guided else ():
            yield name, "rollouts of its own, and cannot be combined with prior= or leaf_value="
        batched = self.guided or isinstance(settings.policy, Network) or settings.batch_size not in (None, 1)
        for name in STATISTICS if (batched and not settings.learned) or self._threads > 1 else ():
            yield name, "one simulation at a time: no prior=, leaf_value=, network, batch_size= or threads="
        if self.policy != "random" or traits.players * traits.actions * USES > MOST_STATISTICS:
            yield (
                "habits",
                f'rollout_policy="random", and at most {MOST_STATISTICS // USES:,} actions for all players',
            )
        if not 0 < traits.features <= MOST_FEATURES or root == "ucb":
            yield (
                "forecast",
                f'observations of 1 to {MOST_FEATURES} measurements, and a root that is not "ucb"',
            )


def _use_of_model(settings: Settings, traits: Traits) -> str:
    """Without chance the tree is everything. Under chance a young tree throws a good value away."""
    if (model := settings.learned) is None:
        return ""
    one_step = settings.max_depth == 1 or settings.is_plain or settings.root == "equal"
    if one_step or traits.parts or model._about.seats != traits.players:
        return LOOKAHEAD
    if not (traits.draws or traits.deals):
        return DEEP_TREE
    return LEAVES if model._about.maturity < 1 and traits.players > 1 else LOOKAHEAD
