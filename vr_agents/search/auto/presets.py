"""What "auto" means. A preset gives some techniques their values, for one reason.

The first that has a value for a technique decides. `resolve` reads the `binding` ones, then what the user
named, then the `preferred` ones, then the game's own `best`, and then the `defaults`.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from vr_agents.search.auto.situation import DEEP_TREE, Situation
from vr_agents.search.plan import NEVER
from vr_agents.search.settings import DEFERENCE_TO_A_POLICY, STATISTICS

_MOST_AUTOMATIC_WEIGHTS = 48  # A larger regression needs more samples than a usual budget has.
_DEFERENCE_TO_A_HEURISTIC, _VISITS_TO_EXPAND = 1.0, 128  # These are what most of our own games use.

_NO_STATISTICS = dict.fromkeys(STATISTICS, False)
_NO_LEARNED_POLICY = {"graph": False, "regression": False}
_FIXED_ROLLOUTS = _NO_LEARNED_POLICY | {"habits": False, "forecast": False}


class Preset(NamedTuple):
    reason: str
    values: Mapping[str, Any]


_PARTS = "the actions are searched a part at a time"
_MODEL_PLAYS = "the model plays the simulations, and its choice stands until it is beaten"
_UNDER_CHANCE = (
    Preset("root actions then meet the same luck at the same moment", {"crn": "aligned"}),
    Preset("pairs add nothing to shared chance, and halve the scenarios", {"antithetic": False}),
    Preset("the env reports none that is known to help", {"control_variates": "off"}),
    Preset("shared chance pays only on visits that every action has had", {"root": "halving"}),
    Preset("the game has a heuristic", {"deference": _DEFERENCE_TO_A_HEURISTIC}),
    Preset("the actions are not known to lie on a scale", {"visits_per_action": 1}),
    Preset("the tree branches at once", {"expand_after": 1}),
    Preset("it steers rollouts if states repeat", {"graph": True}),
    Preset("it steers rollouts if it explains more than noise", {"regression": True}),
    Preset("a line that ends with no number drawn gets its exact value", {"proofs": True}),
    Preset("random rollouts lean to the actions that have done well", {"habits": True}),
    Preset("a value learned from the simulations helps to rank the actions", {"forecast": True}),
)


def binding(case: Situation, root: str) -> Iterator[Preset]:
    """These hold whatever the user names. `root` is the root's rule, on which none of them has a say."""
    if case.settings.learned:
        yield Preset(
            "a model's values already cancel most luck", {"antithetic": False, "control_variates": "off"}
        )
    if root == "ucb":
        yield Preset('the root is "ucb"', {"deference": 0.0, "visits_per_action": 1})
    if case.model_use:
        yield Preset(
            "the model's own errors decide how far it is trusted", {"deference": 0.0, "expand_after": 1}
        )
    if case.model_plays:
        yield Preset(
            _MODEL_PLAYS, {"deference": DEFERENCE_TO_A_POLICY, "visits_per_action": 1} | _NO_STATISTICS
        )
    if case.reads_value_at_once:
        yield Preset(
            "under chance, leaf_value= is read after one step, unless max_depth= says", {"expand_after": 1}
        )
    if case.guided:
        yield Preset("a node expands when its prior or its value is found", {"expand_after": 1})
    if case.spec.parts:
        yield Preset(_PARTS, _NO_STATISTICS)


def preferred(case: Situation) -> Iterator[Preset]:
    """These follow from the user's other arguments, and so come before what a game names."""
    settings, spec = case.settings, case.spec
    if settings.selection is not None:
        yield Preset("selection= chooses at every node", {"expand_after": 1} | _NO_LEARNED_POLICY)
        if settings.selects_at_root:
            yield Preset("selection= chooses at every node", {"root": "ucb"})
    if settings.root_noise and settings.prior is not None and not settings.needs_sweeps:
        yield Preset("root_noise= steers the visits, which sweeps would share equally", {"root": "ucb"})
    if settings.is_plain:
        yield Preset("the planner is plain", _NO_STATISTICS)
    if case.model_plays:
        yield Preset(_MODEL_PLAYS, {"root": "halving"} | _NO_LEARNED_POLICY)
    if case.model_use == DEEP_TREE:
        yield Preset("the model guides the search", _NO_LEARNED_POLICY | {"forecast": False})
    if case.model_use == DEEP_TREE and spec.players == 1:
        yield Preset("there are no rollouts", {"habits": False})
    if case.policy == "random":
        yield Preset("a random choice deserves none", {"deference": 0.0})
    if settings.policy not in (None, "random", spec.rollout_policy) or hasattr(settings.policy, "weights"):
        yield Preset("the rollout policy is the user's", _FIXED_ROLLOUTS)
    if settings.max_depth == 1:
        yield Preset("one decision deep, the search is to value the rollout policy", _FIXED_ROLLOUTS)
    if spec.players > 1 and not spec.draws:
        yield Preset("against a rival and with no chance, a deep tree does better", _NO_LEARNED_POLICY)


def defaults(case: Situation) -> Iterator[Preset]:
    """These follow from what the env is like."""
    spec, cheap_steps = case.spec, not case.spec.calls_python
    if spec.parts:
        yield Preset(_PARTS, {"expand_after": NEVER} | _NO_LEARNED_POLICY)
    if spec.measured:
        yield Preset("the game names what helps in it, and not this", {"deference": 0.0} | _NO_STATISTICS)
    elif cheap_steps and spec.draws and case.policy != "random":
        yield Preset(
            "under chance, a young node plays worse than the heuristic", {"expand_after": _VISITS_TO_EXPAND}
        )
    if spec.compiled_rules and not spec.draws:
        yield Preset("no chance was seen, and a stream shows if any comes", {"crn": "stream"})
    if not spec.compiled_rules and not isinstance(case.policy, str):
        yield Preset("the policy is the user's", {"deference": DEFERENCE_TO_A_POLICY})
    if spec.variate_helps:
        variate = "stake" if "stake" in spec.control_variates else "event"
        yield Preset("the env reports one", {"control_variates": variate})
    if case.weights > _MOST_AUTOMATIC_WEIGHTS:
        reason = f"it would need {case.weights} weights, and {_MOST_AUTOMATIC_WEIGHTS} can be fitted"
        yield Preset(reason, {"regression": False})
    if spec.actions <= 2:
        yield Preset("which of two actions is best depends on the state", {"habits": False})
    if spec.deals or (spec.compiled_rules and spec.draws):
        yield Preset("every simulation draws numbers", {"proofs": False})
        if cheap_steps and case.settings.seconds is not None:
            reason = "in a compiled game of chance, the time is better spent on simulations"
            yield Preset(reason, {"habits": False, "forecast": False})
    yield from _UNDER_CHANCE
