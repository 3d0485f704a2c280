"""Finds out what an env is like, as an `EnvSpec`, and whether its clones can be trusted."""
