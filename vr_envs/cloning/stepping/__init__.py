"""What an env is, and how to step it and read its masks, whatever its convention."""
