"""From the moments of an episode to frames and a window. pygame loads at the first frame."""
