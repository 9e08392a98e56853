"""Reads a `Solution` out of the arena, in the user's own states and names."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import padded
from fhdp_mpc.lowering.breakdown import cost_terms
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.costs import goal_error
from fhdp_mpc.problem.integrators import RungeKutta
from fhdp_mpc.problem.parameters import Parameters, rows_from
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.deviations import predict_deviations
from fhdp_mpc.solver.limits import Limit, excess
from fhdp_mpc.solver.messages import explain
from fhdp_mpc.solver.raising import raising_advice
from fhdp_mpc.solver.solution import Details, Solution, Status
from fhdp_mpc.solver.solver import EXPANDED, Solver
from fhdp_mpc.solver.stiffness import stiffness_advice

STATUSES = {
    arena.RUNNING: Status.ITERATION_LIMIT,
    arena.CONVERGED: Status.CONVERGED,
    arena.LATE: Status.TIME_LIMIT,
    arena.NOT_FINITE: Status.FAILED,
}


def read_solution(
    solver: Solver, planned: Mapping[str, Array] = {}, differentiate: Any = None
) -> Solution:
    """`planned` has the tables that the plan was made under, where they have changed since."""
    memory, program, at = solver.memory, solver.program, solver.program.variables
    model, plan = memory.model, memory.plan
    points, multipliers = plan.points.copy(), plan.multipliers.copy()
    table, period = planned.get("limits", model.limits.rows), model.period
    half, rows = program.slot_stride, rows_from(table, model.delay, period)
    low, high = rows[:, :half], rows[:, half:]
    np.copyto(low, -np.inf, where=program.unlimited)
    np.copyto(high, np.inf, where=program.unlimited)
    if at.memory_size and not model.constraints.reads_outputs:  # the core had no need of them
        points[:-1, at.size : at.size + at.memory_size] = points[:-1, at.u] - points[:-1, at.last]
    if model.has_scenarios:  # the plan that is shown is the first one's
        points, low, high = _scenarios(program, points, low, high)
    if model.constraints.watched:
        hard_excess = np.where(model.constraints.linear == np.inf, excess(low, points, high), 0)
    else:
        hard_excess = np.zeros((1, program.slot_stride))
    slacks = np.hstack([points - low, high - points]) if model.has_margins else None
    below, above = multipliers[:, :half], multipliers[:, half:]
    limits = {
        name: Limit(low[ix], points[ix], high[ix], below[ix], above[ix], is_soft, is_equality)
        for name, (ix, is_soft, is_equality) in program.places.items()
    }
    duration = float(at.duration_at(points[0])) if at.is_timed else at.guessed_duration
    parameters, weights = (
        rows[min(model.delay, len(rows) - 1) :].copy()
        for rows in (
            planned.get("parameters", model.parameters.rows),
            planned.get("weights", model.weights.rows),
        )
    )
    times = program.grid.starts * (duration / program.grid.starts[-1]) if duration else None
    cells, tables, shown = solver.tables.cells, [parameters], points[:period]
    if model.has_scenarios:
        tables = np.split(model.parameters.chain[:-1].copy(), len(program.scenarios))
    distance = math.inf
    if program.has_goal and plan.cost < math.inf:
        distance = _goal_distance(program, shown[-1], tables[0][-1], weights[-1])

    def take_apart() -> dict[str, Array]:
        paths, excesses = (np.split(v, len(tables)) for v in (points, excess(low, points, high)))
        parts = zip(paths, excesses, tables, strict=True)
        terms = [cost_terms(program, cells, *part, weights) for part in parts]
        names, zeros = {name: 0 for each in terms for name in each}, np.zeros(period)
        return {name: np.mean([each.get(name, zeros) for each in terms], axis=0) for name in names}

    return Solution(
        states=shown[:, at.x].copy(),
        controls=shown[:-1, at.u].copy(),
        gains=plan.gains[: period - 1, : program.acting_size, at.x].copy(),
        cost=plan.cost,
        status=STATUSES.get(plan.outcome, Status.STALLED),
        iterations=memory.episode.iterations,
        cost_history=plan.history[: min(plan.iterations, memory.options.history_size) + 1].copy(),
        constraint_violation=float(hard_excess.max()),
        goal_distance=distance if program.has_goal else None,
        duration=duration or None,
        _details=Details(
            explain(solver, hard_excess, slacks),
            _adviser(solver, shown, times, tables[0]),
            limits,
            take_apart,
            times,
            predict_deviations(solver, slacks),
            differentiate,
        ),
    )


def _scenarios(program: Program, points: Array, low: Array, high: Array) -> list[Array]:
    """The chain's stages as the plans of its scenarios, one after another, and their limits."""
    at, period = program.variables, program.horizon + 1
    shared = np.r_[at.u, at.size : at.size + at.memory_size]  # the first control, and its move
    points[period::period, shared] = points[0, shared]
    return [points[:-1], *(np.tile(side, (len(program.scenarios), 1)) for side in (low, high))]


def _adviser(solver: Solver, points: Array, times: Array | None, table: Array) -> Callable[[], str]:
    """What later runs the model along the plan, to see if it is too stiff or if it raises."""
    program, episode, at = solver.program, solver.memory.episode, solver.program.variables
    has_raised = solver.memory.plan.outcome != arena.CONVERGED and not program.takes_batches
    fault, stage = episode.fault_function * has_raised, episode.fault_stage
    point = [solver.memory.plan.points[stage, part].copy() for part in (at.x, at.u) if fault]

    def parameters(stage: int) -> Parameters:
        return program.layout.unpack(table[min(stage % len(points), len(table) - 1)])

    def advise() -> str:
        advice, plan = [], (points[:-1, at.x], points[:-1, at.u])
        if times is not None and isinstance(step := program.integrator, RungeKutta):
            advice.append(stiffness_advice(step, times, program.takes_batches, plan, parameters))
        if fault and (rule := program.rules.get(EXPANDED[fault - 1])):  # a QuadraticCost has none
            advice.append(raising_advice(rule.functions, point, parameters(stage)))
        return " ".join(filter(None, advice))

    return advise


def _goal_distance(program: Program, end: Array, parameters: Array, weights: Array) -> float:
    """From the last rows of those tables."""
    x, width = program.variables.x, padded(program.point_size)
    stage, terminal = weights.reshape(2, -1)[:, :: width + 1]
    goal = parameters[program.goal_columns()[x]]
    error = goal_error(end[x], goal, program.angles, program.quaternions)
    return math.hypot(*error[stage[x] + terminal[x] > 0].tolist())
