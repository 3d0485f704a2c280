"""Games of chance as Gymnasium and PettingZoo envs. Importing this package registers their ids."""

from vr_envs.core.registry import register_game

register_game("VR/Pig-v0", "vr_envs.pig:Pig", pettingzoo_players=2)

__all__ = ["register_game"]
