"""Problems of any size, and problems just too large."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc import SPDP, MPCAgent, Problem, QuadraticCost, rk4


def chain(state_size: int, *, horizon: int = 50) -> Problem:
    """Pendulums joined by springs, with a motor on every other one, to be held at 1 rad."""
    count = state_size // 2

    def swing(x: Any, u: Any) -> Any:
        angles, rates = x[:count], x[count:]
        pull = np.sin(np.diff(angles))
        torques = -np.sin(angles) - 0.1 * rates
        torques[:-1] += 4 * pull
        torques[1:] -= 4 * pull
        torques[::2] += u
        return np.concatenate([rates, torques])

    return Problem(
        dynamics=rk4(swing, dt=0.1),
        cost=QuadraticCost(goal=np.repeat([1, 0], count), control_weight=0.1),
        state_size=state_size,
        control_size=state_size // 4,
        horizon=horizon,
        control_bounds=(-3, 3),
    )


def distinct_pendulum(number: int) -> Problem:
    """Each number compiles to different machine code."""
    gravity = 9.81 + number / 1000
    return Problem(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - gravity * np.sin(x[0]))],
        cost=QuadraticCost(goal=[1, 0]),
        state_size=2,
        control_size=1,
        horizon=20,
    )


def _long_formula(x: Any, u: Any) -> Any:
    return x + np.polyval(np.linspace(0, 1, 30_000), u[0])


def _many_sines(x: Any, u: Any) -> Any:
    return x + np.sin(u * np.arange(5000)).mean()


def _many_branches(x: Any, u: Any) -> Any:
    signs = ""
    for entry in x:
        signs += "+" if entry > 0 else "-"
    return x + u[0] + signs.count("+")


def _dense(x: Any, u: Any) -> Any:
    return np.tanh(np.add.outer(x, x)).sum(axis=0) + u[0]


def _drift(x: Any, u: Any) -> Any:
    return x + u[..., :1]


def _agent(dynamics: Any, state_size: int, method: Any = "ilqr", **changes: Any) -> MPCAgent:
    arguments = {"cost": QuadraticCost(), "control_size": 1, "horizon": 50} | changes
    return MPCAgent(Problem(dynamics=dynamics, state_size=state_size, **arguments), method=method)


PAST_THE_LIMITS: dict[str, Callable[[], MPCAgent]] = {
    "graph nodes": lambda: _agent(_long_formula, 1),
    "operations": lambda: _agent(_dense, 1000),
    "elementary functions": lambda: _agent(_many_sines, 1),
    "Jacobian entries": lambda: _agent(_drift, 200),
    "branches": lambda: _agent(_many_branches, 40),
    "sigma points, by the rule": lambda: _agent(_drift, 40, SPDP(rule="gh3")),
    "sigma points, by the state": lambda: _agent(_drift, 100, SPDP(gauss_newton=False)),
    "terms of the fit": lambda: _agent(_drift, 90, SPDP(covariance=1e-6 * (np.eye(91) + 1))),
    "finite differences": lambda: _agent(_drift, 1000, "ddp", vectorized=True),
    "workspace": lambda: _agent(_drift, 12, horizon=10**9),
    "variables": lambda: _agent(_drift, 100_000),
}
