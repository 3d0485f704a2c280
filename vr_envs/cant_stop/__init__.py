"""Can't Stop, Sid Sackson's push-your-luck dice game: solitaire, or a race to three columns."""

from vr_envs.cant_stop.game import CantStop

__all__ = ["CantStop"]
