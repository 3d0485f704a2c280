"""The k-armed bandit: Sutton and Barto's testbed, and its Bernoulli relatives."""

from vr_envs.bandit.game import Bandit, arm_means

__all__ = ["Bandit", "arm_means"]
