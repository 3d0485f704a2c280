"""Luck-adjusted scores: a real episode's return, less its control variate.

The variate has mean zero whatever the agent does, and its coefficient is fixed beforehand: no bias arises.
"""

from typing import Any

from vr_envs.core.checks import InputError, check_real
from vr_envs.core.frame import luck_against_rivals
from vr_envs.core.hosting import MatchHost
from vr_envs.core.layers import find_match, layers
from vr_envs.core.protocol import fresh_variate


def find_coefficient(env: Any, name: str, given: Any) -> float:
    match, inner = find_match(env)[0], layers(env)[-1]
    if isinstance(inner, MatchHost) and not inner.game.control_variates:
        raise InputError(f"luck_adjusted= needs a control variate, and {name} offers none")
    if given is not True:
        return check_real("luck_adjusted, if not True or False,", given)
    if match is None:
        raise InputError(
            f"luck_adjusted=True needs a compiled game with unchanged rewards. For {name}, pass the "
            "coefficient c that makes reward + c * info['control_variate'] vary least"
        )
    return match.game.best_variate()[1]


class LuckMeter:
    """Sums one player's control variate over an episode."""

    def __init__(self, coefficient: float, env: Any) -> None:
        self._coefficient, inner = coefficient, layers(env)[-1]
        self._match = inner.match if coefficient and isinstance(inner, MatchHost) else None
        self._seat, self._sum, self._seen = getattr(inner, "seat", 0), 0.0, False
        self.reads_info = bool(coefficient) and self._match is None
        if self._match:
            self._match.count_luck()

    def read(self, info: Any) -> None:
        if (luck := fresh_variate(info)) is not None:
            self._sum, self._seen = self._sum + luck, True

    def take(self, player: int | None = None) -> float:
        """What luck added to the episode that has just ended."""
        if self.reads_info and not self._seen:
            raise InputError("luck_adjusted= needs the env to report info['control_variate'] in its steps")
        luck, self._sum = self._sum, 0.0
        if self._match and self._match.luck is not None:
            luck = luck_against_rivals(
                self._match.luck, self._seat if player is None else player, self._match.game.players
            )
        return 0.0 - self._coefficient * luck
