"""Gymnasium envs for fhdp-mpc."""
