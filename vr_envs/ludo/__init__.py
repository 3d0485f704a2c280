"""Ludo, by the rules of LUDOpy 1.5.0."""

from vr_envs.ludo.game import Ludo

__all__ = ["Ludo"]
