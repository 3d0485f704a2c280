"""A planner's settings against what an env offers: each technique's value, and the reason for it."""

from dataclasses import dataclass
from typing import Any

from vr_agents.model.sb3 import Network
from vr_agents.search.online.linear_advantage import weight_count
from vr_agents.search.online.mast_rave import MOST_STATISTICS, USES
from vr_agents.search.online.td_value import MOST_FEATURES
from vr_agents.search.plan import NEVER
from vr_agents.search.settings import DEFERENCE_TO_A_POLICY, STATISTICS, Settings
from vr_agents.search.tree import DEEPEST_TREE
from vr_agents.simulators.traits import Traits
from vr_envs.support.checks import InputError

# A fit takes the cube of its weights in time, and more samples than a usual budget has beyond the second.
_MOST_WEIGHTS, _MOST_AUTOMATIC_WEIGHTS = 1024, 48
_DEFAULT_BATCH = 16  # Enough to hide the fixed cost of a network's call, and too few to blunt the tree.
_DEFERENCE_TO_A_HEURISTIC, _VISITS_TO_EXPAND = 1.0, 128  # As in most of our own games.
LOOKAHEAD, LEAVES, DEEP_TREE = "lookahead", "leaves", "deep tree"
_MEASURED = "it measured best in this game"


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


class _Resolver:
    def __init__(self, settings: Settings, traits: Traits) -> None:
        self.settings, self.traits = settings, traits
        self.values, self.reasons, self.unused = dict[str, Any](), dict[str, str](), list[str]()
        self.guided = settings.prior is not None or settings.leaf_value is not None
        self.model_use = _use_of_model(settings, traits)
        self.deep_model, self.at_leaves = self.model_use == DEEP_TREE, self.model_use in (DEEP_TREE, LEAVES)
        self.on_a_model = settings.model is not None and not self.at_leaves  # Whether it plays the rollouts.
        # A young tree's means include its exploring moves, which under chance throws a good value away.
        free = (settings.max_depth or DEEPEST_TREE) >= DEEPEST_TREE and settings.root != "ucb"
        self.keeps_value = settings.leaf_value is not None and traits.draws and free and not settings.is_plain
        self.flat = bool(settings.max_depth == 1 or traits.parts or self.on_a_model or self.keeps_value)

    def choose(
        self, name: str, *rules: tuple[Any, Any, str], needs: tuple[tuple[Any, Any, str], ...] = ()
    ) -> None:
        """Each rule is (whether it applies, the value, the reason), and the first that applies decides.

        `needs` come before all else. Then comes what the user named, then what the game names, then `rules`.
        """
        named, best = getattr(self.settings, name), self.traits.best
        given = (named != "auto", named, "it was named")
        declared = (name in best, best.get(name), _MEASURED)
        _, value, reason = next(rule for rule in (*needs, given, declared, *rules) if rule[0])
        if named not in ("auto", value):
            self.unused.append(f"{name}={named!r} is not used, because {reason}.")
        self.values[name], self.reasons[name] = value, reason

    def unless_named(self, name: str, *rules: tuple[Any, Any, str]) -> tuple[tuple[Any, Any, str], ...]:
        """Rules that come before the game's own choice, but yield to the user's."""
        return rules if getattr(self.settings, name) == "auto" else ()

    def chance(self) -> None:
        traits, learned = self.traits, self.settings.learned
        self.choose(
            "crn",
            (
                traits.is_game and not traits.draws,
                "stream",
                "no chance was seen, and a stream shows if any comes",
            ),
            (True, "aligned", "root actions then meet the same luck at the same moment"),
        )
        self.choose(
            "antithetic",
            (True, False, "pairs add nothing to shared chance, and halve the scenarios"),
            needs=((learned, False, "a model's values already cancel most luck"),),
        )
        self.choose(
            "control_variates",
            (
                traits.variate_helps,
                "stake" if "stake" in traits.control_variates else "event",
                "the env reports one",
            ),
            (True, "off", "the env reports none that is known to help"),
            needs=((learned, "off", "a model's values already cancel most luck"),),
        )
        if self.values["antithetic"] and not traits.antithetic:
            raise InputError(f"antithetic=True needs outcomes ordered by luck, which {traits.name} lacks")
        if (variate := self.values["control_variates"]) not in ("off", *traits.control_variates):
            offered = ", ".join(map(repr, traits.control_variates)) or "none"
            raise InputError(
                f"control_variates={variate!r} needs the env to report that variate "
                f"(a Python env does so in info['control_variate']); {traits.name} offers {offered}"
            )
        if self.settings.coefficient is not None and variate == "off":
            self.unused.append("coefficient= is not used, because there is no control variate.")

    def root(self) -> None:
        settings, traits = self.settings, self.traits
        self.choose(
            "root",
            (True, "halving", "shared chance pays only on visits that every action has had"),
            needs=self.unless_named(
                "root", (self.on_a_model, "halving", "rivals are compared with the model's choice")
            ),
        )
        by_ucb, policy = self.values["root"] == "ucb", settings.policy or traits.rollout_policy
        self.choose(
            "deference",
            (
                not traits.is_game and not isinstance(policy, str),
                DEFERENCE_TO_A_POLICY,
                "the policy is the user's",
            ),
            (not traits.measured, _DEFERENCE_TO_A_HEURISTIC, "the game has a heuristic"),
            (True, 0.0, "it measured no better in this game"),
            needs=(
                (by_ucb, 0.0, 'the root is "ucb"'),
                (
                    self.deep_model or self.model_use == LOOKAHEAD,
                    0.0,
                    "a model's choice stands by its own errors",
                ),
                (self.on_a_model, DEFERENCE_TO_A_POLICY, "the model's choice stands until it is beaten"),
                *self.unless_named("deference", (policy == "random", 0.0, "a random choice deserves none")),
            ),
        )
        self.choose(
            "visits_per_action",
            (True, 1, "the actions are not known to lie on a scale"),
            needs=((by_ucb, 1, 'the root is "ucb"'), (self.on_a_model, 1, "the model chooses which to try")),
        )

    def tree(self) -> None:
        settings, traits = self.settings, self.traits
        rules = (
            (
                traits.parts,
                NEVER,
                "the actions are searched a part at a time",
            ),
            (
                traits.path == "compiled"
                and traits.draws
                and not traits.measured
                and (settings.policy or traits.rollout_policy) != "random",
                _VISITS_TO_EXPAND,
                "under chance, a young node plays worse than the heuristic",
            ),
            (True, 1, "the tree branches at once"),
        )
        unnamed = next(value for applies, value, _ in rules if applies)
        self.choose(
            "expand_after",
            *rules,
            needs=(
                (self.deep_model, 1, "without chance, a tree on a model branches at once"),
                (self.model_use == LOOKAHEAD, 1, "here search on a model is one decision deep"),
                (
                    self.keeps_value,
                    1,
                    "under chance, leaf_value= is read after one step, unless max_depth= says",
                ),
                (self.guided, 1, "a node expands when its prior or its value is found"),
            ),
        )
        self.values["crn_depth"], self.reasons["crn_depth"] = (
            settings.crn_depth,
            "chance is shared from this step",
        )
        flat = self.flat
        if (
            flat
            and not settings.learned
            and settings.expand_after not in ("auto", 1, self.traits.best.get("expand_after", unnamed))
        ):
            self.unused.append("expand_after= is not used, because the tree is one decision deep.")
        if flat and 1 < (settings.max_depth or 1) < DEEPEST_TREE:
            self.unused.append("max_depth= is not used, because the tree is one decision deep.")
        if flat and settings.exploration is not None and self.values["root"] != "ucb":
            self.unused.append(
                'exploration= is not used, because the tree is one decision deep and the root is not "ucb".'
            )

    def _stays_with_policy(self) -> tuple[tuple[Any, Any, str], ...]:
        settings = self.settings
        ours = settings.policy in (None, "random", self.traits.rollout_policy) and not hasattr(
            settings.policy, "weights"
        )
        return (
            (self.on_a_model, False, "the model plays the simulations"),
            (not ours, False, "the rollout policy is the user's"),
            (settings.max_depth == 1, False, "one decision deep, the search is to value the rollout policy"),
        )

    def rollout_policy(self) -> None:
        settings, traits = self.settings, self.traits
        weights = weight_count(traits.actions, traits.features) if traits.features else 0
        if settings.regression is True and not 0 < weights <= _MOST_WEIGHTS:
            raise InputError(
                "regression=True needs observations that are vectors of numbers, with "
                f"(actions - 1) * (numbers + 1) at most {_MOST_WEIGHTS}; "
                f"{traits.name} has {traits.actions} actions and {traits.features} numbers"
            )
        if self.guided and True in (settings.graph, settings.regression):
            raise InputError("graph=True and regression=True cannot be combined with prior= or leaf_value=")
        rivals = traits.players > 1 and (traits.is_position or not traits.draws)
        first = (
            (self.at_leaves, False, "the model guides the search"),
            (self.guided, False, "prior= or leaf_value= guides the search"),
            *self._stays_with_policy(),
            (rivals, False, "against a rival here, a deep tree does better"),
        )
        unlisted = (
            traits.parts,
            False,
            "the actions are searched a part at a time",
        )
        self.choose(
            "graph",
            unlisted,
            (True, True, "it steers rollouts if states repeat"),
            needs=self.unless_named("graph", *first),
        )
        self.choose(
            "regression",
            unlisted,
            (not weights, False, "the observation is not a vector of measurements"),
            (
                weights > _MOST_AUTOMATIC_WEIGHTS,
                False,
                f"it would need {weights} weights, and {_MOST_AUTOMATIC_WEIGHTS} can be fitted",
            ),
            (True, True, "it steers rollouts if it explains more than noise"),
            needs=self.unless_named("regression", *first),
        )

    def statistics(self, threads: int) -> None:
        settings, traits = self.settings, self.traits
        batched = self.guided or isinstance(settings.policy, Network) or settings.batch_size not in (None, 1)
        batched &= not settings.learned
        alone = "one simulation at a time: no prior=, leaf_value=, network, batch_size= or threads="
        at_random = (settings.policy or traits.rollout_policy) == "random"
        needs = {
            "proofs": (True, ""),
            "habits": (
                at_random and traits.players * traits.actions * USES <= MOST_STATISTICS,
                f'rollout_policy="random", and at most {MOST_STATISTICS // USES:,} actions for all players',
            ),
            "forecast": (
                0 < traits.features <= MOST_FEATURES and self.values["root"] != "ucb",
                f'observations of 1 to {MOST_FEATURES} measurements, and a root that is not "ucb"',
            ),
        }
        helps = {
            "proofs": "a line that ends with no number drawn gets its exact value",
            "habits": "random rollouts lean to the actions that have done well",
            "forecast": "a value learned from the simulations helps to rank the actions",
        }
        for name, (possible, need) in needs.items():
            if getattr(settings, name) is True and (batched or threads > 1 or not possible):
                raise InputError(f"{name}=True needs {alone if batched or threads > 1 else need}")
            first = [
                (settings.is_plain, False, "the planner is plain"),
                (self.on_a_model, False, "the model plays the simulations"),
                (self.at_leaves and name == "forecast", False, "the model has a value"),
                (
                    self.deep_model and name == "habits" and traits.players == 1,
                    False,
                    "there are no rollouts",
                ),
                (batched or threads > 1, False, f"it needs {alone}"),
                (not possible, False, f"it needs {need}"),
                *(self._stays_with_policy() if name != "proofs" else ()),
            ]
            chancy = traits.deals or (traits.is_game and traits.draws)
            self.choose(
                name,
                (traits.measured, False, "the game names what helps in it, and not this"),
                (
                    name == "habits" and traits.actions <= 2,
                    False,
                    "which of two actions is best depends on the state",
                ),
                (name == "proofs" and chancy, False, "every simulation draws numbers"),
                (
                    name != "proofs"
                    and chancy
                    and traits.path == "compiled"
                    and settings.seconds is not None,
                    False,
                    "in a compiled game of chance, the time is better spent on simulations",
                ),
                (True, True, helps[name]),
                needs=(
                    *self.unless_named(name, *first),
                    (self.on_a_model, False, "the model plays the simulations"),
                    (traits.parts, False, "the actions are searched a part at a time"),
                ),
            )

    def parallel(self, cores: int) -> tuple[int, int]:
        settings, compiled = self.settings, self.traits.path == "compiled"
        workers = cores if settings.workers == -1 else settings.workers
        if not compiled:
            if settings.threads > 1:
                self.unused.append(
                    "threads= needs a compiled game; this uses one thread. In a Python env, use workers="
                )
            return 1, workers
        if settings.threads > 1 or workers == 1:
            if workers > 1:
                self.unused.append("workers= is not used, because threads= is named too.")
            return settings.threads, 1
        if named := [name for name in STATISTICS if getattr(settings, name) is True]:
            self.unused.append(f"workers= is not used, because {named[0]}=True needs one thread.")
        return 1 if named else workers, 1


def resolve(settings: Settings, traits: Traits, cores: int = 1) -> Resolution:
    """A pure function. It refuses what the env cannot give. `cores` is what `workers=-1` stands for."""
    resolver = _Resolver(settings, traits)
    threads, processes = resolver.parallel(cores)
    resolver.chance()
    resolver.root()
    resolver.tree()
    resolver.rollout_policy()
    resolver.statistics(threads)
    values, slots = resolver.values, 1
    if settings.learned and settings.batch_size not in (None, 1):
        resolver.unused.append("batch_size= is not used, because a Model runs compiled, a leaf at a time.")
    elif traits.path == "python":
        slots = settings.batch_size or (
            _DEFAULT_BATCH if resolver.guided or isinstance(settings.policy, Network) else 1
        )
    elif settings.batch_size not in (None, 1):
        resolver.unused.append("batch_size= is not used, because no network or function reads observations.")
    goes_deep = resolver.deep_model or (
        any(values[name] for name in STATISTICS)
        and not (settings.is_plain or settings.stop_early or settings.max_depth == 1 or "root" in traits.best)
        and values["root"] != "equal"
        and values["visits_per_action"] == 1
    )
    deepest = 1 if resolver.flat else min(settings.max_depth or DEEPEST_TREE, DEEPEST_TREE)
    return Resolution(
        values,
        resolver.reasons,
        tuple(resolver.unused),
        goes_deep,
        slots,
        threads,
        processes,
        deepest,
        resolver.model_use,
    )
