"""What a case's arguments mean, worked out with none of the package's arithmetic.

Entries may be numbers, for the check, or CasADi's symbols, for the peers.
"""

from typing import Any

import numpy as np

from benchmarks.closed_loop import Array, weight_matrix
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
    h = np.empty(1, x.dtype)  # an array, because CasADi would take over a product with a symbol
    h[0] = stretch * dynamics.dt / dynamics.substeps
    for _ in range(dynamics.substeps):
        slopes = [dynamics.ode(x, u)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(dynamics.ode(x + share * h * slopes[-1], u))
        x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return x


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
