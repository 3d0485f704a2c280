"""Dominion, Donald X. Vaccarino's deck-building game, with the second-edition base set."""

from vr_envs.dominion.game import Dominion

__all__ = ["Dominion"]
