"""Pygame."""

import copy
from typing import Any

from vr_envs.cloning.known.classes import module_of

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
    """For pickle. An env may draw its observations on a surface; a clock or a font is left behind."""
    import pygame

    if isinstance(value, pygame.Surface):
        return _surface, (pygame.image.tobytes(value, "RGBA"), value.get_size())
    return type(None), ()
