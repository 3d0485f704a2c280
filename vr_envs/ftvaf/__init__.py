"""The fixed-term variable annuity fund of Yadav et al.: each year, choose what share to pay out."""

from vr_envs.ftvaf.game import FTVAF, FTVAFContinuous

__all__ = ["FTVAF", "FTVAFContinuous"]
