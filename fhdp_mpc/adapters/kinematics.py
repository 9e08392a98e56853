"""Where a point of a MuJoCo body is, in NumPy that compiles. For hinges and sliders."""

from typing import Any

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.algebra import rotation_of

_SLIDER, _HINGE = 2, 3  # mjtJoint


class BodyPoint:
    """From qpos to the world position of the point that lies at `offset` in a body's frame."""

    def __init__(self, model: Any, body: int, offset: Any = (0, 0, 0)) -> None:
        self._offset = np.array(offset, float)
        self._links = []  # from the body to the root
        while body:
            first = model.body_jntadr[body]
            joints = range(first, first + model.body_jntnum[body])
            turn: Array = np.array(rotation_of(model.body_quat[body]))
            moves = [_joint(model, joint) for joint in reversed(joints)]
            self._links.append((model.body_pos[body].copy(), turn, moves))
            body = model.body_parentid[body]

    def __call__(self, qpos: Array) -> Any:
        point = self._offset
        for origin, turn, moves in self._links:
            for is_hinge, index, rest, axis, anchor in moves:
                amount, arm = qpos[index] - rest, point - anchor
                if is_hinge:
                    along, across = axis * (axis @ arm), np.cross(axis, arm)
                    arm = along + (arm - along) * np.cos(amount) + across * np.sin(amount)
                point = anchor + (arm if is_hinge else arm + axis * amount)
            point = origin + turn @ point
        return point


def _joint(model: Any, joint: int) -> tuple[bool, int, float, Array, Array]:
    kind, index = model.jnt_type[joint], int(model.jnt_qposadr[joint])
    if kind not in (_SLIDER, _HINGE):
        raise ValueError(
            "The built-in adapter is for hinges and sliders, but this env's MuJoCo model has "
            'another joint. Use model="env", or pass adapter=.'
        )
    axis, anchor = model.jnt_axis[joint].copy(), model.jnt_pos[joint].copy()
    return bool(kind == _HINGE), index, float(model.qpos0[index]), axis, anchor
