"""Which of an env's wrappers are translated with it."""

from typing import Any

from vr_envs.cloning import adapters
from vr_envs.cloning.stepping import gymnasium_wrappers
from vr_envs.cloning.stepping.layers import SamplingLayer, is_passive, makes_masks
from vr_envs.cloning.stepping.legacy import LegacyEnv
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.translation.fields import Path
from vr_envs.translation.refusal import NotCompilable
from vr_envs.translation.unit import Unit


def matters(wrapper: Any) -> bool:
    """Whether it does more than watch or limit time."""
    passive = is_passive(wrapper) and not gymnasium_wrappers.changes_observations(wrapper)
    passive = (passive and adapters.resets_passively(wrapper)) or isinstance(wrapper, SamplingLayer)
    return not (gymnasium_wrappers.only_watches(wrapper) or passive) or _has_rules(wrapper)


def _has_rules(layer: Any) -> bool:
    return callable(getattr(type(layer), "is_legal", None))


def translated_layer(view: EnvView) -> Any:
    """The outermost wrapper that matters, or else the env itself. All within it is translated."""
    depth = next((at for at, one in enumerate(view.layers[:-1]) if matters(one)), len(view.layers) - 1)
    outer, *inner = view.layers[depth:]
    if any(makes_masks(one) or _has_rules(one) for one in inner[isinstance(outer, LegacyEnv) :]):
        raise NotCompilable(
            f"cannot compile the wrapper {type(outer).__name__}, which changes an env that has masks or "
            "is_legal. Move that change into the env, as in a subclass whose step calls super().step."
        )
    return outer


def stepping_path(unit: Unit, layer: Path) -> Path:
    """The path to the first layer, from this one in, whose `step` a simulation needs."""
    while unit.fixed(layer.then("(", _only_passes_on)):
        layer = unit.canonical(layer.then(".", "env"))
    return layer


def _only_passes_on(layer: Any) -> bool:
    """A time limit within a wrapper that matters is translated too, since that wrapper may read its end."""
    watches = gymnasium_wrappers.only_watches(layer) and gymnasium_wrappers.steps_left(layer) == float("inf")
    return watches or isinstance(layer, LegacyEnv)
