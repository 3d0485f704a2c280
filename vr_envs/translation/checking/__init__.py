"""Holds compiled code against the original, before it is used and while it is."""
