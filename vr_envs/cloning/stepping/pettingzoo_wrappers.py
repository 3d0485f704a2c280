"""PettingZoo's wrappers, and SuperSuit's."""

from typing import Any

from pettingzoo import ParallelEnv

from vr_envs.support.classes import is_a

PASSING_ON = {"BaseWrapper", "OrderEnforcingWrapper", "AssertOutOfBoundsWrapper", "TerminateIllegalWrapper"}
_OUTPUTS = {"last", "observe", "rewards", "_cumulative_rewards", "terminations", "truncations", "infos"}


def changes_outputs(wrapper: Any) -> bool:
    """A wrapper can change masks, rewards and endings as they are read."""
    own = [vars(base) for base in type(wrapper).__mro__ if not base.__module__.startswith("pettingzoo.")]
    return any(_OUTPUTS & names.keys() for names in own)


def has_own_observe(wrapper: Any) -> bool:
    """Whether it does more to observations than pass them on."""
    return type(wrapper).observe.__qualname__.partition(".")[0] not in PASSING_ON


def changes_observations(wrapper: Any) -> bool:
    """Whether it is a general transform, which treats a mask as any other numbers."""
    return type(wrapper).observe.__module__.startswith(("pettingzoo.utils.", "supersuit."))


def parallel_layers(env: Any) -> list[Any]:
    """The parallel env and its wrappers, if this is their AEC form."""
    found, inner = [], vars(env).get("env") if is_a(env, "pettingzoo.", {"parallel_to_aec_wrapper"}) else None
    while isinstance(inner, ParallelEnv):
        found.append(inner)
        inner = vars(inner).get("env")
    return found
