"""Pygame."""

from typing import Any

from vr_envs.cloning.known.classes import module_of


def only_draws(value: Any) -> bool:
    """Whether it is a surface, a clock or the like, and not of a type that holds a game's state."""
    if not module_of(type(value)).startswith("pygame"):
        return False
    import pygame

    stateful = pygame.Rect, pygame.Vector2, pygame.Vector3, pygame.sprite.Sprite, pygame.sprite.AbstractGroup
    return not isinstance(value, stateful)


def _surface(pixels: bytes, size: tuple[int, int]) -> Any:
    import pygame

    return pygame.image.frombytes(pixels, size, "RGBA")


def reduce(value: Any) -> tuple[Any, ...]:
    """For pickle. An env may draw its observations on a surface; a clock or a font is left behind."""
    import pygame

    if isinstance(value, pygame.Surface):
        return _surface, (pygame.image.tobytes(value, "RGBA"), value.get_size())
    return type(None), ()
