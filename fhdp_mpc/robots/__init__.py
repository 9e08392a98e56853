"""Robots from URDF and MJCF files, with rigid-body dynamics that compile."""

from fhdp_mpc.robots.robot import Robot

__all__ = ["Robot"]
