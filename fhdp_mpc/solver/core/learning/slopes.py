"""A loss's slopes by a problem's start and tables, from the adjoint δ.

With the Lagrangian L(z, λ; θ), the slope by θ is ∂/∂θ of δzᵀ∇_z L + δλᵀ∇_λ L, and of the cost
where the loss reads that.
"""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.algebra import add_combination, add_scaled, copy, dot, fill
from fhdp_mpc.solver.core.learning.layouts import Batch, Pullback
from fhdp_mpc.solver.core.learning.newton import is_held
from fhdp_mpc.solver.core.native import call_kernel, lanes, stride, sum_lanes, tail
from fhdp_mpc.solver.core.stage import first_output_at, parameters_at, weight_at, write_goal
from fhdp_mpc.solver.core.state import goal_error, multiply_quaternion, overlap
from fhdp_mpc.solver.records import Vector

_COST, _DYNAMICS, _OUTPUTS, _GOAL = range(4)


def _add_function(
    batch: Batch, row: int, function: Pullback, kind: int, k: int, count: int
) -> None:
    """For up to a block of stages from k on, which share their parameters."""
    arena, inputs, images = batch.exact, batch.inputs, lanes(batch.images)
    model, m, size = arena.model, arena.model.point_size, function.size
    if not function.count:
        return
    slopes = batch.parameter_slopes[row, min(k, model.parameters.last_row)]
    fill(inputs, 0.0, 2 * LANES * (m + size))
    for lane in range(LANES):
        at, own = k + min(lane, count - 1), tail(inputs, lane)
        for i in range(m):
            own[LANES * i], own[LANES * (m + i)] = arena.plan.points[at, i], batch.adjoint[at, i]
        for i in range(size if lane < count else 0):
            weight, change = 1.0, batch.cost_slopes[row]
            if kind == _DYNAMICS:
                weight = arena.plan.costates[at + 1, i]
                change = arena.subproblem.costates[at + 1, i]
            elif kind == _OUTPUTS:
                slot, multipliers = first_output_at(model, at) + i, arena.plan.multipliers[at]
                weight = multipliers[model.slot_stride + slot] - multipliers[slot]
                change = batch.adjoint_multipliers[at, slot]
            elif kind >= _GOAL:
                weight, change = 0.0, slopes[model.goal_columns[kind - _GOAL + i]]
            own[LANES * (2 * m + i)], own[LANES * (2 * m + size + i)] = weight, change
    call_kernel(function.kernel, (parameters_at(model, k), inputs, 0, batch.images, 0, LANES))
    for term in range(function.count):
        product = images[function.lefts[term]] * images[function.rights[term]]
        slopes[function.columns[term]] += sum_lanes(product)


def _add_limits(batch: Batch, row: int, k: int) -> None:
    """Two sides that meet move as one, and the slope goes to the side that the plan presses on."""
    arena, by_slot = batch.exact, batch.adjoint_multipliers[k]
    model, listed = arena.model, arena.inequalities
    slopes = batch.limit_slopes[row, min(k, model.limits.last_row)]
    fill(by_slot, 0.0, model.slot_count)
    for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
        slot, change = listed.slots[entry], listed.signs[entry] * listed.next_duals[entry]
        is_low = is_held(arena, k, slot) and listed.duals[entry] < 0
        by_slot[slot] += change
        slopes[slot if is_low else listed.columns[entry]] -= change


def _pull_quaternion(slope: Vector, factor: Vector, sign: float) -> None:
    """From the slope by ±g* ⊗ factor to that by g."""
    slope[1:4] = -slope[1:4]
    multiply_quaternion(factor, sign, sign, slope)


def _add_quadratic(batch: Batch, row: int, k: int) -> None:
    """For ½ eᵀWe. The slope by W is left for the caller to make symmetric."""
    arena, share, stage = batch.exact, batch.cost_slopes[row], batch.exact.stage
    model, m, is_last = arena.model, arena.model.point_size, k == arena.model.horizon
    errors, moved, pull, goal = stage.lows, stage.highs, stage.gradient, arena.scratch.goal
    point, weight = arena.plan.points[k], weight_at(model, k, is_last)
    fill(errors, 0.0, m)
    write_goal(model, k, goal)
    goal_error(model, errors, point, goal, m)
    copy(moved, batch.adjoint[k], m)
    for number in range(model.quaternion_count):
        i = model.quaternions[number]
        sign = -1.0 if overlap(i, point, goal) < 0 else 1.0
        multiply_quaternion(tail(goal, i), sign, -sign, tail(moved, i))
    add_scaled(moved, 0.5 * share, errors, m)
    if batch.wants_weights:
        width, slopes = stride(weight), batch.weight_slopes[row, min(k, model.weights.last_row)]
        for i in range(m):
            add_scaled(tail(slopes, width * (i + (width if is_last else 0))), moved[i], errors, m)
    add_scaled(moved, 0.5 * share, errors, m)
    fill(pull, 0.0, m)
    add_combination(pull, moved, weight, m, m)
    for number in range(model.quaternion_count):
        first, turn = model.quaternions[number], stage.control_step
        sign, length = -1.0 if overlap(first, point, goal) < 0 else 1.0, 2 * pull[first]
        for i in range(4):
            turn[i] = dot(weight[first + i], errors, m)
        _pull_quaternion(tail(pull, first), tail(point, first), sign)
        _pull_quaternion(turn, tail(batch.adjoint[k], first), sign)
        pull[first : first + 4] = length * goal[first:] - pull[first:] - turn[:4]
    for i in range(m):
        column = model.goal_columns[i]
        batch.parameter_slopes[row, min(k, model.parameters.last_row), column] -= pull[i]


def add_slopes(batch: Batch, row: int) -> None:
    model, horizon = batch.exact.model, batch.exact.model.horizon
    for k in range(horizon + 1):
        _add_limits(batch, row, k)
        if model.has_weights or batch.wants_weights:
            _add_quadratic(batch, row, k)
    together = 1 if model.parameters.last_row else LANES
    for block in range((horizon + together - 1) // together):
        k = block * together
        count = min(together, horizon - k)
        _add_function(batch, row, batch.dynamics, _DYNAMICS, k, count)
        _add_function(batch, row, batch.cost, _COST, k, count)
        _add_function(batch, row, batch.outputs, _OUTPUTS, k, count)
    _add_function(batch, row, batch.terminal_cost, _COST, horizon, 1)
    _add_function(batch, row, batch.terminal_outputs, _OUTPUTS, horizon, 1)
    copy(batch.start_slopes[row], batch.exact.subproblem.costates[0], model.state_size)
    for j in range(0 if batch.knows_last_control else model.memory_size):  # then it is its goal
        column = model.goal_columns[model.state_size + j]
        batch.parameter_slopes[row, 0, column] += batch.start_slopes[row, model.observed_size + j]
    for k in range(model.parameters.last_row + 1):
        if model.control_goal_rule.values:
            _add_function(batch, row, batch.control_goal_rule, _GOAL + model.state_size, k, 1)
        if model.goal_rule.values:
            _add_function(batch, row, batch.goal_rule, _GOAL, k, 1)
