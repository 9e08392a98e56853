"""The statistics of a comparison, and its table."""
