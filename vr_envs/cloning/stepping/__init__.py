"""Steps an env and reads its masks, whatever its conventions."""
