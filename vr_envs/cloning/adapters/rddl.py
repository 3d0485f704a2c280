"""pyRDDLGym, whose envs limit how many of an action's parts may differ from their defaults."""

from collections.abc import Callable
from typing import Any

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.support.classes import is_a

# All else in its simulator is compiled from the domain, and never changes.
_CHANGING = ("subs", "state", "rng")
_CONSTANT = ("model", "_bounds", "_shapes", "_action_ranges", "_noop_actions", "_visualizer")


def constraint_of(layer: Any) -> Callable[[Any], bool]:
    """It covers the limit on actions and the preconditions, whether or not the env enforces those."""
    sampler = layer.sampler

    def is_legal(action: Any) -> bool:
        from pyRDDLGym.core.debug.exception import RDDLInvalidActionError

        if layer.enforce_count_non_bool and not layer.vectorized:  # Most random actions fail this quick test.
            defaults = layer._noop_actions
            if sum(value != defaults.get(name) for name, value in action.items()) > layer.max_allowed_actions:
                return False
        fluents, values = sampler.prepare_actions_for_sim(action), sampler.subs
        try:
            sampler.check_default_action_count(fluents, layer.enforce_count_non_bool)
            sampler.subs = dict(values)  # The check writes the action there.
            return bool(sampler.check_action_preconditions(fluents, silent=True))
        except RDDLInvalidActionError:
            return False
        finally:
            sampler.subs = values

    return is_legal


def blank_attributes(layer: Any) -> dict[str, Any]:
    """Its log and its film, which write files."""
    return dict.fromkeys({"simlogger", "_movie_generator"} & vars(layer).keys())


def constant_parts(layer: Any) -> list[Any]:
    """What clones may share. Its spaces are among them, since a step never samples those."""
    if not is_a(layer.sampler, "pyRDDLGym.", ["RDDLSimulator"]):
        return []
    compiled = [value for name, value in vars(layer.sampler).items() if name not in _CHANGING]
    own = [vars(layer).get(name) for name in (*_CONSTANT, "action_space", "observation_space")]
    fixed = [layer.sampler.subs[name] for name in layer.model.non_fluents]
    return [one for one in (*compiled, *own, *fixed) if not isinstance(one, bool | int | str | None)]


ADAPTER = Adapter(
    "pyRDDLGym.core.env.",
    constant_parts=constant_parts,
    blank_attributes=blank_attributes,
    hides_nothing=lambda env: not env.sampler.is_pomdp,
    constraint=constraint_of,
    default_action=lambda env: env._noop_actions,  # Its limit on actions counts from this one.
)
