"""Reaches the solver's backward pass alone."""

from typing import NamedTuple

import numpy as np

from fhdp_mpc.solver import workspace
from fhdp_mpc.solver.solver import Solver


class Pass(NamedTuple):
    """The plan's cost, the policy at every stage, and V's derivatives at the first."""

    cost: float
    gains: np.ndarray
    feedforward: np.ndarray
    value_gradient: np.ndarray
    value_hessian: np.ndarray


def backward_pass(problem, method, controls, *, start=0.0, regularisation=0.0):
    solver = Solver(problem, method, 1e-9)
    ws, n = solver.ws, problem.state_size
    solver.guess(np.reshape(controls, (problem.horizon, problem.control_size)))
    ws.start[:] = start
    assert solver.run(workspace.FOLLOW) == workspace.RUNNING
    ws.regularisation = regularisation
    assert solver.run(workspace.BACKWARD) == workspace.RUNNING
    return Pass(
        ws.plan_cost,
        ws.gains[:, :, :n].copy(),
        ws.feedforward[:, : problem.control_size].copy(),
        ws.value_gradient[:n].copy(),
        ws.value_hessian[:n, :n].copy(),
    )


def relative_error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.abs(np.subtract(actual, expected)).max() / np.abs(expected).max()
