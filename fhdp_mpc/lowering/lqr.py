"""The linear-quadratic regulator at a problem's goal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem.differences import central_differences
from fhdp_mpc.problem.parameters import final_value
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.quaternions import goal_axes, normalised
from fhdp_mpc.problem.settings import WEIGHTS
from fhdp_mpc.problem.validation import Array

_FIRST_STEP = 1e-4
_NARROWINGS = 8
_STEADY = 1e-7


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = control_goal − gain @ (x − goal), which costs ½ eᵀ cost_to_go e from a `goal_error` e."""

    goal: Array
    control_goal: Array
    gain: Array
    cost_to_go: Array
    closed_loop: Array  # A − BK, with the root of the discount


def goal_regulator(
    problem: Problem,
    parameters: Mapping[str, Any] | None = None,
    weights: Mapping[str, Any] | None = None,
) -> Regulator:
    """Linearise at the goal and solve the Riccati equation, where every schedule has ended.

    The parameters and the weights are by default the problem's own.
    """
    from scipy.linalg import solve_discrete_are  # slow to import, and seldom needed

    parts = problem._parts
    if not parts.costs.quadratic:
        raise ValueError("An LQR needs a goal and weights. Give the problem a QuadraticCost.")
    last = {name: final_value(each) for name, each in (parameters or parts.values).items()}
    row = parts.layout.table(last)[0]
    p = parts.layout.unpack(row)
    on_state, on_control = (final_value((weights or parts.settings)[name]) for name in WEIGHTS[:2])
    a, b = np.hsplit(_jacobian(problem, np.r_[p.goal, p.control_goal], row), [problem.state_size])
    axes = goal_axes(normalised(p.goal, problem.quaternions), problem.quaternions)
    a, b = (np.sqrt(problem.discount) * each for each in (a, b))
    try:
        cost_to_go = solve_discrete_are(a, b, axes.T @ on_state @ axes, on_control)
        gain = np.linalg.solve(on_control + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            "There is no LQR at this goal: the linearised model cannot be stabilised there with "
            'these weights. If terminal_weight is "lqr", give it as numbers instead.'
        ) from error
    return Regulator(p.goal, p.control_goal, gain, axes @ cost_to_go @ axes.T, a - b @ gain)


def regulator_slopes(regulator: Regulator, discount: float, slope: Array) -> tuple[Array, ...]:
    """From a loss's slope by `cost_to_go`, those by [A B], by the state's weight and the control's.

    The gain is optimal, so to first order it may be held, which leaves a Lyapunov equation.
    """
    from scipy.linalg import solve_discrete_lyapunov

    gain, by_state = regulator.gain, solve_discrete_lyapunov(regulator.closed_loop, slope)
    by_a = 2 * np.sqrt(discount) * regulator.cost_to_go @ regulator.closed_loop @ by_state
    return np.hstack([by_a, -by_a @ gain.T]), by_state, gain @ by_state @ gain.T


def _jacobian(problem: Problem, centre: Array, row: Array) -> Array:
    """By central differences. No step suits all units, so each column takes its steadiest."""
    n, parts = problem.state_size, problem._parts
    dynamics, columns = parts.functions["dynamics"], []

    def following(z: Array) -> Array:
        return normalised(dynamics(z[:n], z[n:], parts.layout.unpack(row)), problem.quaternions)

    def slopes(step: Array) -> Array:
        return central_differences(following, centre, step[np.newaxis])[:, 0]

    with np.errstate(all="ignore"):  # SciPy refuses what is not finite
        for axis, size in zip(np.eye(len(centre)), np.abs(centre), strict=True):
            step, least = _FIRST_STEP * max(size, 1) * axis, np.inf
            best = wider = slopes(step)
            for _ in range(_NARROWINGS):
                step = step / 10
                narrower = slopes(step)
                change = np.abs(narrower - wider).max() / np.abs(narrower).max()
                if change >= least or (np.isnan(change) and np.isfinite(wider).all()):
                    break
                best, least = (wider, change) if np.isfinite(change) else (narrower, least)
                wider = narrower
                if least < _STEADY:
                    break
            columns.append(best)
    return np.transpose(columns)
