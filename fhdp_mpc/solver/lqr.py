"""The linear-quadratic regulator at a problem's goal."""

from dataclasses import dataclass

import numpy as np

from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = control_goal − gain @ (x − goal), which costs ½ eᵀ cost_to_go e from an error e."""

    goal: Array
    control_goal: Array
    gain: Array
    cost_to_go: Array


def goal_regulator(problem: Problem, parameters: Array | None = None) -> Regulator:
    """Linearise at the goal and solve the Riccati equation.

    `parameters` is a row of the problem's table: by default the last, where a schedule ends.
    """
    from scipy.linalg import solve_discrete_are  # slow to import, and seldom needed

    parts, n = problem._parts, problem.state_size
    if parts.weights is None:
        raise ValueError("An LQR needs a goal and weights. Give the problem a QuadraticCost.")
    row = parts.table[-1] if parameters is None else parameters
    p = parts.layout.unpack(row)
    centre = np.concatenate([p.goal, p.control_goal])
    steps = 1e-4 * np.maximum(1, np.abs(centre))
    points = centre + np.vstack([np.diag(steps), -np.diag(steps)])
    dynamics = parts.functions["dynamics"]
    with np.errstate(all="ignore"):  # SciPy refuses what is not finite
        ahead, behind = np.split(
            np.array([dynamics(z[:n], z[n:], parts.layout.unpack(row)) for z in points]), 2
        )
        a, b = np.hsplit((ahead - behind).T / (2 * steps), [n])
    try:
        cost_to_go = solve_discrete_are(a, b, parts.weights.state, parts.weights.control)
        gain = np.linalg.solve(parts.weights.control + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            "There is no LQR at this goal: the linearised model cannot be stabilised there with "
            'these weights. If terminal_weight is "lqr", give it as numbers instead.'
        ) from error
    return Regulator(p.goal, p.control_goal, gain, cost_to_go)
