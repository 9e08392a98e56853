"""What an agent is told of its sensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True, eq=False)
class Observer(Stored):
    """Settings for `MPCAgent(observer=)`, whose `act` then takes a measurement.

    A sigma-point Kalman filter estimates the state, on the problem's own model. Each noise is a
    standard deviation: one number, or one for each entry.

    Args:
        measurement: h(x[, p]), what the sensors read. By default it is the whole state.
        measurement_noise: Of each reading.
        process_noise: Of each state over one step, errors of the model included.
        measurement_covariance, process_covariance: Matrices in place of those two, for noises
            that are correlated.
        initial_state: The estimate before the first reading.
        initial_deviation: How far off that may be.
        angles: Indices of readings that are periodic in 2π, such as a bearing. A reading of one
            of the problem's own `angles` need not be listed.
    """

    measurement: Callable[..., Any] | None = None
    measurement_noise: Any = None
    process_noise: Any = None
    measurement_covariance: Any = None
    process_covariance: Any = None
    initial_state: Any = 0.0
    initial_deviation: Any = 1.0
    angles: Any = ()

    def __post_init__(self) -> None:
        self.function()
        for kind in ("measurement", "process"):
            noise, covariance = f"{kind}_noise", f"{kind}_covariance"
            if (getattr(self, noise) is None) == (getattr(self, covariance) is None):
                raise TypeError(f"Give an Observer either {noise} or {covariance}, and not both.")
            name = noise if getattr(self, covariance) is None else covariance
            check = checked_deviations if name == noise else validation.semidefinite
            vars(self)[name] = check(name, getattr(self, name))
        deviation = checked_deviations("initial_deviation", self.initial_deviation)
        vars(self)["initial_deviation"] = deviation
        start = validation.real_array("initial_state", self.initial_state)
        vars(self)["initial_state"] = validation.read_only(start)
        vars(self)["angles"] = validation.indices("angles", self.angles)

    def covariance(self, kind: str, size: int) -> Array:
        """Of the "measurement" or the "process" noise, however it was given."""
        if (noise := getattr(self, f"{kind}_noise")) is None:
            name = f"{kind}_covariance"
            return validation.square_matrix(name, getattr(self, name), size)
        if kind == "measurement" and noise.ndim and noise.size != size:
            raise ValueError(
                f"measurement_noise has {noise.size} entries, and the measurement has {size}. "
                "Give one number, or one for each reading."
            )
        noise = np.ravel(noise) if noise.ndim else noise
        return np.diag(validation.vector(f"{kind}_noise", noise, size, broadcast=True) ** 2)

    def function(self) -> UserFunction | None:
        if self.measurement is None:
            return None
        return UserFunction("measurement", self.measurement, None, takes_control=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Observer":
        return self  # it never changes, and its function may hold what cannot be copied


def checked_deviations(name: str, value: Any) -> Array:
    numbers = validation.read_only(validation.real_array(name, value))
    if not ((numbers >= 0) & (numbers < 1e50)).all():
        raise ValueError(f"{name} is {numbers}. Give standard deviations from 0 to 1e50.")
    if numbers.squeeze().ndim > 1:
        raise ValueError(
            f"{name} has shape {numbers.shape}. Give standard deviations, not a "
            "covariance: np.sqrt(np.diag(covariance)). An Observer takes a whole matrix as "
            "measurement_covariance or process_covariance."
        )
    return numbers
