"""Finds where the model can rest, by Levenberg and Marquardt's method within the bounds.

    minimise ‖miss(x)‖² + W² ‖f(x, u) − x‖²        for the setpoint of a `SteadyState`
    minimise the cost of resting + ‖f(x, u) − x‖²    for the goal of a cost function

For a setpoint within reach both terms vanish. Otherwise W grows, so that the point becomes the
equilibrium of least miss. Each residual counts against its own slopes.
"""

import math

from fhdp_mpc.solver.arena import (
    MISSED_SETPOINT,
    NO_EQUILIBRIUM,
    OUT_OF_REACH,
    REACHED,
    RESTING_ROUNDS,
    Arena,
    Model,
)
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, copy, fill
from fhdp_mpc.solver.core.costs import resting_costs
from fhdp_mpc.solver.core.estimation.points import is_tame
from fhdp_mpc.solver.core.expansions.functions import expand_cost
from fhdp_mpc.solver.core.expansions.placement import place_samples
from fhdp_mpc.solver.core.globalisation.tolerances import EPSILON, least_cost
from fhdp_mpc.solver.core.native import call_kernel, in_lane, lanes, stride
from fhdp_mpc.solver.core.outside import is_aborted, report
from fhdp_mpc.solver.core.qp.box import solve_box_qp
from fhdp_mpc.solver.core.stage import parameters_at, row_of
from fhdp_mpc.solver.core.state import wrapped
from fhdp_mpc.solver.records import Vector


def _rounding(arena: Arena) -> float:
    return arena.scales.rounding if arena.scales.is_measured else EPSILON


def _drift_count(model: Model) -> int:
    return model.observed_size if model.setpoint_rule.values else model.state_size


def _residual_count(model: Model) -> int:
    return _drift_count(model) + model.setpoint_rule.size


def _set_ranges(arena: Arena, row: int) -> None:
    """For a setpoint, what lowering has added to z stays where the episode starts it."""
    model, work, limits = arena.model, arena.equilibrium_scratch, row_of(arena.model.limits, row)
    for j in range(model.point_size):
        is_soft, size = model.constraints.linear[j] < math.inf, arena.equilibrium.sizes[j]
        work.lows[j] = -math.inf if is_soft else limits[j]
        work.highs[j] = math.inf if is_soft else limits[model.slot_stride + j]
        if model.setpoint_rule.values and not size:
            work.lows[j] = work.highs[j] = arena.episode.observation[j] * (j < model.state_size)
        work.sizes[j] = arena.scales.slots[j] if arena.scales.is_measured else size
        work.point[j] = min(max(work.point[j], work.lows[j]), work.highs[j])


def _evaluate(arena: Arena, parameters: Vector, centre: Vector, count: int) -> None:
    """Row k of `values` becomes (f − x, miss). Sample 0 is the centre; 2j + 1 and 2j + 2 differ
    from it by their `offsets` in entry j."""
    model, work, n = arena.model, arena.equilibrium_scratch, _drift_count(arena.model)
    points, images = work.points, work.images
    lanes(points)[: blocks_in(count), : model.point_size] = centre[:]
    for k in range(1, count):
        in_lane(points, k)[(k - 1) // 2] += work.offsets[k]
    arguments = (parameters, points, stride(points), images, stride(images), count)
    call_kernel(model.dynamics.values, arguments)
    for k in range(count):
        periods = arena.sensors.state_periods
        work.values[k, :n] = wrapped(in_lane(images, k)[:] - in_lane(points, k)[:], periods[:])
    if model.setpoint_rule.values:
        call_kernel(model.setpoint_rule.values, arguments)
    for k in range(count):
        work.values[k, n : _residual_count(model)] = in_lane(images, k)[:]


def _linearise(arena: Arena, parameters: Vector) -> bool:
    """Row j of `slopes` is the residuals' change per scale of z_j. False if they have no value."""
    model, work, count = arena.model, arena.equilibrium_scratch, _residual_count(arena.model)
    width = math.exp(math.log(_rounding(arena)) / 3)
    for j in range(model.point_size):
        step = width * work.sizes[j]
        work.offsets[2 * j + 1] = min(step, 0.5 * (work.highs[j] - work.point[j]))
        work.offsets[2 * j + 2] = max(-step, 0.5 * (work.lows[j] - work.point[j]))
    _evaluate(arena, parameters, work.point, 2 * model.point_size + 1)
    for k in range(1, 2 * model.point_size + 1):
        if not is_tame(work.values[k], count):
            work.offsets[k] = 0.0
            copy(work.values[k], work.values[0], count)
    for j in range(model.point_size):
        span = work.offsets[2 * j + 1] - work.offsets[2 * j + 2]
        ahead, behind = work.values[2 * j + 1], work.values[2 * j + 2]
        work.slopes[j, :count] = (ahead[:] - behind[:]) * work.sizes[j] / span if span else 0.0
    copy(work.residuals, work.values[0], count)
    return is_tame(work.residuals, count)


def _weigh_residuals(arena: Arena, weight: float) -> None:
    """The misses share one unit, since the user has said how they compare."""
    work, n, steepest = arena.equilibrium_scratch, _drift_count(arena.model), 0.0
    for i in range(_residual_count(arena.model)):
        slope = max(0.0, *(abs(work.slopes[j, i]) for j in range(arena.model.point_size)))
        if i < n:  # a state that stays put has slopes of mere rounding
            work.weights[i] = weight / max(slope, tuning.LEAST_COST_SHARE * work.sizes[i])
        else:
            steepest = max(steepest, slope)
    work.weights[n : _residual_count(arena.model)] = 1 / steepest if steepest else 1.0


def _squares(arena: Arena, residuals: Vector, first: int, end: int) -> float:
    weights = arena.equilibrium_scratch.weights
    return sum((weights[i] * residuals[i]) ** 2 for i in range(first, end))


def _merit(arena: Arena, point: Vector, residuals: Vector) -> float:
    model, merit = arena.model, _squares(arena, residuals, 0, _residual_count(arena.model))
    if model.setpoint_rule.values:
        return merit
    lanes(arena.scratch.points)[0, : model.point_size] = point[:]
    return merit + 2 * resting_costs(arena, 0, 1)[0] / arena.scales.cost


def _expand_merit(arena: Arena) -> None:
    """Half of it, as the stage's `gradient` and `hessian`."""
    model, stage, work, scratch = arena.model, arena.stage, arena.equilibrium_scratch, arena.scratch
    m, size = model.point_size, model.point_size * stride(stage.hessian)
    fill(work.trial, 0.0, m)
    fill(scratch.square[0], 0.0, size)
    copy(stage.centre, work.point, m)
    for is_last in range(0 if model.setpoint_rule.values else 2):
        expand_cost(arena, is_last * model.horizon, False)
        share = (1 if is_last else model.horizon) / arena.scales.cost
        add_scaled(work.trial, share, stage.gradient, m)
        add_scaled(scratch.square[0], share, stage.hessian[0], size)
    copy(stage.gradient, work.trial, m)
    copy(stage.hessian[0], scratch.square[0], size)
    for i in range(_residual_count(model)):
        work.trial[:m] = work.weights[i] * work.slopes[:m, i] / (work.sizes[:m] or 1.0)
        add_scaled(stage.gradient, work.weights[i] * work.residuals[i], work.trial, m)
        for j in range(m):
            add_scaled(stage.hessian[j], work.trial[j], work.trial, m)


def _find_step(arena: Arena, added_damping: float) -> float:
    """Fill `trial`. Returns the step's length in scales, or NaN if the model is not convex."""
    stage, work, m = arena.stage, arena.equilibrium_scratch, arena.model.point_size
    for j in range(m):
        stage.hessian[j, j] += added_damping / (work.sizes[j] or 1.0) ** 2
        stage.lows[j], stage.highs[j] = work.lows[j] - work.point[j], work.highs[j] - work.point[j]
    if solve_box_qp(arena, 0, 0.0) >= 0:
        return math.nan
    work.trial[:m] = min(max(work.point[:] + stage.control_step[:], work.lows[:]), work.highs[:])
    return max(0.0, *(abs(stage.control_step[j]) / (work.sizes[j] or 1.0) for j in range(m)))


def _minimise(arena: Arena, parameters: Vector, weight: float, exact: float) -> None:
    """From a `point` that has been linearised to another, until steps are shorter than `exact`."""
    work, damping = arena.equilibrium_scratch, tuning.NEGLIGIBLE
    _weigh_residuals(arena, weight)
    for _ in range(RESTING_ROUNDS):
        merit, tried, added = _merit(arena, work.point, work.residuals), math.inf, 0.0
        _expand_merit(arena)
        while not tried < merit:
            length, added = _find_step(arena, damping - added), damping
            if length < exact or damping * tuning.NEGLIGIBLE > 1 or is_aborted(arena):
                return
            if length > 0:
                _evaluate(arena, parameters, work.trial, 1)
                tried = _merit(arena, work.trial, work.values[0])
            if not tried < merit:
                damping = max(tuning.FAST_LOWERING * damping, tuning.LEAST_REGULARISATION)
        damping = max(damping / tuning.FAST_LOWERING, tuning.NEGLIGIBLE)
        copy(work.point, work.trial, arena.model.point_size)
        _linearise(arena, parameters)


def _settle(arena: Arena, parameters: Vector) -> int:
    """Move `point` to the setpoint's equilibrium, and say how it went."""
    work, n = arena.equilibrium_scratch, arena.model.observed_size
    count = _residual_count(arena.model)
    share, weight = tuning.FEASIBILITY_SHARE, 1.0
    exact = max(_rounding(arena) / share, tuning.NEGLIGIBLE * share)
    near = max(exact, tuning.TIGHTEST_FEASIBILITY) / share
    if not _linearise(arena, parameters):
        return NO_EQUILIBRIUM
    while weight * weight * tuning.NEGLIGIBLE < 1:
        _minimise(arena, parameters, weight, exact)
        _weigh_residuals(arena, 1.0)
        if _squares(arena, work.residuals, 0, count) < near * near:
            return REACHED
        weight *= tuning.SCALE_SLACK
    miss = _squares(arena, work.residuals, n, count) / tuning.CLEAR
    is_at_rest = _squares(arena, work.residuals, 0, n) < near * near * max(miss, 1.0)
    return OUT_OF_REACH if is_at_rest else NO_EQUILIBRIUM


def find_resting_point(arena: Arena, goal: Vector) -> bool:
    """The cheapest equilibrium near the plan's end. False unless that lies in a hollow."""
    model, work, sizes = arena.model, arena.equilibrium_scratch, arena.scales.slots
    n, m, end = model.observed_size, model.point_size, arena.plan.points[model.horizon - 1]
    work.point[:m] = end[:m] + tuning.CLEAR * sizes[:m]  # since the plan may sit on a hilltop
    _set_ranges(arena, model.delay)
    place_samples(arena)
    if not _linearise(arena, parameters_at(model, 0)):
        return False
    _minimise(arena, parameters_at(model, 0), 1.0, tuning.CLEAR**2)
    copy(goal, work.point, m)
    lanes(arena.scratch.points)[0, :m] = goal[:m]
    in_lane(arena.scratch.points, 0)[:n] += tuning.REACH_SHARE * sizes[:n]
    drift = max(0.0, *(abs(work.residuals[i]) / sizes[i] for i in range(n)))
    costs = resting_costs(arena, 0, 2)
    return drift < tuning.CLEAR and costs[0] - costs[1] > least_cost(arena)


def follow_equilibrium(arena: Arena) -> None:
    """Write the goals of every row of the table. Each search starts from the last that arrived."""
    model, memory, work = arena.model, arena.equilibrium, arena.equilibrium_scratch
    m, worst = model.point_size, REACHED
    copy(work.start, memory.anchor, m)
    for row in range(model.parameters.last_row + 1):
        parameters = model.parameters.rows[row]
        copy(work.point, work.start, m)
        _set_ranges(arena, row)
        outcome = _settle(arena, parameters)
        if is_aborted(arena):
            return
        worst = max(worst, outcome)
        if outcome == REACHED:
            copy(work.start, work.point, m)
        if not row:
            copy(memory.anchor, work.start, m)
        for j in range(m):
            if memory.sizes[j]:
                parameters[model.goal_columns[j]] = work.point[j]
    is_news, memory.outcome = worst > memory.outcome, worst
    if is_news:
        report(arena.options, MISSED_SETPOINT)
