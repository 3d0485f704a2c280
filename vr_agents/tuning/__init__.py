"""Tuning parameters by simulation: SPSA and its relatives (Kocsis and Szepesvári, 2006)."""
