"""The window of `render_mode="human"`. It belongs to the process, so no env or copy of one holds it."""

import pygame

from vr_envs.drawing.canvas import Pixels

_UNSEEN_DRIVERS = ("dummy", "offscreen")
_clock = pygame.time.Clock()


def show(pixels: Pixels, frames_per_second: float) -> None:
    pygame.display.init()
    picture = pygame.surfarray.make_surface(pixels.swapaxes(0, 1))
    screen = pygame.display.get_surface()
    if screen is None or screen.get_size() != picture.get_size():
        screen = pygame.display.set_mode(picture.get_size())
        pygame.display.set_caption("vr-planning")
    screen.blit(picture, (0, 0))
    pygame.event.pump()
    pygame.display.flip()
    if pygame.display.get_driver() not in _UNSEEN_DRIVERS:
        _clock.tick(frames_per_second)


def close() -> None:
    pygame.display.quit()
