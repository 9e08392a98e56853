"""The format of a saved episode."""
