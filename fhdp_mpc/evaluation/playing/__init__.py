"""Policies, and the loops that play them: one episode, or many on the same seeds."""
