"""What "auto" means for each technique, and what each one needs."""
