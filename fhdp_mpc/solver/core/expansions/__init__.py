"""Quadratic models of a stage: from derivatives, from sigma points, or unscented."""
