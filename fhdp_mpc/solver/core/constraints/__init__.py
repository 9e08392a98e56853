"""Bounds and constraints: their rows, the subproblem that holds them, and the merit."""
