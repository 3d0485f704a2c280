"""Estimates with 95% intervals: of means, ratios and tails."""
