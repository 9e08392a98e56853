"""A problem and a method bound to one workspace, and the loop over the core's iterations."""

import ctypes
import functools
import math
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import library, workspace
from fhdp_mpc.solver.allocation import allocate, array_shapes
from fhdp_mpc.solver.expansions import Expansions
from fhdp_mpc.solver.lagrangian import Lagrangian
from fhdp_mpc.solver.lqr import goal_regulator
from fhdp_mpc.solver.methods import SPDP, UDP, Method
from fhdp_mpc.solver.solution import Solution, Status
from fhdp_mpc.solver.workspace import ITERATE, NO_INVERSE, RUNNING

STATUSES = {
    workspace.RUNNING: Status.ITERATION_LIMIT,
    workspace.CONVERGED: Status.CONVERGED,
    workspace.STALLED: Status.STALLED,
    workspace.NOT_FINITE: Status.FAILED,
    workspace.NO_INVERSE: Status.FAILED,
}
# All that one solve hands on to the next.
_SAVED_ARRAYS = ("plan", "gains", "excess", "multipliers")
_SAVED_NUMBERS = (
    *("clock", "penalty", "first_penalty", "plan_cost", "merit", "regularisation", "rejections"),
    *("step_length", "start_miss", "end_miss"),
)


class NoInverseError(ValueError):
    """UDP could not run the dynamics backward along this plan."""


class Solver:
    """Holds one plan and improves it."""

    def __init__(self, problem: Problem, method: Method, tolerance: float) -> None:
        array_shapes(problem)  # refuse a huge problem before compiling anything
        self.problem, self.method = problem, method
        self.expansions = Expansions(problem, method)
        self.ws = ws = allocate(problem, self.expansions)
        self.iteration_seconds = 0.0  # of the last one that had a deadline
        self._errors = self.expansions.errors
        self._run, self._address = library.load(), ctypes.addressof(ws)

        ws.tolerance, ws.constraint_tolerance = tolerance, max(tolerance, 1e-6)
        ws.spread = method.spread if isinstance(method, UDP) else 0.0
        # Lanes are free in compiled code, and a vectorised model is best called once.
        ws.search_batch = LANES if self.expansions.all_compiled else 1
        if problem.vectorized:
            ws.search_batch = workspace.STEP_LENGTH_COUNT
        self.lagrangian = None
        if ws.multipliers.size:
            constraints = self.expansions.kernels.get("constraints")
            reads = max(constraints.used, default=0) if constraints else 0
            self.lagrangian = Lagrangian(ws, reads_control=reads >= problem.state_size)
        self._set_weights(problem._parts.table[-1])
        ws.parameters, ws.last_row = problem._parts.table, len(problem._parts.table) - 1
        self.reset()

    @property
    def history(self) -> list[float]:
        """The cost before the last `improve`, and after each of its iterations."""
        return self.ws.history[: self.ws.iterations + 1].tolist()

    @history.setter
    def history(self, costs: list[float]) -> None:
        ws = self.ws
        if len(costs) >= len(ws.history):
            ws.history = np.zeros(2 * len(costs))
        ws.history[: len(costs)], ws.iterations = costs, len(costs) - 1

    def whole_step(self, max_iterations: int) -> Callable[[], int] | None:
        """The core's STEP, unless Python has work to do between iterations."""
        if (
            self.lagrangian
            or self.ws.is_blurred
            or not self.expansions.all_compiled
            or max_iterations > workspace.MOST_STEP_ITERATIONS
        ):
            return None
        return functools.partial(self._run, self._address, workspace.STEP, max_iterations)

    def run(self, command: int, argument: int = 0) -> int:
        """Give the core a command, and raise what a black box raised meanwhile."""
        outcome = self._run(self._address, command, argument)
        if self._errors:
            self.raise_errors()
        return outcome

    def raise_errors(self) -> None:
        if self._errors:
            error = self._errors[0]
            self._errors.clear()
            raise error

    def set_table(self, table: Array) -> None:
        """Use these rows of parameters."""
        ws, weights = self.ws, self.problem._parts.weights
        if weights and weights.terminal is None and (table[-1] != ws.parameters[-1]).any():
            self._set_weights(table[-1])
        ws.parameters, ws.last_row = table, len(table) - 1

    def _set_weights(self, parameters: Array) -> None:
        ws, n, weights = self.ws, self.problem.state_size, self.problem._parts.weights
        ws.negligible_cost = 1e-3
        if weights:
            terminal = weights.terminal
            if terminal is None:
                terminal = goal_regulator(self.problem, parameters).cost_to_go
            ws.terminal_weight[:n, :n] = terminal
            shares = [each / (np.trace(each) or 1) for each in (weights.state, terminal)]
            ws.goal_weight[:n, :n] = shares[0] + shares[1]
            ws.negligible_cost *= min(1, max(ws.stage_weight.max(), terminal.max()) or 1)

    def parameter_rows(self) -> Array:
        """The row of parameters at each stage of the plan."""
        ws = self.ws
        return ws.parameters[np.minimum(ws.clock + np.arange(ws.horizon + 1), ws.last_row)]

    def reset(self, clock: int = 0) -> None:
        """Go back to the first covariance, and to the default first guess at step `clock`."""
        self.ws.clock = clock
        self._set_scale(1.0)
        self.guess()

    def guess(self, controls: Array | None = None) -> None:
        """Forget the plan. The next rollout applies `controls`, by default the reference ones."""
        ws = self.ws
        n, m = ws.state_size, ws.state_size + ws.control_size
        ws.plan[:] = ws.gains[:] = ws.multipliers[:] = ws.excess[:] = 0
        if self.problem._parts.weights:
            ws.plan[:, :m] = self.parameter_rows()[:, :m]
        chosen = ws.plan[:-1, n:m] if controls is None else controls
        ws.plan[:-1, n:m] = np.minimum(np.maximum(chosen, ws.control_low), ws.control_high)
        ws.regularisation, ws.penalty, ws.first_penalty, ws.rejections = 1.0, 1.0, 0.0, 0
        ws.plan_cost, ws.merit, ws.step_length = math.inf, math.inf, 0.0

    def improve(self, max_iterations: int, deadline: float | None = None) -> Status:
        """Iterate on the plan, at least once. `deadline` is a time of `perf_counter`.

        No further iteration starts that, judged by the last one, would end after it.
        """
        ws, lagrangian = self.ws, self.lagrangian
        ws.history[0], ws.iterations = ws.plan_cost, 0
        if lagrangian:
            lagrangian.begin()
        now = perf_counter()
        while True:
            if ws.iterations + 1 == len(ws.history):
                ws.history = np.resize(ws.history, 2 * len(ws.history))
            outcome = self.run(ITERATE)
            is_spent = ws.iterations >= max_iterations
            is_late = False
            if deadline is not None:
                began, now = now, perf_counter()
                self.iteration_seconds = now - began
                is_late = now + self.iteration_seconds >= deadline
            if ws.is_blurred:
                self._narrow()
            if lagrangian:
                outcome = lagrangian.after_iteration(outcome, is_last=is_spent or is_late)
            if outcome == NO_INVERSE:
                raise NoInverseError(
                    "UDP runs the dynamics backward, but Newton's method finds no inverse of "
                    "them: the state cannot be recovered from the next state and the control. "
                    'Give the problem backward_dynamics, or use method="spdp" or "ddp".'
                )
            if outcome != RUNNING:
                return STATUSES[outcome]
            if is_spent:
                return Status.ITERATION_LIMIT
            if is_late:
                return Status.TIME_LIMIT

    def solution(self, status: Status, iterations: int) -> Solution:
        ws, problem = self.ws, self.problem
        n, m = ws.state_size, ws.state_size + ws.control_size
        distance = None
        if problem._parts.weights:
            error = state_difference(ws.plan[-1, :n], self.parameter_rows()[-1, :n], problem.angles)
            distance = math.hypot(*error[np.diag(ws.goal_weight)[:n] > 0])
            distance = distance if ws.plan_cost < math.inf else math.inf
        return Solution(
            states=ws.plan[:, :n].copy(),
            controls=ws.plan[:-1, n:m].copy(),
            gains=ws.gains[:, :, :n].copy(),
            cost=ws.plan_cost,
            status=status,
            iterations=iterations,
            cost_history=np.array(self.history),
            constraint_violation=self.lagrangian.violation() if self.lagrangian else 0.0,
            goal_distance=distance,
        )

    def save(self) -> dict[str, Any]:
        ws = self.ws
        saved = {name: getattr(ws, name).copy() for name in _SAVED_ARRAYS}
        saved |= {name: getattr(ws, name) for name in _SAVED_NUMBERS}
        return saved | {"history": self.history, "sigma_scale": ws.sigma_scale}

    def restore(self, saved: Mapping[str, Any]) -> None:
        for name in _SAVED_ARRAYS:
            getattr(self.ws, name)[:] = saved[name]
        for name in _SAVED_NUMBERS:
            setattr(self.ws, name, saved[name])
        self.history = saved["history"]
        self._set_scale(saved["sigma_scale"])

    def _narrow(self) -> None:
        assert isinstance(self.method, SPDP)
        narrower = self.ws.sigma_scale * math.sqrt(self.method.covariance_decay)
        self._set_scale(max(narrower, self.expansions.least_scale))

    def _set_scale(self, scale: float) -> None:
        if scale != self.ws.sigma_scale:
            self.expansions.scale_points(scale)
        self.ws.sigma_scale, self.ws.is_blurred = scale, scale > self.expansions.least_scale
