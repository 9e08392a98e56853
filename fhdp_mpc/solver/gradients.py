"""`Solution.gradient`: the plan as a batch of one."""

import copy
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from fhdp_mpc.lowering.cells import Values, given_weights
from fhdp_mpc.lowering.slopes import keys_of
from fhdp_mpc.problem.parameters import Schedule
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import CONVERGED, STALLED, Arena
from fhdp_mpc.solver.batches import LAST_CONTROL, START, BatchSolver, Rows, check_smooth
from fhdp_mpc.solver.core.learning.layouts import REFINE
from fhdp_mpc.solver.guesses import by_stage
from fhdp_mpc.solver.methods import DDP, Method
from fhdp_mpc.solver.solver import Budget

_NEAR = 1e-4  # of each variable's size: about what the default tolerance leaves
_ROUNDING = 1e-12
_NO_OPTIMUM = "This plan has not converged to an optimum, so it has no gradient. See its message."

_solvers: weakref.WeakKeyDictionary[Problem, BatchSolver] = weakref.WeakKeyDictionary()


class Optimum:
    """What `solve` was given, and a copy of what it found. `given` are its `parameters`."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        values: Values,
        given: Mapping[str, Any],
        previous_control: Array | None,
        memory: Arena,
    ) -> None:
        plan, self.scales = memory.plan, np.append(memory.scales.slots, memory.scales.cost)
        self.problem, self.method, self.values, self.given = problem, method, values, dict(given)
        self.previous_control, self.outcome = previous_control, plan.outcome
        self.points, self.multipliers = plan.points.copy(), plan.multipliers.copy()

    def gradient(self, states: Any, controls: Any, cost: Any) -> dict[str, Any]:
        problem, n = self.problem, self.problem.state_size
        check_smooth(self.method)
        if self.outcome not in (CONVERGED, STALLED):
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
        solver, values, last = _solvers[problem], self.values, self.previous_control
        starts = self.points[:1, :n], None if last is None else last[None]
        rows = solver.pose(Rows(values, {}), *starts)
        rows.fields["points"][0], rows.fields["multipliers"][0] = self.points, self.multipliers
        rows.fields["scales"][0] = self.scales
        solver.run(REFINE, rows, 1)
        if self.outcome == STALLED:  # rounding can stall a plan that is an optimum all the same
            sizes = np.abs(self.points).max(axis=0)
            moves = np.abs(rows.fields["points"][0] - self.points) - _ROUNDING * sizes.max()
            if not rows.fields["converged"][0] or (moves > _NEAR * sizes).any():
                raise ValueError(_NO_OPTIMUM)
        weights = given_weights(problem) | self.given
        fixed = values.weight_names if problem.duration else ()  # they are compiled in
        keys = [key for key in keys_of(values) if key not in fixed]
        found, is_good = solver.pull_back(rows, keys, loss, 1)
        if not is_good[0]:
            raise ValueError(
                "This plan has no gradient: it is not the only optimum nearby, or a function has "
                "a kink or no slope there. Give every control some weight, and write kinks as "
                "Soft limits."
            )
        gradient: dict[str, Any] = {"initial_state": found[START][0]}
        if last is not None and found[LAST_CONTROL].size:
            gradient["previous_control"] = found[LAST_CONTROL][0]
        for key in keys:
            slope = found[key][0]
            if isinstance(key, tuple):
                gradient[key[0]] = found[key[0], 0][0], found[key[0], 1][0]
                continue
            if key in values.weight_names:
                given = weights[key] if weights[key] is not None else weights["state_weight"]
                slope = _in_form(slope, given)
            gradient[key] = slope if slope.ndim else float(slope)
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
