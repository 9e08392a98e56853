"""From a `Problem` to the one canonical program that the solver reads."""
