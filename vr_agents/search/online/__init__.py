"""What a search learns as it runs. `hooks.py` is all that the loop knows of it."""
