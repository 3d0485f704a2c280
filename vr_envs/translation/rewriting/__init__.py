"""Rewrites the user's source into source that numba can compile."""
