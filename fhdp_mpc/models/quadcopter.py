"""A rigid-body quadcopter, with z up.

State: position (3), velocity in the world frame (3), roll, pitch, yaw (ZYX Euler angles) and
body rates (3). Control: thrust and three body torques.
"""

from typing import Any

import numpy as np

from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.integrators import rk4
from fhdp_mpc.problem.problem import Problem

__all__ = ["benchmark", "dynamics", "task"]

GRAVITY = 9.81
MASS = 0.65


def dynamics(x: Any, u: Any, p: Any) -> Any:
    """dx/dt, with the parameters `mass` and `inertia` (the three principal moments)."""
    sin_roll, sin_pitch, sin_yaw = np.sin(x[6:9])
    cos_roll, cos_pitch, cos_yaw = np.cos(x[6:9])
    wx, wy, wz = x[9:12]
    jx, jy, jz = p.inertia
    lift = u[0] / p.mass
    forward, sideways = lift * cos_roll * sin_pitch, lift * sin_roll
    yaw_rate = (wy * sin_roll + wz * cos_roll) / cos_pitch
    return np.array(
        [
            *x[3:6],
            forward * cos_yaw + sideways * sin_yaw,
            forward * sin_yaw - sideways * cos_yaw,
            lift * cos_roll * cos_pitch - GRAVITY,
            wx + yaw_rate * sin_pitch,
            wy * cos_roll - wz * sin_roll,
            yaw_rate,
            (u[1] + (jy - jz) * wy * wz) / jx,
            (u[2] + (jz - jx) * wz * wx) / jy,
            (u[3] + (jx - jy) * wx * wy) / jz,
        ]
    )


def _hover(p: Any) -> list[float]:
    return [p.mass * GRAVITY, 0, 0, 0]


def _limits(thrust_to_weight: float) -> tuple[list[float], list[float]]:
    return [0, -0.1, -0.1, -0.05], [thrust_to_weight * MASS * GRAVITY, 0.1, 0.1, 0.05]


def benchmark(*, limited: bool = False) -> Problem:
    """Fly to (2, 3, 1) and turn to a yaw of 0.5; `limited` bounds thrust and torques."""
    return Problem(
        dynamics=rk4(dynamics, dt=0.05),
        cost=QuadraticCost(
            goal=[2, 3, 1, 0, 0, 0, 0, 0, 0.5, 0, 0, 0],
            control_goal=_hover,
            state_weight=np.repeat([1, 0.1, 1, 0.1], 3),
            control_weight=[0.1, 10, 10, 10],
            terminal_weight=100,
        ),
        state_size=12,
        control_size=4,
        horizon=50,
        control_bounds=_limits(1.5) if limited else None,
        parameters={"mass": MASS, "inertia": [7.5e-3, 7.5e-3, 1.3e-2]},
    )


def task() -> Problem:
    """What `fhdp/Quadcopter-v0` poses. The thrust range is centred on hovering."""
    return benchmark().replace(control_bounds=_limits(2), angles=[8])
