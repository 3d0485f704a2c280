"""Finds a control variate's starting coefficient in the units of a Python env's rewards, from the search."""

from collections.abc import Sequence

import numpy as np

from vr_agents.search.estimates import set_coefficient
from vr_agents.search.tree import ROOT, Tree
from vr_envs.core.frame import NO_VARIATE

_FEWEST_SAMPLES_FOR_A_SLOPE = 6  # Beyond each action's first. With fewer, a wild slope adds noise.


class Calibration:
    """`given` is the user's coefficient, if any. `of_a_game` is for a compiled game under wrappers."""

    def __init__(self, tree: Tree, given: float | None, of_a_game: bool) -> None:
        self._tree, self._control, self._given, self._of_a_game = tree, tree.control[0], given, of_a_game
        self._games_own = float(self._control["coefficient"])
        self._wanted = given is None and self._control["variate"] != NO_VARIATE
        self._reward_products = self._raw_squares = self._last_slope = 0.0

    def begin(self, forget: bool) -> None:
        self._control["coefficient"] = self._given or 0.0
        if forget:
            self._reward_products = self._raw_squares = self._last_slope = 0.0

    def compare(self, raw_rewards: Sequence[float], wrapped_rewards: Sequence[float]) -> None:
        for raw, wrapped in zip(raw_rewards, wrapped_rewards, strict=True):
            self._reward_products += raw * wrapped
            self._raw_squares += raw * raw

    def refit(self) -> float:
        """Returns the coefficient for lessons, which come before their own decision's fit."""
        if not self._wanted:
            return self._given or 0.0
        finished, fitted = int(self._control["finished"]), self._control["coefficient"] != 0
        if not (fitted and finished & (finished - 1)):  # At powers of two, since it revalues the whole tree.
            self._fit(finished)
        return self._control["coefficient"] or self._last_slope

    def _fit(self, finished: int) -> None:
        if self._of_a_game:
            if self._raw_squares > 0:  # The game's constant, scaled as its wrappers scale rewards.
                set_coefficient(self._tree, self._games_own * self._reward_products / self._raw_squares)
            return
        samples = self._tree.edges["samples"][: self._tree.nodes[ROOT]["edges"]]
        squares = samples["luck_squares"].sum()
        if finished - np.count_nonzero(samples["count"]) >= _FEWEST_SAMPLES_FOR_A_SLOPE and squares > 0:
            self._last_slope = -samples["cross_products"].sum() / squares
            set_coefficient(self._tree, self._last_slope)
