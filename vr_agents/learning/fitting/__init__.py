"""Fits the networks to what the collector has gathered: targets, losses, scales and the optimiser."""
