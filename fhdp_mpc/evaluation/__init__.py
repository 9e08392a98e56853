"""Playing, comparing, saving and drawing episodes."""
