"""What an agent is told of its sensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.storage.pickles import Stored

_DEVIATIONS = ("measurement_noise", "process_noise", "initial_deviation")


@dataclass(frozen=True, kw_only=True, eq=False)
class Observer(Stored):
    """Settings for `MPCAgent(observer=)`, whose `act` then takes a measurement.

    A sigma-point Kalman filter estimates the state, on the problem's own model. Each noise is a
    standard deviation: one number, or one for each entry.

    Args:
        measurement: h(x[, p]), what the sensors read. By default it is the whole state.
        measurement_noise: Of each reading.
        process_noise: Of each state over one step, errors of the model included.
        initial_state: The estimate before the first reading.
        initial_deviation: How far off that may be.
        angles: Indices of readings that are periodic in 2π, such as a bearing. A reading of one
            of the problem's own `angles` need not be listed.
    """

    measurement: Callable[..., Any] | None = None
    measurement_noise: Any
    process_noise: Any
    initial_state: Any = 0.0
    initial_deviation: Any = 1.0
    angles: Any = ()

    def __post_init__(self) -> None:
        self.function()
        for name in (*_DEVIATIONS, "initial_state"):
            numbers = validation.read_only(validation.real_array(name, getattr(self, name)))
            if name in _DEVIATIONS and not ((numbers >= 0) & (numbers < 1e50)).all():
                raise ValueError(f"{name} is {numbers}. Give standard deviations from 0 to 1e50.")
            if name in _DEVIATIONS and numbers.squeeze().ndim > 1:
                raise ValueError(
                    f"{name} has shape {numbers.shape}. Give standard deviations, not a "
                    "covariance: np.sqrt(np.diag(covariance))."
                )
            vars(self)[name] = numbers
        vars(self)["angles"] = validation.indices("angles", self.angles)

    def function(self) -> UserFunction | None:
        if self.measurement is None:
            return None
        return UserFunction("measurement", self.measurement, None, takes_control=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Observer":
        return self  # it never changes, and its function may hold what cannot be copied
