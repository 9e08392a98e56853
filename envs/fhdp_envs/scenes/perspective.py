"""A pinhole camera for a world with z up."""

import numpy as np

from fhdp_envs.rendering import style
from fhdp_mpc.problem.validation import Array

FOCAL_LENGTH = 520.0
NEAREST = 0.3
CENTRE = np.array([style.WIDTH / 2, style.SCENE_TOP + 108])
SAFE_OFFSETS = np.array([185.0, 76.0])  # pixels from the centre, across and down

_HEADING, _DOWNWARD = np.radians(118), np.radians(24)
RIGHT = np.array([np.sin(_HEADING), -np.cos(_HEADING), 0.0])
FORWARD = np.append(np.cos(_DOWNWARD) * np.array([-RIGHT[1], RIGHT[0]]), -np.sin(_DOWNWARD))
DOWN = np.cross(FORWARD, RIGHT)


class Camera:
    """Looks at `target` from `distance` away, always in the direction `FORWARD`."""

    def __init__(self, target: Array, distance: float) -> None:
        self.target = target
        self.distance = distance

    def backed_off(self, points: Array) -> "Camera":
        """This camera, moved back if need be until the points are well inside the frame."""
        offsets = np.abs((points - self.target) @ np.column_stack([RIGHT, DOWN]))
        needed_depths = FOCAL_LENGTH * (offsets / SAFE_OFFSETS).max(axis=1)
        shortfall = (needed_depths - self.depth(points)).max()
        return Camera(self.target, self.distance + max(0.0, shortfall))

    def depth(self, points: Array) -> Array:
        return (points - self.target) @ FORWARD + self.distance

    def scale(self, points: Array) -> Array:
        """Pixels per metre at each point."""
        return FOCAL_LENGTH / np.maximum(self.depth(points), NEAREST)

    def project(self, points: Array) -> Array:
        offsets = (points - self.target) @ np.column_stack([RIGHT, DOWN])
        return CENTRE + offsets * self.scale(points)[..., np.newaxis]

    def project_path(self, points: Array) -> Array:
        """The points up to the first that is behind the camera."""
        return self.project(points[np.logical_and.accumulate(self.depth(points) > NEAREST)])
