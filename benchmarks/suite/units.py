"""The same problem in other units."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.arithmetic import weight_matrix
from benchmarks.closed_loop import Array
from benchmarks.suite import equations
from benchmarks.suite.case import Case, Plan
from fhdp_mpc import QuadraticCost, rk4

DECADES = 3


@dataclass(frozen=True, eq=False)
class Units:
    """What each state, control and constraint row, and the cost, is multiplied by."""

    state: Array
    control: Array
    cost: float
    rows: dict[str, Array]

    @classmethod
    def random(cls, case: Case, seed: int) -> "Units":
        """Each factor is log-uniform from 1e-3 to 1e3. Cases do not share their draws."""
        x, u = np.array(case.start, float), np.array(case.control_guess, float)
        rng = np.random.default_rng([seed, case.horizon, len(x), len(u)])

        def like(values: Any) -> Array:
            return 10 ** rng.uniform(-DECADES, DECADES, len(values))

        rows = {
            name: like(equations.rows(case, name, *([x, u] if name == "constraints" else [x])))
            for name in equations.CONSTRAINTS
        }
        return cls(like(x), like(u), float(like([0])[0]), rows)

    def pose(self, case: Case) -> Case:
        """`case` as someone who worked in these units would write it."""

        def times(factors: Array, values: Any) -> Any:
            return None if values is None else factors * values

        return dataclasses.replace(
            case,
            arguments={name: self._argument(case, name) for name in case.arguments},
            start=times(self.state, case.start),
            final_guess=times(self.state, case.final_guess),
            control_guess=times(self.control, case.control_guess),
            previous_control=times(self.control, case.previous_control),
            cost_offset=self.cost * case.cost_offset,
        )

    def undo(self, plan: Plan) -> Plan:
        """A plan for the posed case, in the first one's units."""
        return Plan(plan.controls / self.control, plan.duration)

    def _argument(self, case: Case, name: str) -> Any:
        value = case.arguments[name]
        match name:
            case "horizon" | "duration":
                return value
            case "dynamics" if hasattr(value, "ode"):
                ode = self._of_stage(value.ode, self.state)
                return rk4(ode, dt=value.dt, substeps=value.substeps)
            case "dynamics":
                return self._of_stage(value, self.state)
            case "cost" if isinstance(value, QuadraticCost):
                return QuadraticCost(
                    goal=self.state * value.goal,
                    control_goal=self.control * value.control_goal,
                    state_weight=self._weight(value.state_weight, self.state),
                    control_weight=self._weight(value.control_weight, self.control),
                    terminal_weight=self._weight(value.terminal_weight, self.state),
                )
            case "cost":
                return self._of_stage(value, self.cost)
            case "terminal_cost":
                return self._of_end(value, self.cost)
            case "rate_weight":
                return self._weight(value, self.control)
            case "state_bounds" | "control_bounds":
                factors = self.state if name == "state_bounds" else self.control
                return tuple(factors * side for side in case.bounds(name))
            case "constraints":
                return self._of_stage(value, self.rows[name])
            case "terminal_constraints" | "terminal_equalities":
                return self._of_end(value, self.rows[name])
        raise ValueError(f"There is no rule for {name} in other units. Add one here.")

    def _of_stage(self, function: Callable[..., Any], factors: Any) -> Callable[..., Any]:
        state, control = self.state, self.control
        return lambda x, u: factors * _as_array(function(x / state, u / control))

    def _of_end(self, function: Callable[..., Any], factors: Any) -> Callable[..., Any]:
        state = self.state
        return lambda x: factors * _as_array(function(x / state))

    def _weight(self, weight: Any, factors: Array) -> Array | None:
        if weight is None:
            return None
        return self.cost * weight_matrix(weight, len(factors)) / np.outer(factors, factors)


def _as_array(result: Any) -> Any:
    return np.array(result) if isinstance(result, list) else result
