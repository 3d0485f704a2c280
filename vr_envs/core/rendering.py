"""The render modes, for every env of this package. pygame is imported only when a picture is drawn."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from vr_envs.support.checks import check_choice, require_extra

if TYPE_CHECKING:
    from vr_envs.drawing.canvas import Canvas

PICTURE_MODES = ("human", "rgb_array")
RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", *PICTURE_MODES], "render_fps": 2}


class Rendering(ABC):
    """Gives `render` and `close` to an env that can describe and draw itself."""

    render_mode: str | None
    metadata: dict[str, Any]

    @abstractmethod
    def _describe(self) -> str: ...

    @abstractmethod
    def _draw(self, canvas: "Canvas") -> None: ...

    def _set_render_mode(self, render_mode: str | None) -> None:
        self.render_mode = check_choice("render_mode", render_mode, [None, *RENDER_METADATA["render_modes"]])
        if self.render_mode in PICTURE_MODES:
            require_extra("render", "pygame")

    def render(self) -> Any:
        if self.render_mode not in PICTURE_MODES:
            return self._describe() if self.render_mode else None
        from vr_envs.drawing import window
        from vr_envs.drawing.canvas import Canvas

        canvas = Canvas()
        self._draw(canvas)
        if self.render_mode == "rgb_array":
            return canvas.pixels()
        window.show(canvas.pixels(), self.metadata["render_fps"])
        return None

    def _refresh_window(self) -> None:
        if self.render_mode == "human":
            self.render()

    def close(self) -> None:
        if self.render_mode == "human":
            from vr_envs.drawing import window

            window.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not draw on its original's window."""
        return vars(self) | {"render_mode": None} if self.render_mode == "human" else vars(self)
