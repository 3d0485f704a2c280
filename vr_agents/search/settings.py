"""A planner's settings: checked when it is made, and resolved against each env that it meets."""

import copy
import math
from dataclasses import dataclass
from typing import Any

from vr_agents.model.learned import Model
from vr_agents.model.sb3 import Network, is_model
from vr_agents.search.forecast import MOST_FEATURES
from vr_agents.search.guides import check_guide
from vr_agents.search.habits import MOST_HABITS, USES
from vr_agents.search.hindsight import Hindsight, allocate_hindsight
from vr_agents.search.learning import Memory, allocate_memory
from vr_agents.search.regression import weight_count
from vr_agents.search.root import ROOT_RULES
from vr_agents.search.sharing import CRN_MODES
from vr_agents.search.traits import HINDSIGHT, Traits
from vr_agents.search.tree import DEEPEST_TREE, Tree, allocate_tree
from vr_envs.cloning.verdicts import ON_PEEKING
from vr_envs.core.checks import InputError, check_choice, check_int, check_real
from vr_envs.core.frame import NO_VARIATE, VARIATES

DEFAULT_SIMULATIONS = 256

# A timed search sizes its tree for the fastest game. If it fills up, simulations go on without new nodes.
_NODES_PER_SECOND = 3_000_000
_MOST_TIMED_NODES = 1_000_000

_GRAPH_NODES = 2**16  # About 30 MB. An env with more states seldom repeats them within a decision.
# A fit takes the cube of its weights in time, and more samples than a usual budget has beyond the second.
_MOST_WEIGHTS, _MOST_AUTOMATIC_WEIGHTS = 1024, 48
_CLEAR_LEAD = 3.0  # In standard errors. It is tested after every sweep, so two would often stop on noise.
_DEFERENCE_TO_A_POLICY = 2.0  # Standard errors. With one, noise overrules a good policy too often.

# Stored runs know an agent by its settings, of which `plain` spells out these. So that a later technique
# changes neither, its "auto" means off in a planner that leaves none of them (but `crn`) to us.
TEXTBOOK_SETTINGS = (
    "crn",
    "antithetic",
    "control_variates",
    "root",
    "deference",
    "visits_per_action",
    "expand_after",
    "graph",
    "regression",
)

_WITH_A_MODEL: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("rollout_policy", "prior", "leaf_value"), (None,)),
    **dict.fromkeys(("graph", "regression", "antithetic", *HINDSIGHT), ("auto", False)),
    "control_variates": ("auto", "off"),
    "root": ("auto", "equal", "halving"),
    "deference": ("auto", 0),
    "visits_per_action": ("auto", 1),
    "max_depth": (None, 1),
    "stop_early": (False,),
    "threads": (1,),
}


@dataclass(frozen=True)
class Settings:
    """See `UCT` for the meaning of each."""

    simulations: int | None
    seconds: float | None
    exploration: float | None
    crn: str
    crn_depth: int | str
    antithetic: bool | str
    control_variates: str
    coefficient: float | None
    root: str
    deference: float | str
    visits_per_action: int | str
    expand_after: int | str
    graph: bool | str
    regression: bool | str
    remember: bool
    stop_early: bool
    threads: int
    max_depth: int | None
    horizon: int | None
    gamma: float
    rollout_policy: Any
    prior: Any
    leaf_value: Any
    batch_size: int | None
    model: Any = None
    on_peeking: str = "warn"
    proofs: bool | str = "auto"
    habits: bool | str = "auto"
    forecast: bool | str = "auto"
    workers: int = 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A plain planner from an earlier release stays plain."""
        vars(self).update(state)
        if "auto" not in (self.root, self.graph, self.regression) and not self._is_spelled_out:
            vars(self).update(dict.fromkeys(HINDSIGHT, False) | state)

    @property
    def _is_spelled_out(self) -> bool:
        return all(getattr(self, name) != "auto" for name in TEXTBOOK_SETTINGS[1:])

    def __post_init__(self) -> None:
        if self.simulations is not None and self.seconds is not None:
            raise InputError("give one budget, simulations= or seconds=, not both")
        checked: dict[str, Any] = {}
        if self.seconds is None:
            simulations = DEFAULT_SIMULATIONS if self.simulations is None else self.simulations
            checked["simulations"] = check_int("simulations", simulations, 1)
        else:
            checked["seconds"] = check_real("seconds", self.seconds, 0, above=True)
        for name, allowed in (("crn", CRN_MODES), ("control_variates", ("off", *VARIATES))):
            value = getattr(self, name)
            checked[name] = check_choice(
                name, "off" if value is None or value is False else value, ["auto", *allowed]
            )
        for name in ("antithetic", "graph", "regression", *HINDSIGHT):
            checked[name] = check_choice(name, getattr(self, name), ["auto", True, False])
        for name in ("remember", "stop_early"):
            checked[name] = check_choice(name, getattr(self, name), [True, False])
        checked["threads"] = check_int("threads", self.threads, 1, 256)
        if self.workers != -1:
            checked["workers"] = check_int("workers (or -1 for every core)", self.workers, 1, 256)
        if self.stop_early and (self.threads > 1 or self.workers != 1 or self.root == "ucb"):
            raise InputError(
                'stop_early=True needs threads=1, workers=1, and root to be "equal" or "halving"'
            )
        checked["root"] = check_choice("root", self.root, ["auto", *ROOT_RULES])
        if self.deference != "auto":
            checked["deference"] = check_real("deference", self.deference, 0)
        for name in ("visits_per_action", "expand_after"):
            if getattr(self, name) != "auto":
                checked[name] = check_int(name, getattr(self, name), 1, 2**62)
        for name, off in (("deference", 0), ("visits_per_action", 1)):
            if checked.get(name, off) != off and self.root == "ucb":
                raise InputError(f'{name}= needs root to be "equal" or "halving"')
        checked["gamma"] = check_real("gamma", self.gamma, 0, 1)
        automatic_depth = self.crn_depth in ("auto", None)
        checked["crn_depth"] = 0 if automatic_depth else check_int("crn_depth", self.crn_depth, 0, 2**62)
        if checked["crn_depth"] and checked["crn"] == "off":
            raise InputError('crn_depth= needs shared chance: set crn to "stream", "state" or "aligned"')
        if self.exploration is not None:
            checked["exploration"] = check_real("exploration", self.exploration, 0)
        if self.coefficient is not None:
            checked["coefficient"] = check_real("coefficient", self.coefficient)
        for name in ("max_depth", "horizon"):
            if getattr(self, name) is not None:
                checked[name] = check_int(name, getattr(self, name), 1, 2**62)
        if self.batch_size is not None:
            checked["batch_size"] = check_int("batch_size", self.batch_size, 1, 4096)
        wrapped: dict[int, Any] = {}  # One model in several roles is wrapped once.
        for name in ("rollout_policy", "prior", "leaf_value"):
            guide = getattr(self, name)
            checked[name] = wrapped.setdefault(id(guide), check_guide(name, guide))
        vars(self).update(checked)
        check_choice("on_peeking", self.on_peeking, ON_PEEKING)
        if self.model is not None:
            self._take_model()

    def _take_model(self) -> None:
        """A model decides how it is searched on. Stable-Baselines3's have no advantages, so they roll out."""
        if not isinstance(self.model, Model | Network) and not is_model(self.model):
            raise InputError(
                f"model must be a Model, as `learn` gives, or Stable-Baselines3's, not {self.model!r}"
            )
        for name, allowed in _WITH_A_MODEL.items():
            if getattr(self, name) not in allowed:
                raise InputError(
                    f"{name}={getattr(self, name)!r} cannot be combined with model=, which sets that itself"
                )
        if not isinstance(self.model, Model):
            vars(self)["model"] = check_guide("rollout_policy", self.model)

    @property
    def learned(self) -> Model | None:
        return self.model if isinstance(self.model, Model) else None

    @property
    def may_use_threads(self) -> bool:
        return not self.is_guided and not any(getattr(self, name) is True for name in HINDSIGHT)

    @property
    def lane_simulations(self) -> int | None:
        return self.simulations and -(-self.simulations // self.workers)

    def changed(self, **values: Any) -> "Settings":
        """A copy, unchecked."""
        twin = copy.copy(self)
        vars(twin).update(values)
        return twin

    def for_search(self) -> "Settings":
        """With what `model` implies spelled out."""
        if self.model is None:
            return self
        flat: dict[str, Any] = {"max_depth": 1, "graph": False, "regression": False, "visits_per_action": 1}
        flat |= dict.fromkeys(HINDSIGHT, False)
        flat["root"] = "halving" if self.root == "auto" else self.root
        if self.learned:
            own = {"antithetic": False, "control_variates": "off", "deference": 0.0, "expand_after": 1}
        else:
            own = {"model": None, "rollout_policy": self.model, "deference": _DEFERENCE_TO_A_POLICY}
        return self.changed(**flat | own)

    @property
    def is_guided(self) -> bool:
        """Whether a model, an agent or a function reads observations."""
        named_policy = isinstance(self.rollout_policy, str | None)
        return not named_policy or any(
            guide is not None for guide in (self.prior, self.leaf_value, self.model)
        )

    @property
    def rollout_share(self) -> float:
        """Of a leaf's evaluation. The rest is `leaf_value`'s."""
        return 1.0 if self.leaf_value is None else 0.0 if self.rollout_policy is None else 0.5

    def techniques(self, traits: Traits) -> dict[str, Any]:
        """The variance-reduction settings with each "auto" replaced by what suits this env."""
        general: dict[str, Any] = {
            "crn": "aligned",
            "antithetic": False,
            "control_variates": "off",
            "root": "halving",
        }
        defers = not (traits.compiled or isinstance(self.rollout_policy, str | None))
        general |= {
            "deference": _DEFERENCE_TO_A_POLICY * defers,
            "visits_per_action": 1,
            "expand_after": 1,
        }
        chosen = {}
        for name, fallback in general.items():
            value = getattr(self, name)
            chosen[name] = traits.best.get(name, fallback) if value == "auto" else value
        if chosen["antithetic"] and not traits.antithetic:
            raise InputError(f"antithetic=True needs outcomes ordered by luck, which {traits.name} lacks")
        if chosen["control_variates"] not in ("off", *traits.control_variates):
            offered = ", ".join(map(repr, traits.control_variates)) or "none"
            raise InputError(
                f"control_variates={chosen['control_variates']!r} needs the env to report that variate "
                "(a Python env does so in info['control_variate']); "
                f"{traits.name} offers {offered}"
            )
        if self.deference == "auto" and (self.rollout_policy or traits.rollout_policy) == "random":
            chosen["deference"] = 0.0  # A random choice deserves none.
        if chosen["root"] == "ucb":
            chosen |= {"deference": 0.0, "visits_per_action": 1}
        if self.prior is not None or self.leaf_value is not None:  # Such a node expands when it is assessed.
            chosen["expand_after"] = 1
        return chosen | {"crn_depth": self.crn_depth} | self._learners(traits) | self._hindsight(traits)

    def _learners(self, traits: Traits) -> dict[str, bool]:
        """Unasked, they improve only on a rollout policy that the user left to us or that is random."""
        weights = weight_count(traits.actions, traits.features) if traits.features else 0
        if self.regression is True and not 0 < weights <= _MOST_WEIGHTS:
            raise InputError(
                "regression=True needs observations that are vectors of numbers, with "
                f"(actions - 1) * (numbers + 1) at most {_MOST_WEIGHTS}; "
                f"{traits.name} has {traits.actions} actions and {traits.features} numbers"
            )
        unguided = self.prior is None and self.leaf_value is None
        if not unguided and True in (self.graph, self.regression):
            raise InputError("graph=True and regression=True cannot be combined with prior= or leaf_value=")
        wanted = unguided and self._may_improve_on_policy(traits)
        wanted = wanted and (traits.players == 1 or traits.draws)  # Against a rival, a deep tree does better.
        general = {"graph": True, "regression": 0 < weights <= _MOST_AUTOMATIC_WEIGHTS}
        return {
            name: wanted and traits.best.get(name, fits)
            if getattr(self, name) == "auto"
            else getattr(self, name)
            for name, fits in general.items()
        }

    def _may_improve_on_policy(self, traits: Traits) -> bool:
        ours = self.rollout_policy in (None, "random", traits.rollout_policy)
        return ours and not hasattr(self.rollout_policy, "weights") and self.max_depth is None

    def _hindsight(self, traits: Traits) -> dict[str, bool]:
        guided = (
            self.prior is not None or self.leaf_value is not None or isinstance(self.rollout_policy, Network)
        )
        single = not guided and self.batch_size in (None, 1) and self.threads == 1
        random = (self.rollout_policy or traits.rollout_policy) == "random"
        needs = {
            "proofs": (True, ""),
            "habits": (
                random and traits.players * traits.actions * USES <= MOST_HABITS,
                f'rollout_policy="random", and at most {MOST_HABITS // USES:,} actions for all players',
            ),
            "forecast": (
                0 < traits.features <= MOST_FEATURES and self.root != "ucb",
                f'observations of 1 to {MOST_FEATURES} measurements, and a root that is not "ucb"',
            ),
        }
        learns = self._may_improve_on_policy(traits)
        wanted, chosen = {"proofs": True, "habits": learns, "forecast": learns}, {}
        for name, (possible, need) in needs.items():
            if getattr(self, name) is True and not (single and possible):
                alone = "one simulation at a time: no prior=, leaf_value=, network, batch_size= or threads="
                raise InputError(f"{name}=True needs {need if single else alone}")
            automatic = single and possible and wanted[name] and traits.best.get(name, True)
            automatic = automatic and not self._is_spelled_out
            chosen[name] = automatic if getattr(self, name) == "auto" else getattr(self, name)
        return chosen

    def build_hindsight(self, traits: Traits, tree: Tree) -> Hindsight | None:
        chosen = self._hindsight(traits)
        may_go_deep = self.root == "auto" and self.max_depth != 1 and not self.stop_early
        may_go_deep = may_go_deep and "root" not in traits.best and self.visits_per_action in ("auto", 1)
        return (
            allocate_hindsight(tree, chosen, traits.features, may_go_deep) if any(chosen.values()) else None
        )

    def build_memory(self, traits: Traits) -> Memory | None:
        chosen = self._learners(traits)
        if not any(chosen.values()) or traits.actions == 0:
            return None
        features = traits.features * chosen["regression"]
        return allocate_memory(_GRAPH_NODES * chosen["graph"], features, traits.actions, traits.players)

    def build_tree(self, traits: Traits, lane: bool = False) -> Tree:
        """An empty tree whose control record holds these settings, except the limits of depth."""
        chosen = self.techniques(traits)
        timed_nodes = min(int((self.seconds or 0) * _NODES_PER_SECOND) + 1, _MOST_TIMED_NODES)
        shallow = self.max_depth == 1 or (self.threads > 1 and not lane)
        nodes = 1 if shallow else math.ceil((self.simulations or timed_nodes) / self.threads)
        tree = allocate_tree(nodes, traits.actions, self.threads)
        variate = chosen["control_variates"]
        starting = traits.control_variates.get(variate, 0.0)
        fields = {
            "players": traits.players,
            "hidden": traits.hidden,
            "has_prior": self.prior is not None,
            "guided": self.prior is not None,
            "exploration": math.nan if self.exploration is None else self.exploration,
            "gamma": self.gamma,
            "root_rule": ROOT_RULES.index(chosen["root"]),
            "crn": CRN_MODES.index(chosen["crn"]),
            "crn_depth": self.crn_depth,
            "deference": chosen["deference"],
            "visits_per_action": chosen["visits_per_action"],
            "expand_after": chosen["expand_after"],
            "defers_to_steerer": self.deference == "auto" and chosen["root"] != "ucb",
            "clear_lead": _CLEAR_LEAD * self.stop_early,
            "lanes": self.threads,
            "antithetic": chosen["antithetic"],
            "variate": VARIATES.get(variate, NO_VARIATE),
            "coefficient": starting if self.coefficient is None else self.coefficient,
        }
        for field, value in fields.items():
            tree.control[field] = value
        return tree

    @property
    def deepest(self) -> int:
        return min(self.max_depth or DEEPEST_TREE, DEEPEST_TREE)

    def limit_depth(self, tree: Tree, horizon: int) -> None:
        tree.control["horizon"] = horizon
        tree.control["max_depth"] = min(self.deepest, horizon)
