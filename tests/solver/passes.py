"""Reaches the solver's backward pass alone."""

from typing import NamedTuple

import numpy as np

from benchmarks.paper.loop import single_passes
from fhdp_mpc.solver import arena


class Pass(NamedTuple):
    """The plan's cost, the policy at every stage, and V's derivatives at the first."""

    cost: float
    gains: np.ndarray
    feedforward: np.ndarray
    value_gradient: np.ndarray
    value_hessian: np.ndarray


def backward_pass(problem, method, controls, *, start=0.0, regularisation=0.0):
    controls = np.reshape(controls, (problem.horizon, problem.control_size))
    solver = single_passes(problem, method, controls, start)
    memory, n = solver.memory, problem.state_size
    memory.plan.regularisation = regularisation
    assert solver.run(arena.BACKWARD) == arena.RUNNING
    return Pass(
        memory.plan.cost,
        memory.plan.gains[:, :, :n].copy(),
        memory.search.feedforward.copy(),
        memory.stage.value_gradient[:n].copy(),
        memory.stage.value_hessian[:n, :n].copy(),
    )


def relative_error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.abs(np.subtract(actual, expected)).max() / np.abs(expected).max()
