"""Fixed-limit Omaha Hi-Lo poker, and its hand evaluator."""

from vr_envs.omaha.evaluator import rank_hand, rank_hands
from vr_envs.omaha.game import OmahaHiLo

__all__ = ["OmahaHiLo", "rank_hand", "rank_hands"]
