"""What a case's arguments mean, worked out with none of the package's arithmetic.

Entries may be numbers, for the check, or CasADi's symbols, for the peers.
"""

from typing import Any

from benchmarks.arithmetic import runge_kutta, weight_matrix
from benchmarks.closed_loop import Array
from benchmarks.suite.case import Case
from fhdp_mpc import QuadraticCost

CONSTRAINTS = ("constraints", "terminal_equalities", "terminal_constraints")


def guessed_duration(case: Case) -> float:
    return case.horizon * case.arguments["dynamics"].dt


def next_state(case: Case, x: Array, u: Array, stretch: Any = 1.0) -> Array:
    """`stretch` is the duration over its guess."""
    dynamics = case.arguments["dynamics"]
    if not hasattr(dynamics, "ode"):
        return dynamics(x, u)
    return runge_kutta(lambda at: dynamics.ode(at, u), x, stretch * dynamics.dt, dynamics.substeps)


def stage_cost(case: Case, x: Array, u: Array, previous: Any, stretch: Any = 1.0) -> Any:
    cost = case.arguments["cost"]
    if isinstance(cost, QuadraticCost):
        value = _half_square(cost.state_weight, x - cost.goal)
        value += _half_square(cost.control_weight, u - cost.control_goal)
    else:
        value = cost(x, u)
    if "rate_weight" in case.arguments:
        value += _half_square(case.arguments["rate_weight"], u - previous)
    return stretch * value


def terminal_cost(case: Case, x: Array) -> Any:
    cost = case.arguments["cost"]
    if isinstance(cost, QuadraticCost):
        weight = cost.state_weight if cost.terminal_weight is None else cost.terminal_weight
        return _half_square(weight, x - cost.goal)
    return case.arguments["terminal_cost"](x) if "terminal_cost" in case.arguments else 0.0


def rows(case: Case, name: str, *point: Array) -> list[Any]:
    """The values of one of `CONSTRAINTS`; none where the case lacks it."""
    return list(case.arguments[name](*point)) if name in case.arguments else []


def _half_square(weight: Any, error: Array) -> Any:
    return error @ weight_matrix(weight, len(error)) @ error / 2
