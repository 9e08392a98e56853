"""Reads a `Solution` out of the arena, in the user's own states and names."""

import functools
import math
from collections.abc import Callable

import numpy as np

from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.costs import goal_error
from fhdp_mpc.problem.integrators import RungeKutta
from fhdp_mpc.problem.parameters import rows_from
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.limits import Limit, excess
from fhdp_mpc.solver.messages import explain
from fhdp_mpc.solver.solution import Details, Solution, Status
from fhdp_mpc.solver.solver import Solver
from fhdp_mpc.solver.stiffness import stiffness_advice

STATUSES = {
    arena.RUNNING: Status.ITERATION_LIMIT,
    arena.CONVERGED: Status.CONVERGED,
    arena.LATE: Status.TIME_LIMIT,
    arena.NOT_FINITE: Status.FAILED,
}


def read_solution(solver: Solver, limit_rows: Array | None = None) -> Solution:
    """`limit_rows` is the table that the plan was made under, if that has changed since."""
    memory, program, at = solver.memory, solver.program, solver.program.variables
    model, plan = memory.model, memory.plan
    points, multipliers = plan.points.copy(), plan.multipliers.copy()
    table = model.limits.rows if limit_rows is None else limit_rows
    low, high = _halves(rows_from(table, model.delay, len(points)))
    np.copyto(low, -np.inf, where=program.unlimited)
    np.copyto(high, np.inf, where=program.unlimited)
    if model.constraints.watched:
        hard_excess = np.where(model.constraints.linear == np.inf, excess(low, points, high), 0)
    else:
        hard_excess = np.zeros((1, program.slot_stride))
    below, above = _halves(multipliers)
    limits = {
        name: Limit(low[ix], points[ix], high[ix], below[ix], above[ix], is_soft, is_equality)
        for name, (ix, is_soft, is_equality) in program.places.items()
    }
    duration = float(at.duration_at(points[0])) if at.is_timed else at.guessed_duration
    return Solution(
        states=points[:, at.x].copy(),
        controls=points[:-1, at.u].copy(),
        gains=plan.gains[:, : program.acting_size, at.x].copy(),
        cost=plan.cost,
        status=STATUSES.get(plan.outcome, Status.STALLED),
        iterations=memory.episode.iterations,
        cost_history=plan.history[: min(plan.iterations, memory.options.history_size) + 1].copy(),
        constraint_violation=float(hard_excess.max()),
        goal_distance=_goal_distance(memory, program),
        duration=duration or None,
        _details=Details(
            explain(solver, hard_excess), _stiffness_check(solver, points, duration), limits
        ),
    )


def _halves(rows: Array) -> tuple[Array, Array]:
    middle = rows.shape[1] // 2
    return rows[:, :middle], rows[:, middle:]


def _stiffness_check(solver: Solver, points: Array, duration: float) -> Callable[[], str] | None:
    program, at = solver.program, solver.program.variables
    if not isinstance(program.integrator, RungeKutta):
        return None
    return functools.partial(
        stiffness_advice,
        program.integrator,
        duration / program.horizon,
        program.takes_batches,
        (points[:-1, at.x], points[:-1, at.u]),
        functools.partial(program.layout.unpack, solver.memory.model.parameters.rows[0]),
    )


def _goal_distance(memory: Arena, program: Program) -> float | None:
    if not program.has_goal:
        return None
    if memory.plan.cost == math.inf:
        return math.inf
    x, width = program.variables.x, len(memory.stage.hessian)
    stage, terminal = memory.model.weights.rows[-1].reshape(2, -1)[:, :: width + 1]
    end, goal = memory.plan.points[-1, x], memory.episode.goal[x]
    error = goal_error(end, goal, program.angles, program.quaternions)
    return math.hypot(*error[stage[x] + terminal[x] > 0].tolist())
