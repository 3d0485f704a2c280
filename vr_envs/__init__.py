"""Games of chance as Gymnasium and PettingZoo envs. Importing this package registers their ids."""

import importlib
from typing import TYPE_CHECKING, Any

from vr_envs.compat import MOVED_MODULES, forward
from vr_envs.core.registry import make_aec, register_env, register_game, register_openspiel
from vr_envs.support.checks import InputError, MissingExtraError, NotRunningError, UnsupportedError

if TYPE_CHECKING:
    from vr_envs.cloning.belief import SampleHiddenState
    from vr_envs.cloning.copying.cloner import clone
    from vr_envs.cloning.errors import CloneError, PeekingWarning
    from vr_envs.cloning.inspection.conformance import check_cloneable
    from vr_envs.cloning.redealing import register_redeal
    from vr_envs.cloning.replaying import Replayable
    from vr_envs.translation.compiled_env import compile_env

__version__ = "0.4.0"

register_game("VR/Pig-v0", "vr_envs.pig:Pig", pettingzoo_players=2)
register_game("VR/CantStop-v0", "vr_envs.cant_stop:CantStop", pettingzoo_players=2)
register_game("VR/Dominion-v0", "vr_envs.dominion:Dominion", pettingzoo_players=2)
register_game("VR/Ludo-v0", "vr_envs.ludo:Ludo", pettingzoo_players=2)
register_game("VR/OmahaHiLo-v0", "vr_envs.omaha:OmahaHiLo", pettingzoo_players=2)
register_game("VR/FTVAF-v0", "vr_envs.ftvaf:FTVAF")
register_game("VR/FTVAFContinuous-v0", "vr_envs.ftvaf:FTVAFContinuous")
register_game("VR/Tabular-v0", "vr_envs.tabular:Tabular")
register_game("VR/RandomMDP-v0", "vr_envs.tabular:RandomMDP")
register_game("VR/CRNCounterexample-v0", "vr_envs.tabular:CRNCounterexample")
register_game("VR/Bandit-v0", "vr_envs.bandit:Bandit")
register_env("VR/Himmelblau-v0", "vr_envs.functions:Himmelblau")
register_env("VR/Sinusoid-v0", "vr_envs.functions:Sinusoid")
register_env("VR/Function-v0", "vr_envs.functions:FunctionEnv")
register_openspiel()

forward(MOVED_MODULES)

__all__ = [
    "CloneError",
    "InputError",
    "MissingExtraError",
    "NotRunningError",
    "PeekingWarning",
    "Replayable",
    "SampleHiddenState",
    "UnsupportedError",
    "check_cloneable",
    "clone",
    "compile_env",
    "make_aec",
    "register_game",
    "register_redeal",
]

# Imported on first use, because they bring numba with them.
_LAZY = {
    "SampleHiddenState": "vr_envs.cloning.belief",
    "Replayable": "vr_envs.cloning.replaying",
    "compile_env": "vr_envs.translation.compiled_env",
    "CloneError": "vr_envs.cloning.errors",
    "PeekingWarning": "vr_envs.cloning.errors",
    "register_redeal": "vr_envs.cloning.redealing",
    "clone": "vr_envs.cloning.copying.cloner",
    "check_cloneable": "vr_envs.cloning.inspection.conformance",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
