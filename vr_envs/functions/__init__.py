"""Minimising a function as a sequence of decisions, one coordinate a step (Liu, Pedrielli and Cao)."""

from vr_envs.functions.env import FunctionEnv, Himmelblau, Sinusoid, himmelblau, sinusoid

__all__ = ["FunctionEnv", "Himmelblau", "Sinusoid", "himmelblau", "sinusoid"]
