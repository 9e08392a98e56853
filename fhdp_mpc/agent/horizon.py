"""One receding horizon: from each measured state to the next control."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from fhdp_mpc.agent.estimation import Estimator
from fhdp_mpc.agent.restarts import Restarts, first_plan_number
from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.solution import Solution, Status
from fhdp_mpc.solver.solver import STATUSES, Solver
from fhdp_mpc.solver.workspace import BAD_START, FOLLOW, STALLED

# The first step has no warm start, and every later plan descends from it. So it gets more.
_FIRST_ITERATIONS = 500
_FIRST_TOLERANCE = 1e-7
_FIRST_TIME = 20  # times the time budget
_LEAST_RESTART_ITERATIONS = 10
_CANDIDATES = 256
_BLACK_BOX_CANDIDATES = 16


@dataclass(frozen=True)
class Settings:
    """An agent's arguments, already checked."""

    problem: Problem
    method: Method
    max_iterations: int
    tolerance: float
    time_budget: float | None
    restarts: int | None
    delay: int
    priors: dict[str, Any]
    seed: int


class Horizon:
    """The state of one episode. Its plan starts `delay` steps after the measured state."""

    def __init__(self, settings: Settings, values: dict[str, Any]) -> None:
        self.settings = settings
        self.solver = Solver(settings.problem, settings.method, settings.tolerance)
        n, s = settings.problem.state_size, settings.problem.control_size
        self._start, self._control = self.solver.ws.start, self.solver.ws.plan[0, n : n + s]
        self._start_memory: Any = self._start.data
        dynamics = self.solver.expansions.kernels["dynamics"]
        self._dynamics = Evaluator(dynamics, n + s, settings.problem._parts.layout.size)
        self.reset(values)

    def reset(self, values: dict[str, Any]) -> None:
        settings, solver = self.settings, self.solver
        problem = settings.problem
        self._estimator = Estimator(problem, settings.priors, values) if settings.priors else None
        self._use(values)
        self._pending: deque[Array] = deque()
        for step in range(settings.delay):
            solver.reset(step)
            self._pending.append(self._control.copy())
        solver.reset(settings.delay)
        count = settings.restarts
        if count is None:
            count = _CANDIDATES if solver.expansions.all_compiled else _BLACK_BOX_CANDIDATES
        has_goal = problem._parts.weights is not None
        first_plan = first_plan_number(settings.seed)
        self._restarts = Restarts(count, first_plan, has_goal) if count else None
        self._has_acted = False  # on the first stage of the present plan
        self._whole_step: Callable[[], int] | None = None
        self._last_point: Array | None = None
        self._status: Status | None = None
        self._iterations: int | None = None  # where restarts have added to them
        self._solution: Solution | None = None

    def set_values(self, changes: dict[str, Any]) -> None:
        """Change parameters. Estimation starts afresh if it covers one of them."""
        values, estimator = self.values | changes, self._estimator
        if not changes.keys().isdisjoint(self.settings.priors):
            estimator = Estimator(self.settings.problem, self.settings.priors, values)
        self.solution()  # it describes the plan under the old parameters
        self._use(values)
        self._estimator = estimator

    def _use(self, values: dict[str, Any]) -> None:
        parts = self.settings.problem._parts
        self.solver.set_table(parts.layout.table(values))
        self.values = values

    def quick_step(self, state: Any) -> Array | None:
        """`step` as one native call. None, with nothing changed, where that will not do.

        Each line of Python costs about 1% of a small model's step, so the copy is what checks
        the state's type and shape, and the core checks that it is finite.
        """
        if self._whole_step is None:
            return None
        try:
            self._start_memory[:] = state
        except (TypeError, ValueError):
            return None
        outcome = self._whole_step()
        if outcome == BAD_START:
            return None
        self._status, self._iterations, self._solution = STATUSES[outcome], None, None
        if self._restarts is None and outcome <= STALLED:
            return self._control.copy()
        if self.solver.ws.merit == math.inf:
            self._status = self._plan(self.settings.max_iterations, None)
        return self._conclude(self.settings.max_iterations, None)

    def step(self, state: Array) -> Array:
        """The control for a finite state. After an exception, the same step can be tried again."""
        settings, solver, ws = self.settings, self.solver, self.solver.ws
        iterations, budget = settings.max_iterations, settings.time_budget
        time = ws.clock - settings.delay + self._has_acted
        ws.tolerance, ws.is_hurried = settings.tolerance, bool(budget or (time and iterations == 1))
        if not time:
            iterations, budget = max(iterations, _FIRST_ITERATIONS), budget and budget * _FIRST_TIME
            ws.tolerance = min(settings.tolerance, _FIRST_TOLERANCE)
        deadline = budget and perf_counter() + budget
        if self._estimator:
            self._learn(self._estimator, state, time)
        ws.start[:] = self._ahead(state, time) if settings.delay else state

        shift, self._has_acted = self._has_acted, False
        self._status = self._iterations = self._solution = self._whole_step = None
        solver.run(FOLLOW, shift)
        self._status = self._plan(iterations, deadline)
        control = applied = self._conclude(iterations, deadline)
        self._has_acted, ws.tolerance = True, settings.tolerance
        ws.is_hurried = bool(budget) or settings.max_iterations == 1

        if settings.delay:
            self._pending.append(control.copy())
            applied = self._pending.popleft()
        if self._estimator:
            self._last_point = np.concatenate([state, applied])
        elif not (settings.delay or budget):
            self._whole_step = solver.whole_step(settings.max_iterations)
        return control

    def _plan(self, max_iterations: int, deadline: float | None) -> Status:
        """Improve the warm start."""
        solver, has_time = self.solver, True
        if solver.ws.merit == math.inf and not self._restarts:
            self._try_first_guess()
        if deadline and self._restarts and self._restarts.is_starved:
            self._restarts.probe(solver)
            has_time = perf_counter() + solver.iteration_seconds < deadline
        is_finite = solver.ws.merit < math.inf
        if is_finite and has_time:
            return solver.improve(max_iterations, deadline)
        solver.history = [solver.ws.plan_cost]
        return Status.TIME_LIMIT if is_finite else Status.FAILED

    def _try_first_guess(self) -> None:
        """With no restarts, this is the only way out of a warm start that has blown up."""
        last_good = self.solver.save()
        self.solver.guess()
        try:
            self.solver.run(FOLLOW)
        finally:
            if self.solver.ws.merit == math.inf:
                self.solver.restore(last_good)

    def _conclude(self, max_iterations: int, deadline: float | None) -> Array:
        """Restart if the plan calls for it, and read off the control."""
        solver, restarts, status = self.solver, self._restarts, self._status
        assert status is not None
        if restarts and restarts.is_due(solver, status):
            spent, budget = solver.ws.iterations, max(max_iterations, _LEAST_RESTART_ITERATIONS)
            self._status, more = restarts.run(solver, status, budget, deadline)
            self._iterations = spent + more
        return self._fallback() if self._status is Status.FAILED else self._control.copy()

    def solution(self) -> Solution | None:
        """The last step's plan. It is copied out only when someone asks."""
        if self._solution is None and self._status is not None:
            iterations = self._iterations or self.solver.ws.iterations
            self._solution = self.solver.solution(self._status, iterations)
        return self._solution

    def _fallback(self) -> Array:
        """The feedback of the last good plan, which a failed rollout leaves in place."""
        ws, n = self.solver.ws, len(self._start)
        with np.errstate(all="ignore"):
            control = self._control - ws.gains[0, :, :n] @ (self._start - ws.plan[0, :n])
        control = np.where(np.isfinite(control), control, self._control)
        return np.clip(control, ws.control_low, ws.control_high)

    def _row(self, time: int) -> Array:
        return self.solver.ws.parameters[min(time, self.solver.ws.last_row)]

    def _predict(self, point: Array, row: Array) -> Array:
        result = self._dynamics(point, row)
        self.solver.raise_errors()
        return result

    def _ahead(self, state: Array, now: int) -> Array:
        """The state once the pending controls have acted, as far as the model stays finite."""
        for time, control in enumerate(self._pending, now):
            following = self._predict(np.concatenate([state, control]), self._row(time))
            if not np.isfinite(following).all():
                break
            state = following
        return state

    def _learn(self, estimator: Estimator, state: Array, time: int) -> None:
        point, self._last_point = self._last_point, None
        if point is not None:
            estimator.update(lambda row: self._predict(point, row), self._row(time - 1), state)
            self._use(self.values | estimator.values())

    def save(self) -> dict[str, Any]:
        """The episode so far, as plain data. Compiled code is built again from the problem."""
        return {
            "values": self.values,
            "solver": self.solver.save(),
            "restarts": self._restarts and dataclasses.asdict(self._restarts),
            "estimator": self._estimator and self._estimator.save(),
            "pending": list(self._pending),
            "last_point": self._last_point,
            "has_acted": self._has_acted,
            "solution": self.solution(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._use(saved["values"])
        self.solver.restore(saved["solver"])
        self._restarts = saved["restarts"] and Restarts(**saved["restarts"])
        if self._estimator:
            self._estimator.restore(saved["estimator"])
        self._pending, self._last_point = deque(saved["pending"]), saved["last_point"]
        self._has_acted, self._solution = saved["has_acted"], saved["solution"]
