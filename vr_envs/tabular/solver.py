"""Exact values of a tabular MDP, by backward induction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_array


@dataclass(frozen=True, eq=False)
class Model:
    """`transitions` and `rewards` are (periods, states, actions, states). The last period repeats."""

    transitions: Floats
    rewards: Floats
    start: Floats
    horizon: int

    def induct(self, collapse: Callable[[int, Floats], Floats]) -> Floats:
        """Action values (horizon, states, actions), where `collapse(step, those)` values the states."""
        expected = (self.transitions * self.rewards).sum(axis=3)
        action_values, later = np.empty((self.horizon, *expected.shape[1:])), np.zeros(len(self.start))
        for step in reversed(range(self.horizon)):
            period = min(step, len(expected) - 1)
            action_values[step] = expected[period] + self.transitions[period] @ later
            later = collapse(step, action_values[step])
        return action_values


@dataclass(frozen=True, eq=False)
class Solution:
    """Exact values.

    Attributes:
        value: the expected return from the start.
        policy: (horizon, states), the action taken.
        action_values: (horizon, states, actions), the return of each action if the policy follows it.
    """

    value: float
    policy: np.ndarray[Any, np.dtype[np.int64]]
    action_values: Floats


def solve(env: Any, policy: Any = None) -> Solution:
    """The optimal policy of a tabular env; or the values of `policy`, by state or by (step, state)."""
    model = getattr(getattr(getattr(env, "unwrapped", env), "game", env), "model", None)
    if not isinstance(model, Model):
        raise InputError(
            f"env must be VR/Tabular-v0, VR/RandomMDP-v0 or VR/CRNCounterexample-v0, not {env!r}"
        )
    _, states, actions, _ = model.transitions.shape
    if policy is None:
        action_values = model.induct(lambda step, values: values.max(axis=1))
        chosen = action_values.argmax(axis=2)
    else:
        given = check_array("policy", policy)
        if (
            given.shape not in ((states,), (model.horizon, states))
            or not np.isin(given, range(actions)).all()
        ):
            raise InputError(
                f"policy must have shape ({states},) or ({model.horizon}, {states}), "
                f"and hold actions from 0 to {actions - 1}"
            )
        chosen = np.broadcast_to(given, (model.horizon, states)).astype(np.int64)
        action_values = model.induct(lambda step, values: values[np.arange(states), chosen[step]])
    return Solution(
        float(model.start @ action_values[0, np.arange(states), chosen[0]]), chosen, action_values
    )
