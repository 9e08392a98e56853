"""`Solution.gradient`: the plan as a batch of one."""

import copy
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.lowering.cells import Values, given_weights
from fhdp_mpc.lowering.slopes import keys_of
from fhdp_mpc.problem.parameters import Schedule
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import CONVERGED, STALLED
from fhdp_mpc.solver.batches import LAST_CONTROL, START, BatchSolver, Rows, check_smooth
from fhdp_mpc.solver.core.learning.layouts import REFINE
from fhdp_mpc.solver.guesses import by_stage
from fhdp_mpc.solver.methods import DDP, Method
from fhdp_mpc.solver.solver import Budget, Solver

_NEAR = 1e-4  # of each variable's size: about what the default tolerance leaves
_ROUNDING = 1e-12
_NO_OPTIMUM = "This plan has not converged to an optimum, so it has no gradient. See its message."

_solvers: weakref.WeakKeyDictionary[Problem, BatchSolver] = weakref.WeakKeyDictionary()


def differentiator(
    solver: Solver, problem: Problem, method: Method, values: Values, given: Mapping[str, Any]
) -> Callable[[Any, Any, Any], dict[str, Any]]:
    """From a copy of the solver's plan. `given` are the `parameters` of `solve`, as written."""
    memory, n, given = solver.memory, problem.state_size, dict(given)
    points, multipliers = memory.plan.points.copy(), memory.plan.multipliers.copy()
    scales, outcome = np.append(memory.scales.slots, memory.scales.cost), memory.plan.outcome
    last = points[:1, solver.program.variables.last] if memory.episode.knows_last_control else None

    def gradient(states: Any, controls: Any, cost: Any) -> dict[str, Any]:
        check_smooth(method)
        if outcome not in (CONVERGED, STALLED):
            raise ValueError(_NO_OPTIMUM)
        if states is None and controls is None and cost is None:
            raise TypeError("gradient needs a loss's slopes by the states, controls or cost.")
        loss = (
            _checked_slope("states", states, (problem.horizon + 1, n)),
            _checked_slope("controls", controls, (problem.horizon, problem.control_size)),
            _checked_slope("cost", cost, ()),
        )
        if problem not in _solvers:  # a solver that held the problem itself would keep both alive
            _solvers[problem] = BatchSolver(copy.copy(problem), DDP(), Budget.alike(1, 0.0))
        batch = _solvers[problem]
        rows = batch.pose(Rows(values, {}), points[:1, :n], last)
        rows.fields["points"][0], rows.fields["multipliers"][0] = points, multipliers
        rows.fields["scales"][0] = scales
        batch.run(REFINE, rows, 1)
        if outcome == STALLED:  # rounding can stall a plan that is an optimum all the same
            sizes = np.abs(points).max(axis=0)
            moves = np.abs(rows.fields["points"][0] - points) - _ROUNDING * sizes.max()
            if not rows.fields["converged"][0] or (moves > _NEAR * sizes).any():
                raise ValueError(_NO_OPTIMUM)
        weights = given_weights(problem) | given
        fixed = values.weight_names if problem.duration else ()  # they are compiled in
        keys = [key for key in keys_of(values) if key not in fixed]
        found, is_good = batch.pull_back(rows, keys, loss, 1)
        if not is_good[0]:
            raise ValueError(
                "This plan has no gradient: it is not the only optimum nearby, or a function has "
                "a kink or no slope there. Give every control some weight, and write kinks as "
                "Soft limits."
            )
        slopes: dict[str, Any] = {"initial_state": found[START][0]}
        if last is not None and found[LAST_CONTROL].size:
            slopes["previous_control"] = found[LAST_CONTROL][0]
        for key in keys:
            slope = found[key][0]
            if isinstance(key, tuple):
                slopes[key[0]] = found[key[0], 0][0], found[key[0], 1][0]
                continue
            if key in values.weight_names:
                slope = _in_form(slope, weights["state_weight" if weights[key] is None else key])
            slopes[key] = slope if slope.ndim else float(slope)
        return slopes

    return gradient


def _checked_slope(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    cure = f"Give the loss's slope by the plan's {name}, with the same shape: {{}}."
    return np.zeros(shape) if value is None else by_stage(name, value, shape, cure)


def _in_form(slope: Array, weight: Any) -> Any:
    """By a scalar or a diagonal, if the weight was given as one."""
    axes = np.ndim(weight.rows[0] if isinstance(weight, Schedule) else weight)
    if axes == 2 or isinstance(weight, str):
        return slope
    diagonal = np.diagonal(slope, axis1=-2, axis2=-1)
    return diagonal.copy() if axes else diagonal.sum(axis=-1)
