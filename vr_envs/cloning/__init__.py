"""Anyone's env: what it is, and how to copy it, step it and try it."""
