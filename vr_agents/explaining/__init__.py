"""`explain`: a small decision tree that plays as an agent does."""
