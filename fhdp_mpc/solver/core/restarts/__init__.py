"""Keeps a local solver from getting stuck: cheap plans compete with the warm start."""
