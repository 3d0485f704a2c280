"""The exact solution of solitaire Pig, by backward induction."""

import functools
from dataclasses import dataclass

import numpy as np

from vr_envs.core.frame import Floats
from vr_envs.pig.rules import BUSTS, GAINS, OUTCOMES, WIPE_OUTS
from vr_envs.support.checks import check_int

MAX_TURNS = 1000

# Optimal play never rolls at a turn total or score this high, in games of up to MAX_TURNS turns
# (with one die the score does not matter). The tests check the margin.
_TOTALS = 32
_SCORES = 1024


@dataclass(frozen=True)
class Solution:
    """Optimal play. Values are expected final scores.

    Attributes:
        gains: (turns + 1, scores), what optimal play adds to each score from the start of each turn.
        thresholds: (turns, scores), the turn total at which to stop.
    """

    dice: int
    gains: Floats
    thresholds: Floats

    def action_values(self, turn: int = 0, score: int = 0, turn_total: int = 0) -> tuple[float, float]:
        """The values of rolling and of stopping. The arguments are the keys of `env.position`."""
        check_int("turn", turn, 0, len(self.thresholds) - 1)
        scores = np.array([check_int("score", score, 0)])
        roll, stop = _solve_turn(
            self.dice, self.gains[turn + 1], scores, check_int("turn_total", turn_total, 0)
        )
        return float(roll[0, 0]), float(stop[0, 0])

    def value(self, turn: int = 0, score: int = 0, turn_total: int = 0) -> float:
        return max(self.action_values(turn, score, turn_total))


def _solve_turn(dice: int, later: Floats, scores: np.ndarray, lowest_total: int) -> tuple[Floats, Floats]:
    """The values of rolling and of stopping, each (turn totals from `lowest_total`, scores)."""
    chances = np.bincount(GAINS[dice, BUSTS[dice] : OUTCOMES[dice]]) / OUTCOMES[dice]
    wipe_outs = WIPE_OUTS[dice]

    def banked(score: np.ndarray) -> Floats:
        return score + later[np.minimum(score, _SCORES - 1)]

    busting = ((BUSTS[dice] - wipe_outs) * banked(scores) + wipe_outs * later[0]) / OUTCOMES[dice]
    stop = banked(scores + lowest_total + np.arange(_TOTALS + len(chances))[:, None])
    best = stop.copy()
    roll = np.empty((_TOTALS, len(scores)))
    for total in reversed(range(_TOTALS)):
        roll[total] = busting + chances @ best[total : total + len(chances)]
        best[total] = np.maximum(roll[total], stop[total])
    return roll, stop[:_TOTALS]


@functools.lru_cache(maxsize=8, typed=True)
def solve(turns: int = 10, dice: int = 2) -> Solution:
    """Solve the solitaire game; `solve().value()` is the optimal expected score."""
    check_int("turns", turns, 1, MAX_TURNS)
    check_int("dice", dice, 1, 2)
    scores = np.arange(_SCORES)
    gains, thresholds = np.zeros((turns + 1, _SCORES)), np.zeros((turns, _SCORES))
    for turn in reversed(range(turns)):
        roll, stop = _solve_turn(dice, gains[turn + 1], scores, 0)
        gains[turn] = np.maximum(roll[0], stop[0]) - scores
        thresholds[turn] = np.argmax(stop >= roll - 1e-9, axis=0)
    gains.flags.writeable = thresholds.flags.writeable = False
    return Solution(dice, gains, thresholds)
