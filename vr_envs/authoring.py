"""Everything needed to write a compiled game outside this package. See docs/compiled-game.md."""

from vr_envs.core.chance import below, fold, happens, normal, uniform
from vr_envs.core.frame import EVENT, GAME_OVER, STAKE, add_luck, pay
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.jit import compiled
from vr_envs.support.checks import check_int, check_keys

__all__ = [
    "EVENT",
    "GAME_OVER",
    "STAKE",
    "Game",
    "Policy",
    "Rules",
    "add_luck",
    "below",
    "check_int",
    "check_keys",
    "compiled",
    "fold",
    "happens",
    "normal",
    "pay",
    "uniform",
]
