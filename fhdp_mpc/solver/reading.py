"""Reads a `Solution` out of the arena, in the user's own states and names."""

import math

import numpy as np

from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.messages import explain
from fhdp_mpc.solver.solution import Solution, Status
from fhdp_mpc.solver.solver import Solver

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
    rows = model.limits.rows if limit_rows is None else limit_rows
    limits = rows[np.minimum(model.delay + np.arange(model.horizon + 1), len(rows) - 1)]
    (low, high), (below, above) = np.hsplit(limits, 2), np.hsplit(plan.multipliers, 2)
    with np.errstate(invalid="ignore", over="ignore"):
        excess = np.fmax(np.fmax(low - plan.points, plan.points - high), 0)
    applies, is_signed = np.zeros(excess.shape, bool), np.zeros(len(low[0]), bool)
    for block in program.blocks:
        applies[block.stages.start : block.stages.stop, block.slots] = True
        is_signed[block.slots] = block.is_equality
    excess *= applies
    hard_excess = excess * (model.rows.linear == np.inf)
    forces = np.where(is_signed, above - below, np.abs(above - below)) * applies
    places = _places(program)
    duration = float(at.duration_at(plan.points[0])) if at.is_timed else at.guessed_duration
    return Solution(
        states=plan.points[:, at.x].copy(),
        controls=plan.points[:-1, at.u].copy(),
        gains=plan.gains[:, : program.acting_size, at.x].copy(),
        cost=plan.cost,
        status=STATUSES.get(plan.outcome, Status.STALLED),
        message=explain(solver, hard_excess),
        iterations=memory.episode.iterations,
        cost_history=plan.history[: min(plan.iterations, memory.options.history_size) + 1].copy(),
        constraint_violation=float(hard_excess.max()),
        violations={name: excess[where] for name, where in places.items()},
        multipliers={name: forces[where] for name, where in places.items()},
        goal_distance=_goal_distance(memory, program),
        duration=duration or None,
        _limits={
            name: (low[where].copy(), plan.points[where].copy(), high[where].copy())
            for name, where in places.items()
        },
    )


def _places(program: Program) -> dict[str, tuple[slice, slice]]:
    """The stages and the slots of each argument. Row k is stage k, but for a terminal one."""
    places: dict[str, tuple[slice, slice]] = {}
    for block in program.blocks:
        first = places[block.argument][1].start if block.argument in places else block.slots.start
        start = block.stages.start if block.argument.startswith("terminal") else 0
        stop = 1 if block.argument == "duration" else block.stages.stop
        places[block.argument] = slice(start, stop), slice(first, block.slots.stop)
    return places


def _goal_distance(memory: Arena, program: Program) -> float | None:
    if not program.has_goal:
        return None
    if memory.plan.cost == math.inf:
        return math.inf
    x, width = program.variables.x, len(memory.stage.hessian)
    weights = memory.model.weights.rows[-1].reshape(2, width, width).sum(axis=0)
    error = state_difference(memory.plan.points[-1, x], memory.episode.goal[x], program.angles)
    return math.hypot(*error[np.diag(weights)[x] > 0])
