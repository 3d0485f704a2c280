"""What the rewritten source calls."""
