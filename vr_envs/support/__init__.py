"""What everything else needs: checks of input, seeds, and care for the process."""
