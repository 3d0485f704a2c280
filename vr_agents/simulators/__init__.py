"""One protocol to restart, step and observe any env under shared chance."""
