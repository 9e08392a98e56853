"""From a differential equation to a discrete step."""

import abc
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.errors import ShapeError, TimeUnknownError
from fhdp_mpc.problem.functions import numbers_from, takes_parameters
from fhdp_mpc.problem.grid import Steps, checked_grid
from fhdp_mpc.problem.parameters import at_time
from fhdp_mpc.problem.radau import radau_step
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

MAX_SUBSTEPS = 10_000


class Integrator(Stored, abc.ABC):
    """`substeps` steps of `ode` over `dt`, with the control held."""

    maker: ClassVar[str]  # the public function

    def __init__(self, ode: Callable[..., Any], dt: Steps, substeps: int) -> None:
        self.ode = ode
        self.dt = dt
        self.substeps = substeps
        self.takes_parameters = takes_parameters(self.ode_name, ode, ("x", "u"))

    @property
    def ode_name(self) -> str:
        return f"{self.maker}'s function"

    @property
    def __signature__(self) -> inspect.Signature:
        """The step wants `p` exactly when its ODE does, or its length depends on the stage."""
        names = "xup" if self.takes_parameters or isinstance(self.dt, tuple) else "xu"
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, x: Any, u: Any, p: Any = None) -> Any:
        state, control = np.array(x, dtype=np.float64), np.array(u, dtype=np.float64, ndmin=1)
        dt, start = self.timing(p)
        p = p if start is None else at_time(p, None)
        try:  # most functions never read the time
            return self.advance(functools.partial(self.rates, control=control, p=p), state, dt)
        except TimeUnknownError:
            if start is None:
                raise

        def slope(at: Array) -> Array:
            """The last state is the time since the start."""
            rates = self.rates(at[..., :-1], control, at_time(p, start + at[..., -1].max()))
            return np.append(rates, ones, axis=-1)

        ones = np.ones((*state.shape[:-1], 1))
        return self.advance(slope, np.append(np.atleast_1d(state), 0 * ones, axis=-1), dt)[..., :-1]

    def timing(self, p: Any) -> tuple[Any, Any]:
        """The step's length in the stage that `p` belongs to, and when it starts, if known."""
        stage, dt = getattr(p, "__dict__", {}), self.dt
        is_backward = (dt[0] if isinstance(dt, tuple) else dt) < 0
        if isinstance(dt, tuple):
            if "_step" not in stage:
                raise TypeError(
                    f"{self.maker} has a step for each stage, and finds the stage's in p. Pass it "
                    "the p of a Problem that has the same dt."
                )
            dt = -stage["_step"] if is_backward else stage["_step"]
        start = stage.get("_clock") if self.takes_parameters else None
        return dt, start - dt if is_backward and start is not None else start

    def rates(self, state: Array, control: Array, p: Any) -> Array:
        result = self.ode(state.copy(), control.copy(), *(p,) * self.takes_parameters)
        return self.shaped_like(state, numbers_from(self.ode_name, result))

    def shaped_like(self, state: np.ndarray, rates: np.ndarray) -> np.ndarray:
        if rates.squeeze().shape != state.squeeze().shape:
            raise ShapeError(
                f"The dynamics given to {self.maker} returned shape {rates.shape} for a state of "
                f"shape {state.shape}. Return one rate for each state."
            )
        return rates.reshape(state.shape)

    def advance(self, slope: Callable[[Any], Any], state: Any, dt: Any = None) -> Any:
        """The arithmetic alone. For a batch of states, `dt` may be a column."""
        h = (self.timing(None)[0] if dt is None else dt) / self.substeps
        for _ in range(self.substeps):
            state = self.substep(slope, state, h)
        return state

    @abc.abstractmethod
    def substep(self, slope: Callable[[Any], Any], state: Any, h: Any) -> Any: ...


class RungeKutta(Integrator):
    """Classical RK4, whose arithmetic serves numbers and traced expressions alike."""

    maker = "rk4"

    def backward(self) -> "RungeKutta":
        """The same step, backward in time."""
        step = object.__new__(type(self))
        vars(step).update(vars(self))
        step.dt = tuple(-each for each in self.dt) if isinstance(self.dt, tuple) else -self.dt
        return step

    def substep(self, slope: Callable[[Any], Any], state: Any, h: Any) -> Any:
        k1 = slope(state)
        k2 = slope(state + h / 2 * k1)
        k3 = slope(state + h / 2 * k2)
        k4 = slope(state + h * k3)
        return state + h / 6 * (k1 + k4 + 2 * (k2 + k3))


class Radau(Integrator):
    """It has no `backward`: back in time, a stiff model's step is nothing like the inverse."""

    maker = "implicit"

    def substep(self, slope: Callable[[Any], Any], state: Any, h: Any) -> Any:
        return radau_step(slope, np.atleast_1d(state), h).reshape(np.shape(state))


def rk4(f: Callable[..., Any], *, dt: float | Sequence[float], substeps: int = 1) -> RungeKutta:
    """Turn dx/dt = f(x, u[, p]) into a step of `dt` seconds, for `Problem(dynamics=...)`.

    The step also gives the problem its `dt`, and the `backward_dynamics` that UDP needs.
    `dt` may list a step for each stage. For a stiff system, use `implicit`.
    """
    return RungeKutta(f, *checked_steps(dt, substeps))


def implicit(f: Callable[..., Any], *, dt: float | Sequence[float], substeps: int = 1) -> Radau:
    """As `rk4`, for a stiff system: one with modes that die out in much less than `dt`.

    It is the two-stage Radau IIA method, which is L-stable and of order 3. Where Newton's method
    cannot solve a step's equations, the step gives NaN: raise `substeps`.
    """
    return Radau(f, *checked_steps(dt, substeps))


def checked_steps(dt: Any, substeps: Any) -> tuple[Steps, int]:
    return (
        checked_grid(dt),
        validation.whole_number("substeps", substeps, minimum=1, maximum=MAX_SUBSTEPS),
    )


def checked_duration(name: str, duration: Any, dynamics: Any) -> tuple[float, float] | None:
    if duration is None:
        return None
    if not isinstance(dynamics, Integrator):
        raise ValueError(
            "duration stretches the steps of an integrator, and these dynamics are a fixed step. "
            "Give dynamics=rk4(f, dt=...) or implicit(f, dt=...)."
        )
    if isinstance(dynamics.dt, tuple):
        raise ValueError("A free duration stretches even steps. Give dt as one number.")
    limits = validation.real_array(
        name, validation.none_as(math.inf, duration), allow_infinite=True
    )
    if limits.shape != (2,) or not 0 < limits[0] <= limits[1] or limits[0] == math.inf:
        raise ValueError(f"duration is {duration!r}. Give (low, high) with 0 < low <= high.")
    return float(limits[0]), float(limits[1])


def checked_dt(dt: Any, dynamics: Any) -> Steps | None:
    own = dynamics.dt if isinstance(dynamics, Integrator) else None
    if dt is None:
        return own
    if checked_grid(dt) != own and own is not None:
        maker = dynamics.maker
        raise ValueError(f"dt is {dt}, but {maker} steps by {own}. Set dt in {maker} alone.")
    return checked_grid(dt)
