"""A pole on a cart driven by a force. State (position, θ, velocity, ω); θ = 0 hangs down."""

from typing import Any

import numpy as np

from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.integrators import rk4
from fhdp_mpc.problem.problem import Problem

__all__ = ["benchmark", "dynamics", "task"]

GRAVITY = 9.81
UPRIGHT = (0, np.pi, 0, 0)


def dynamics(x: Any, u: Any, p: Any) -> Any:
    """dx/dt, with the parameters `cart_mass`, `pole_mass` and `pole_length`."""
    _, angle, velocity, rate = x
    sin, cos = np.sin(angle), np.cos(angle)
    force = u[0] + p.pole_mass * sin * (p.pole_length * rate**2 + GRAVITY * cos)
    acceleration = force / (p.cart_mass + p.pole_mass * sin**2)
    swing = -(acceleration * cos + GRAVITY * sin) / p.pole_length
    return np.array([velocity, rate, acceleration, swing])


def benchmark(*, limited: bool = False) -> Problem:
    """Hassan and Särkkä's swing-up; `limited` keeps the force within ±30."""
    return Problem(
        dynamics=rk4(dynamics, dt=0.1),
        cost=QuadraticCost(
            goal=UPRIGHT, state_weight=0.1, control_weight=0.01, terminal_weight=1000
        ),
        state_size=4,
        control_size=1,
        horizon=50,
        control_bounds=(-30, 30) if limited else None,
        parameters={"cart_mass": 10.0, "pole_mass": 1.0, "pole_length": 0.5},
    )


def task() -> Problem:
    """What `fhdp/CartPole-v0` poses. Its weights make hanging dearer than swinging up."""
    cost = QuadraticCost(
        goal=UPRIGHT, state_weight=[1, 10, 0.1, 0.1], control_weight=0.01, terminal_weight=100
    )
    return benchmark(limited=True).replace(cost=cost, angles=[1])
