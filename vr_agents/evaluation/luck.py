"""Luck-adjusted scores: a real episode's return, less its control variate.

The variate has mean zero whatever the agent does, and its coefficient is fixed beforehand: no bias arises.
"""

from typing import Any

from vr_envs.cloning.protocol import fresh_variate
from vr_envs.cloning.subject import Subject
from vr_envs.core.checks import InputError, check_real
from vr_envs.core.frame import luck_against_rivals


def find_coefficient(env: Any, name: str, given: Any) -> float:
    subject = Subject(env)
    match = subject.match
    if subject.game_inside and not subject.game_inside.game.control_variates:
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
        self._coefficient, subject = coefficient, Subject(env)
        self._match = subject.game_inside if coefficient else None
        self._seat, self._sum, self._seen = subject.seat or 0, 0.0, False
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
