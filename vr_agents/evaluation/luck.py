"""Luck-adjusted scores: a real episode's return, less its control variate.

The variate has mean zero whatever the agent does, and its coefficient is fixed beforehand: no bias arises.
"""

from typing import Any

from vr_envs.cloning.stepping.protocol import fresh_variate, retire_variate
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import luck_against_rivals
from vr_envs.support.checks import InputError, check_real


def find_coefficient(env: Any, name: str, given: Any) -> float:
    view = EnvView(env)
    match = view.match
    if match and not match.game.control_variates:
        raise InputError(f"luck_adjusted= needs a control variate, and {name} offers none")
    if given is not True:
        return check_real("luck_adjusted, if not True, False or a Model,", given)
    if match is None:
        raise InputError(
            f"luck_adjusted=True needs a compiled game with unchanged rewards. For {name}, pass the "
            "coefficient c that makes reward + c * info['control_variate'] vary least"
        )
    return match.game.best_variate()[1]


class LuckMeter:
    """Sums one player's control variate over an episode. `model_luck.py` has meters with the same calls."""

    def __init__(self, coefficient: float, env: Any) -> None:
        self._coefficient, self._view = coefficient, EnvView(env)
        inside = self._view.game_inside
        self._match = inside if coefficient and inside and inside.game.control_variates else None
        self._reads_info = bool(coefficient) and self._view.match is None
        self._sums, self._seen = [0.0] * len(self._view.agents), False
        if self._match:
            self._match.count_luck()

    def _infos(self, result: Any) -> list[Any]:
        view = self._view
        return [result[-1]] if view.gym else [view.env.infos.get(agent) for agent in view.agents]

    def before_reset(self, seed: int) -> None:
        self._sums = [0.0] * len(self._sums)

    def after_reset(self, started: Any) -> None:
        self._result = started

    def before_step(self, action: Any) -> None:
        for info in self._infos(self._result) if self._reads_info else ():
            retire_variate(info)

    def after_step(self, result: Any) -> None:
        self._result = result
        for player, info in enumerate(self._infos(result) if self._reads_info else ()):
            if (luck := fresh_variate(info)) is not None:
                self._sums[player], self._seen = self._sums[player] + luck, True

    def take(self, player: int | None = None) -> float:
        """What luck added to the episode that has just ended."""
        if self._reads_info and not (self._seen or self._match):
            raise InputError("luck_adjusted= needs the env to report info['control_variate'] in its steps")
        luck = self._sums[player or 0]
        if self._match and self._match.luck is not None and not self._seen:  # A wrapper's comes first.
            seat = self._view.seat or 0 if player is None else player
            luck = luck_against_rivals(self._match.luck, seat, self._match.game.players)
        return 0.0 - self._coefficient * luck
