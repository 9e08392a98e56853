"""How pickles are written, and how those of earlier releases are read."""
