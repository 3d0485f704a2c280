"""The bandit's settings, positions and text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_envs.bandit import rules
from vr_envs.core.frame import Floats, Record
from vr_envs.core.game import Game, Rules
from vr_envs.support.checks import InputError, check_array, check_choice, check_int, check_keys, check_real

_MOST_ARMS = 1_000_000


class Bandit(Game):
    """Arms with Gaussian rewards of variance 1, or with rewards of 0 and 1.

    Args:
        arms: 10, unless `means` says otherwise.
        kind: "gaussian", "bernoulli", or "one-real-competitor", the Bernoulli task of Yu et al.
        mean: Gaussian arms' means are drawn around it at each reset. Bernoulli ones are drawn from 0 to 1.
        means: fixed means instead.
    """

    _measured = True
    rules = Rules(
        rules.STATE, rules.start, rules.mover, rules.legal, rules.step, rules.observe, key=rules.key
    )
    observation_bounds = ([0.0], [1.0])
    info_fields = ("regret", "optimal")
    antithetic = True
    drawing = "vr_envs.bandit.drawing:draw"

    def __init__(
        self,
        arms: int | None = None,
        steps: int = 1000,
        kind: str = "gaussian",
        mean: float = 0.0,
        means: Any = None,
    ) -> None:
        self.kind = check_choice("kind", kind, ["gaussian", "bernoulli", "one-real-competitor"])
        self.steps, self.centre = check_int("steps", steps, 1, 10**12), check_real("mean", mean, -1e15, 1e15)
        if self.centre and (kind != "gaussian" or means is not None):
            raise InputError('mean= is for drawn means with kind="gaussian"')
        self.table: Floats = np.zeros(0)
        if means is not None:
            self.table = check_array("means", means)
            if self.table.ndim != 1 or arms not in (None, self.table.size) or kind == "one-real-competitor":
                raise InputError('means must be one number an arm, with kind "gaussian" or "bernoulli"')
            if kind == "bernoulli" and np.any((self.table < 0) | (self.table > 1)):
                raise InputError(f"means must be from 0 to 1 for Bernoulli arms, not {means!r}")
            arms = self.table.size
        self.arms = check_int("arms", 10 if arms is None else arms, 2, _MOST_ARMS)
        if kind == "one-real-competitor":
            self.table = np.array([0.5, 0.5 - 1 / (10 * self.arms)] + [0.4] * (self.arms - 2))
        self.action_names = tuple(f"arm {arm}" for arm in range(self.arms))
        self.best = {
            "crn": "aligned",
            "expand_after": 2**62,
            "graph": False,
            "regression": False,
        }  # A pull changes nothing, so a tree is no use.

    @property
    def _secret(self) -> str:  # type: ignore[override]
        return "" if self.table.size else "the arms' means, which are drawn at each reset"

    def configure(self, state: Record) -> None:
        state["arms"], state["steps"], state["centre"] = self.arms, self.steps, self.centre
        state["bernoulli"] = self.kind != "gaussian"

    def read_position(self, state: Record) -> dict[str, Any]:
        return {"step": int(state["step"]), "bandit": int(state["bandit"])}

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        check_keys("position", position, ["step"], ["bandit"])
        state["step"] = check_int("position's step", position["step"], 0, self.steps - 1)
        state["bandit"] = check_int(
            "position's bandit", position.get("bandit", state["bandit"]), 0, rules.BANDITS - 1
        )
        rules.find_best_mean(state, self.table)

    def describe(self, state: Record) -> str:
        return f"Bandit | {self.arms} {self.kind} arms | {state['step']} of {self.steps} pulls made"


def arm_means(env: Any) -> Floats:
    """This episode's true means, for analysis."""
    game = getattr(getattr(env, "unwrapped", None), "game", None)
    if not isinstance(game, Bandit):
        raise InputError(f"env must be VR/Bandit-v0, not {env!r}")
    match = env.unwrapped.match
    match.require_started()
    state = match.state
    return np.array([rules.mean_of(state, game.table, arm) for arm in range(game.arms)])
