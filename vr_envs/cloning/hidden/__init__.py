"""Hidden state: whether clones know it, and how to deal it again."""
