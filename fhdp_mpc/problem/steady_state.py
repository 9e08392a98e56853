"""A goal that is given by a few outputs, and leaves the rest of the state to the model."""

from dataclasses import dataclass
from typing import Any, NoReturn

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import Schedule
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True, eq=False)
class SteadyState(Stored):
    """A `QuadraticCost`'s `goal`: the equilibrium at which some outputs equal a setpoint.

    It sets `control_goal` too, and follows the parameters and their estimates. It keeps within
    the control bounds and the hard state bounds. For a setpoint out of reach it is the nearest
    equilibrium, with a warning.

    Args:
        outputs: Indices of states, or a function h(x[, p]).
        setpoint: What they should be. It becomes the parameter `setpoint`, and may be a `Schedule`.
        guess: A state near the equilibrium, to choose among several or to help find one.
    """

    outputs: Any
    setpoint: Any
    guess: Any = None

    def __post_init__(self) -> None:
        if not callable(self.outputs):
            vars(self)["outputs"] = validation.indices("outputs", self.outputs)
            if not self.outputs:
                raise ValueError("outputs is empty. List the states that have a setpoint.")
        for name, value in (("setpoint", self.setpoint), ("guess", self.guess)):
            if not isinstance(value, Schedule) and (name, value is None) != ("guess", True):
                vars(self)[name] = validation.read_only(validation.real_array(name, value))

    def shape(self) -> tuple[int, ...]:
        """Of the parameter `setpoint`."""
        if not callable(self.outputs):
            return (len(self.outputs),)
        first = self.setpoint.rows[0] if isinstance(self.setpoint, Schedule) else self.setpoint
        return (first.size,)


def refuse_steady_goal(name: str) -> NoReturn:
    raise ValueError(f"{name} follows from the SteadyState. Set the parameter setpoint instead.")
