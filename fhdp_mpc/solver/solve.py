"""One trajectory optimisation, from a cold start."""

from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem, checked_problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import workspace
from fhdp_mpc.solver.methods import Method, checked_method
from fhdp_mpc.solver.solution import Solution, Status
from fhdp_mpc.solver.solver import Solver


def solve(
    problem: Problem,
    x0: Any,
    *,
    method: Method | str = "spdp",
    initial_controls: Any = None,
    max_iterations: int = 1000,
    tolerance: float = 1e-9,
) -> Solution:
    """The local optimum that is reached from a first guess.

    Args:
        problem: What to solve. Its functions are compiled on first use.
        x0: The first state.
        method: "spdp", "ddp", "ilqr", "udp", or the settings `SPDP(...)`, `DDP(...)`, `UDP(...)`.
        initial_controls: The first guess: (N, s), or one control for every stage. By default
            `control_goal`, else zero. It is clipped to the bounds.
        max_iterations: Spending them is no error: see the solution's `status`.
        tolerance: Stop when an iteration can gain no more than this share of the cost.
    """
    start = validation.vector("x0", x0, checked_problem(problem).state_size)
    controls = None if initial_controls is None else _checked_controls(problem, initial_controls)
    max_iterations = validation.whole_number("max_iterations", max_iterations, minimum=1)
    tolerance = validation.positive_number("tolerance", tolerance, allow_zero=True)
    solver = Solver(problem, checked_method(method), tolerance)
    solver.guess(controls)
    solver.ws.start[:] = start
    if solver.run(workspace.FOLLOW) != workspace.RUNNING:
        solver.ws.plan[:, : len(start)] = start
        solver.history = [solver.ws.plan_cost]
        return solver.solution(Status.FAILED, 0)
    if not solver.lagrangian:  # a cost in tiny units is not negligible for that
        solver.ws.negligible_cost = min(solver.ws.negligible_cost, abs(solver.ws.plan_cost) or 1)
    status = solver.improve(max_iterations)
    if status is Status.CONVERGED:
        _undamp_gains(solver)
    return solver.solution(status, solver.ws.iterations)


def _undamp_gains(solver: Solver) -> None:
    """A quick solve ends with regularisation left, which weakens the gains though not the plan."""
    damped = solver.ws.gains.copy()
    solver.ws.regularisation *= 1e-6
    if solver.run(workspace.BACKWARD) != workspace.RUNNING:
        solver.ws.gains[:] = damped


def _checked_controls(problem: Problem, controls: Any) -> Array:
    array = validation.real_array("initial_controls", controls)
    shape = (problem.horizon, problem.control_size)
    if problem.control_size == 1 and array.shape == shape[:1]:
        return array[:, np.newaxis]
    if array.shape not in (shape, shape[1:], ()):
        raise ValueError(
            f"initial_controls has shape {array.shape}. Give shape {shape}, or one control for "
            "every stage."
        )
    return array
