"""Trajectory optimisation by SPDP, DDP and UDP."""
