"""Learners that a comparison trains for itself, with several seeds."""
