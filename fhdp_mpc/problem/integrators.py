"""From a differential equation to a discrete step."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import numbers_from, takes_parameters

MAX_SUBSTEPS = 10_000


class RungeKutta:
    """Classical RK4 steps of `ode` over `dt`, with the control held. Made by `rk4`."""

    def __init__(self, ode: Callable[..., Any], dt: float, substeps: int) -> None:
        self.ode = ode
        self.dt = dt
        self.substeps = substeps
        self.takes_parameters = takes_parameters("rk4's function", ode, ("x", "u"))

    @property
    def __signature__(self) -> inspect.Signature:
        """The step wants `p` exactly when its ODE does."""
        names = "xup" if self.takes_parameters else "xu"
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def backward(self) -> "RungeKutta":
        """The same step, backward in time."""
        return RungeKutta(self.ode, -self.dt, self.substeps)

    def __call__(self, x: Any, u: Any, p: Any = None) -> Any:
        state, control = np.array(x, dtype=np.float64), np.array(u, dtype=np.float64, ndmin=1)
        extra = (p,) if self.takes_parameters else ()

        def slope(at: Any) -> Any:
            rates = numbers_from("rk4's function", self.ode(at.copy(), control.copy(), *extra))
            return shaped_like(at, rates)

        return self.advance(slope, state)

    def advance(self, slope: Callable[[Any], Any], state: Any, dt: Any = None) -> Any:
        """The arithmetic alone, which serves numbers and traced expressions alike."""
        h = (self.dt if dt is None else dt) / self.substeps
        for _ in range(self.substeps):
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            k4 = slope(state + h * k3)
            state = state + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        return state


def shaped_like(state: np.ndarray, rates: np.ndarray) -> np.ndarray:
    if rates.squeeze().shape != state.squeeze().shape:
        raise ShapeError(
            f"The dynamics given to rk4 returned shape {rates.shape} for a state of shape "
            f"{state.shape}. Return one rate for each state."
        )
    return rates.reshape(state.shape)


def rk4(f: Callable[..., Any], *, dt: float, substeps: int = 1) -> RungeKutta:
    """Turn dx/dt = f(x, u[, p]) into a step of `dt` seconds, for `Problem(dynamics=...)`.

    The step also gives the problem its `dt`, and the `backward_dynamics` that UDP needs.
    Raise `substeps` for a stiff system.
    """
    return RungeKutta(
        f,
        validation.positive_number("dt", dt),
        validation.whole_number("substeps", substeps, minimum=1, maximum=MAX_SUBSTEPS),
    )


def checked_duration(duration: Any, dynamics: Any) -> tuple[float, float] | None:
    if duration is None:
        return None
    if not isinstance(dynamics, RungeKutta):
        raise ValueError(
            "duration stretches the steps of an integrator, and these dynamics are a fixed step. "
            "Give dynamics=rk4(f, dt=...)."
        )
    limits = validation.real_array("duration", duration, allow_infinite=True)
    if limits.shape != (2,) or not 0 < limits[0] <= limits[1] or limits[0] == math.inf:
        raise ValueError(f"duration is {duration!r}. Give (low, high) with 0 < low <= high.")
    return float(limits[0]), float(limits[1])


def checked_dt(dt: Any, dynamics: Any) -> float | None:
    own = dynamics.dt if isinstance(dynamics, RungeKutta) else None
    if dt is None:
        return own
    if validation.positive_number("dt", dt) != own and own is not None:
        raise ValueError(f"dt is {dt}, but rk4 steps by {own}. Set dt in rk4 alone.")
    return float(dt)
