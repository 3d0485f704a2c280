"""Pig, the jeopardy dice game: solitaire, or a race to a goal."""

from vr_envs.pig.game import Pig
from vr_envs.pig.solver import solve

__all__ = ["Pig", "solve"]
