"""A published problem: how it is posed to us, where the search starts, and who stated it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from fhdp_mpc import Problem

COPS = "Dolan, Moré and Munson, COPS 3.0, report ANL/MCS-TM-273"


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """One problem of the suite.

    Attributes:
        arguments: Those of `Problem`. The check and the peers read them too, and nothing else.
        start: The first state.
        control_guess: One control for every stage.
        previous_control: The one before the first, where moves have a cost.
        final_guess: The far end of a straight line of states, as a first guess.
        cost_offset: A constant in the cost, which relative errors leave out.
        many_optima: Whether a local optimum other than the reference will do.
    """

    source: str
    arguments: dict[str, Any]
    start: Any
    control_guess: Any
    previous_control: Any = None
    final_guess: Any = None
    cost_offset: float = 0.0
    many_optima: bool = False

    def problem(self) -> Problem:
        sizes = {"state_size": len(self.start), "control_size": len(self.control_guess)}
        return Problem(**sizes, **self.arguments)

    def solve_options(self, *, guess_states: bool = True) -> dict[str, Any]:
        """The first guess, as keywords of `solve`. Only a constrained end gets a line of states."""
        options = {"initial_controls": self.control_guess}
        if self.previous_control is not None:
            options["previous_control"] = self.previous_control
        has_line = self.final_guess is not None and "terminal_equalities" in self.arguments
        if guess_states and has_line:
            options["initial_states"] = self.state_guess()
        return options

    def state_guess(self) -> Array:
        end = self.start if self.final_guess is None else self.final_guess
        return np.linspace(self.start, end, self.horizon + 1)

    @property
    def horizon(self) -> int:
        return self.arguments["horizon"]

    def bounds(self, name: str) -> tuple[Array, Array]:
        """The two sides of "state_bounds" or "control_bounds", in full."""
        ones = np.ones(len(self.start if name == "state_bounds" else self.control_guess))
        low, high = self.arguments.get(name, (-np.inf, np.inf))
        return ones * low, ones * high


@dataclass(frozen=True, eq=False)
class Plan:
    """What a solver found. `duration` is None where it is not free."""

    controls: Array
    duration: float | None = None


@dataclass(frozen=True, eq=False)
class Attempt:
    """A plan and what its solver says of it, if anything."""

    plan: Plan
    status: str | None = None
    iterations: int | None = None
    message: str = ""


def no_cost(x: Array, u: Array) -> float:
    return 0.0
