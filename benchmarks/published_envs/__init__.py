"""Envs that other people published, each played with `model="env"` and no setting."""
