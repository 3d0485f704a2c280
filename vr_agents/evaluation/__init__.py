"""Paired evaluation: every agent meets the same luck in episode i."""
