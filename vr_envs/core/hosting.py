"""What the Gymnasium and PettingZoo envs offer alike: `position`, rendering and `clone_with_rng`."""

import copy
import pkgutil
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from vr_envs.core.frame import Mask
from vr_envs.core.game import Game
from vr_envs.core.match import Match
from vr_envs.core.rendering import PICTURE_MODES, Rendering
from vr_envs.drawing.scene import Scene
from vr_envs.support.seeds import as_generator, draw_seed

if TYPE_CHECKING:
    from vr_envs.drawing.canvas import Canvas


class MatchHost(Rendering):
    """An env that runs a `Match`. Planners that find one may search on the compiled path."""

    match: Match

    def _host(self, match: Match, render_mode: str | None) -> None:
        self.match = match
        self._set_render_mode(render_mode)
        if self.render_mode in PICTURE_MODES:
            match.moves = ()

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

    @property
    def observation_names(self) -> list[str] | None:
        return list(self.game.observation_names or ()) or None

    def action_masks(self) -> Mask:
        """A fresh array with 1 for each action that the mover may take."""
        self.match.require_started()
        return self.match.mask.copy()

    def _viewer(self) -> int:
        """Whose secrets a picture may show."""
        return self.match.mover

    def _describe(self) -> str:
        return self.match.describe()

    def _draw(self, canvas: "Canvas") -> None:
        self.match.require_started()
        moves = self.match.moves or ()
        if self.game.drawing is None:
            canvas.page(self._describe())
        else:
            draw = pkgutil.resolve_name(self.game.drawing)
            draw(self.game, canvas, Scene(self.match.state, self._viewer(), moves))
        if last := next((move for move in reversed(moves) if move.text), None):
            who = f"player_{last.player}" if self.game.players > 1 else "last move"
            canvas.text(f"{who}: {last.text}", 24, 543, 14, align="left", width=752)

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
