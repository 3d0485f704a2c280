"""A planner's settings: checked when it is made. `resolve.py` holds them against each env that it meets."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

from vr_agents.model.learned import Model, core_of
from vr_agents.model.sb3 import Network, is_model
from vr_agents.players import as_agent, check_guide
from vr_agents.search.root import ROOT_RULES
from vr_agents.simulators.backend import Needs
from vr_agents.simulators.chance import CRN_MODES
from vr_agents.simulators.python.pacing import DEFAULT_SIMULATIONS
from vr_envs.cloning.inspection.verdicts import ON_PEEKING
from vr_envs.core.frame import VARIATES
from vr_envs.spaces.actions import MOST_ACTIONS, is_real
from vr_envs.support.checks import InputError, check_choice, check_int, check_real

DEFERENCE_TO_A_POLICY = 2.0  # Standard errors. With one, noise overrules a good policy too often.
# Stored runs know a plain planner by these settings, which it spells out. It leaves later ones at "auto".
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
STATISTICS = ("proofs", "habits", "forecast")
SELECTION_ARGUMENTS = ("mean", "visits", "parent_visits", "prior", "scale")
_FEWEST_LISTED = 64
_LEAST_WEIGHT = 0.05  # A search with less would seldom change a choice, and is not run.
_WITH_A_MODEL: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("rollout_policy", "prior", "leaf_value", "selection"), (None,)),
    **dict.fromkeys(("graph", "regression", "antithetic", "forecast"), ("auto", False)),
    "control_variates": ("auto", "off"),
    "root": ("auto", "equal", "halving"),
    "deference": ("auto", 0, DEFERENCE_TO_A_POLICY),
    "visits_per_action": ("auto", 1),
    "stop_early": (False,),
}


def _checked_rival(model: Any, workers: int) -> Any:
    if workers != 1:
        raise InputError("opponent_model= needs workers=1; evaluate(workers=) can still share out episodes")
    guide = check_guide("opponent_model", getattr(model, "heuristic_name", model))
    return as_agent(model, "opponent_model") if isinstance(guide, Network) else guide


def _check_selection(function: Any) -> None:
    try:
        inspect.signature(function).bind(*SELECTION_ARGUMENTS)
    except (TypeError, ValueError):
        raise InputError(
            f"selection must be a function of ({', '.join(SELECTION_ARGUMENTS)}), not {function!r}"
        ) from None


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
    selection: Any = None
    opponent_model: Any = None
    root_noise: float = 0.0
    _plain: bool = False  # Whether `UCT.plain` made them. Stored runs pass over private names.
    _afforded: int = DEFAULT_SIMULATIONS  # How many simulations `seconds` has been measured to buy.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A plain planner from an earlier release stays plain."""
        vars(self).update(state)
        if "_plain" not in state:
            mostly = "proofs" not in state and "auto" not in (self.root, self.graph, self.regression)
            vars(self)["_plain"] = self.is_spelled_out or mostly

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_needs"}

    @property
    def is_plain(self) -> bool:
        return self._plain

    @property
    def is_spelled_out(self) -> bool:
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
        for name in ("antithetic", "graph", "regression", *STATISTICS):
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
        checked["root_noise"] = check_real("root_noise", self.root_noise, 0, 1)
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
        if self.opponent_model is not None:
            checked["opponent_model"] = _checked_rival(self.opponent_model, self.workers)
        vars(self).update(checked)
        if self.selection is not None:
            _check_selection(self.selection)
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
    def model_weight(self) -> float:
        """That of a search on the model, beside one without it. Real actions cannot be searched without."""
        if self.learned is None or self.is_plain or is_real(core_of(self.learned).actions.space):
            return 1.0
        weight = core_of(self.learned).metadata.weight
        return weight if _LEAST_WEIGHT < weight < 1 - _LEAST_WEIGHT else round(weight)

    @property
    def selects_at_root(self) -> bool:
        """Whether the root is a node like any other. A setting that needs sweeps outranks `selection`."""
        return self.root == "ucb" or (
            self.root == "auto" and self.selection is not None and not self.needs_sweeps
        )

    @property
    def needs_sweeps(self) -> bool:
        return (
            self.stop_early or self.deference not in ("auto", 0) or self.visits_per_action not in ("auto", 1)
        )

    @property
    def expected_simulations(self) -> int:
        return self.simulations or self._afforded

    @property
    def policy(self) -> Any:
        """Who plays the rollouts. None leaves that to the env."""
        return self.model if isinstance(self.model, Network) else self.rollout_policy

    @property
    def rollout_share(self) -> float:
        """A rollout's share in the worth of a leaf, beside `leaf_value`'s."""
        return 1.0 if self.leaf_value is None else 0.0 if self.rollout_policy is None else 0.5

    @property
    def needs(self) -> Needs:
        if "_needs" not in vars(self):  # Each decision asks.
            guides = tuple(one for one in (self.prior, self.leaf_value) if one is not None)
            budget = (self.batch_size, self.simulations, max(self.workers, 1))
            reading: Any = {
                "encoder": self.learned and core_of(self.learned).encoder,
                "most_listed": self._most_listed,
                "opponent": self.opponent_model,
                "reads_rivals": self.opponent_model is not None,
            }
            vars(self)["_needs"] = Needs(self.policy, self.learned, guides, *budget, **reading)
        return vars(self)["_needs"]

    @property
    def _most_listed(self) -> int:
        """Combinations of parts are listed if the budget can judge each, or if a setting needs a list."""
        if self.learned:
            return core_of(self.learned).most_listed
        named = (self.graph, self.regression, self.proofs, self.habits, self.forecast)
        if (
            self.is_plain
            or self.selects_at_root
            or self.prior
            or isinstance(self.policy, Network)
            or True in named
        ):
            return MOST_ACTIONS
        return min(max(self.expected_simulations // 4, _FEWEST_LISTED), MOST_ACTIONS)

    def changed(self, **values: Any) -> "Settings":
        """A copy, unchecked."""
        twin = copy.copy(self)
        vars(twin).update(values)
        return twin
