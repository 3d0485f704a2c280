"""Pygame."""

import copy
from collections.abc import Callable
from typing import Any

from vr_envs.cloning.adapters.registry import Adapter, Parts
from vr_envs.support.classes import module_of

PIXEL_READERS = {
    "get_at",
    "get_at_mapped",
    "surfarray",
    "get_buffer",
    "get_view",
    "from_surface",
    "tobytes",
    "tostring",
}
_can_be_copied: dict[type, bool] = {}


def only_draws(value: Any) -> bool:
    """Whether it is a surface, or a handle such as a clock or a font. All else may hold a game's state."""
    if not module_of(kind := type(value)).startswith("pygame"):
        return False
    import pygame

    if isinstance(value, pygame.sprite.Sprite | pygame.sprite.AbstractGroup):
        return False
    if kind not in _can_be_copied:
        try:
            _can_be_copied[kind] = not is_surface(value) and copy.deepcopy(value) is not value
        except Exception:
            _can_be_copied[kind] = False
    return not _can_be_copied[kind]


def is_surface(value: Any) -> bool:
    return type(value).__name__ == "Surface"


def is_mask(value: Any) -> bool:
    """It has `copy`, which `deepcopy` does not find."""
    return type(value).__name__ == "Mask"


def _surface(pixels: bytes, size: tuple[int, int]) -> Any:
    import pygame

    return pygame.image.frombytes(pixels, size, "RGBA")


def reduce(value: Any) -> tuple[Any, ...]:
    """Tell pickle how to send it.

    An env may draw its observations on a surface; a clock or a font is left behind.
    """
    import pygame

    if isinstance(value, pygame.Surface):
        return _surface, (pygame.image.tobytes(value, "RGBA"), value.get_size())
    return type(None), ()


class _Pictures:
    def __init__(self, pictures: list[Any]) -> None:
        self._pictures = pictures

    def build(self, memo: dict[int, Any]) -> None:
        memo.update({id(picture): picture.copy() for picture in self._pictures})

    def finish(self, memo: dict[int, Any]) -> None:
        """A picture refers to nothing else in the clone."""


def _copy_parts(parts: list[Any], has_window: bool, steps_use: Callable[[set[str]], bool]) -> Parts:
    """A picture is part of the state if a step reads its pixels."""
    read = any(map(is_surface, parts)) and steps_use(PIXEL_READERS)
    pictures = [one for one in parts if is_mask(one) or (read and is_surface(one))]
    return Parts(
        {id(one): None if has_window else one for one in parts}, _Pictures(pictures) if pictures else None
    )


ADAPTER = Adapter("pygame.", is_part=only_draws, copy_parts=_copy_parts, reduce=reduce)
