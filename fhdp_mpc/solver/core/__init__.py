"""The solver's inner loops, in Numba. Only `library` uses this package, in a child process."""
