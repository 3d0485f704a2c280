"""Trained models, as agents and as guides to search."""
