"""A damped pendulum driven by a torque. State (θ, ω), with θ = 0 hanging down."""

from typing import Any

import numpy as np

from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.integrators import rk4
from fhdp_mpc.problem.problem import Problem

__all__ = ["benchmark", "dynamics", "task"]

GRAVITY = 9.81


def dynamics(x: Any, u: Any, p: Any) -> Any:
    """dx/dt, with the parameters `mass`, `length` and `damping`."""
    angle, rate = x
    torque = u[0] - p.damping * rate - p.mass * GRAVITY * p.length * np.sin(angle)
    return np.array([rate, torque / (p.mass * p.length**2)])


def benchmark(*, limited: bool = False) -> Problem:
    """Hassan and Särkkä's swing-up; `limited` keeps the torque within ±2.5."""
    return Problem(
        dynamics=rk4(dynamics, dt=0.1),
        cost=QuadraticCost(
            goal=[np.pi, 0], state_weight=0.3, control_weight=0.3, terminal_weight=30
        ),
        state_size=2,
        control_size=1,
        horizon=50,
        control_bounds=(-2.5, 2.5) if limited else None,
        parameters={"mass": 1.0, "length": 0.5, "damping": 0.1},
    )


def task() -> Problem:
    """What `fhdp/Pendulum-v0` poses: the limited benchmark, with θ periodic."""
    return benchmark(limited=True).replace(angles=[0])
