"""Simulators of envs that live in Python: in clones, as a light position, or translated by `compile_env`."""
