"""What the Gymnasium and PettingZoo envs offer alike: `position`, rendering and `clone_with_rng`."""

import copy
from typing import Any, Self

import numpy as np

from vr_envs.core.checks import check_choice
from vr_envs.core.frame import Mask
from vr_envs.core.game import Game
from vr_envs.core.match import Match
from vr_envs.core.seeds import as_generator, draw_seed

RENDER_MODES = ["ansi"]


class MatchHost:
    """An env that runs a `Match`. Planners that find one may search on the compiled path."""

    match: Match
    render_mode: str | None

    def _host(self, match: Match, render_mode: str | None) -> None:
        self.match = match
        self.render_mode = check_choice("render_mode", render_mode, [None, *RENDER_MODES])

    @property
    def game(self) -> Game:
        return self.match.game

    @property
    def position(self) -> dict[str, Any]:
        """The state as named plain values. `reset(options={"position": ...})` starts from one."""
        return self.match.position()

    @property
    def action_names(self) -> list[str]:
        return list(self.game.action_names)

    def action_masks(self) -> Mask:
        """A fresh array with 1 for each action that the mover may take."""
        self.match.require_started()
        return self.match.mask.copy()

    def render(self) -> Any:
        return self.match.describe() if self.render_mode == "ansi" else None

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        """An independent env at the same point, with all chance that the mover has not seen from `rng`."""
        generator = as_generator(rng)
        twin = copy.deepcopy(self, {id(part): part for part in self._constant_parts()})
        twin._take_chance_from(generator)
        return twin

    def _constant_parts(self) -> list[Any]:
        """What a clone may share with its original."""
        return []

    def _take_chance_from(self, generator: np.random.Generator) -> None:
        self.match.replace_future(draw_seed(generator))
