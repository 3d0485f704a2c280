"""Finite-horizon MDPs given as arrays, with an exact solver."""

from vr_envs.tabular.game import CRNCounterexample, RandomMDP, Tabular
from vr_envs.tabular.solver import solve

__all__ = ["CRNCounterexample", "RandomMDP", "Tabular", "solve"]
