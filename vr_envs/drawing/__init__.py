"""What games draw with: a canvas, charts, scenes and the window."""
