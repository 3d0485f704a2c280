"""One codec for actions and one for observations, which turn a space's members into rows of numbers."""
