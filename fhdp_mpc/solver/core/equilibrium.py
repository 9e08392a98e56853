"""Follows a `SteadyState` as the parameters change, by Levenberg and Marquardt's method.

    minimise ‖miss(x)‖² + W² ‖f(x, u) − x‖²    within the control bounds and the hard state bounds

For a setpoint within reach both terms vanish. Otherwise W grows, so that the point becomes the
equilibrium of least miss. Each row counts against its own slopes, and each variable in scales.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import (
    MISSED_SETPOINT,
    NO_EQUILIBRIUM,
    OUT_OF_REACH,
    REACHED,
    Arena,
)
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, copy, dot, fill, solve_definite
from fhdp_mpc.solver.core.filter.points import is_tame, wrapped
from fhdp_mpc.solver.core.native import block_of, call_kernel, lane_in, lanes, native, stride
from fhdp_mpc.solver.core.outside import is_aborted, report
from fhdp_mpc.solver.core.stage import row_of
from fhdp_mpc.solver.records import Vector

_ITERATIONS = 60
_WEIGHTS = 4  # W is 1 at first, and then this many times less one it grows by
_GROWTH = 30.0
_LEAST_DAMPING = 1e-9
_MOST_DAMPING = 1e12
# In scales, where the model's rounding is no larger.
_EXACT = 1e-10
_NEAR = 1e-6


@native
def _rounding(arena: Arena) -> float:
    return arena.scales.rounding if arena.scales.is_measured else 1e-15


@native
def _residual_count(arena: Arena) -> int:
    return arena.model.observed_size + arena.model.setpoint_rule.size


@native
def _set_ranges(arena: Arena, row: int) -> None:
    """What lowering has added to z stays where the episode starts it."""
    model, work, limits = arena.model, arena.equilibrium_scratch, row_of(arena.model.limits, row)
    for j in range(model.point_size):
        is_soft, size = model.rows.linear[j] < math.inf, arena.equilibrium.sizes[j]
        work.lows[j] = -math.inf if is_soft else limits[j]
        work.highs[j] = math.inf if is_soft else limits[model.slot_stride + j]
        if not size:
            work.lows[j] = work.highs[j] = arena.episode.observation[j] * (j < model.state_size)
        work.sizes[j] = arena.scales.slots[j] if arena.scales.is_measured else size
        work.point[j] = min(max(work.point[j], work.lows[j]), work.highs[j])


@native
def _evaluate(arena: Arena, parameters: Vector, centre: Vector, count: int) -> None:
    """Row k of `values` becomes (f − x, miss). Sample 0 is the centre; 2j + 1 and 2j + 2 differ
    from it by their `offsets` in entry j."""
    model, work, n = arena.model, arena.equilibrium_scratch, arena.model.observed_size
    points, images = work.points, work.images
    for block in range(blocks_in(count)):
        for j in range(model.point_size):
            lanes(points)[block, j] = centre[j]
    for k in range(1, count):
        points[block_of(k), LANES * ((k - 1) // 2) + lane_in(k)] += work.offsets[k]
    arguments = (parameters, points, stride(points), images, stride(images), count)
    call_kernel(model.dynamics.values, arguments)
    for k in range(count):
        for i in range(n):
            place = LANES * i + lane_in(k)
            drift = images[block_of(k), place] - points[block_of(k), place]
            work.values[k, i] = wrapped(drift, arena.sensors.state_periods[i])
    call_kernel(model.setpoint_rule.values, arguments)
    for k in range(count):
        for i in range(model.setpoint_rule.size):
            work.values[k, n + i] = images[block_of(k), LANES * i + lane_in(k)]


@native
def _linearise(arena: Arena, parameters: Vector) -> bool:
    """Row j of `slopes` is the residuals' change per scale of z_j. False if they have no value."""
    model, work, count = arena.model, arena.equilibrium_scratch, _residual_count(arena)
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
        for i in range(count):
            change = work.values[2 * j + 1, i] - work.values[2 * j + 2, i]
            work.slopes[j, i] = change * work.sizes[j] / span if span else 0.0
    copy(work.residuals, work.values[0], count)
    return is_tame(work.residuals, count)


@native
def _weigh_rows(arena: Arena, weight: float) -> None:
    """The misses share one unit, since the user has said how they compare."""
    work, n, steepest = arena.equilibrium_scratch, arena.model.observed_size, 0.0
    for i in range(_residual_count(arena)):
        slope = 0.0
        for j in range(arena.model.point_size):
            slope = max(slope, abs(work.slopes[j, i]))
        if i < n:  # a state that stays put has slopes of mere rounding
            work.weights[i] = weight / max(slope, 1e-5 * work.sizes[i])
        else:
            steepest = max(steepest, slope)
    for i in range(n, _residual_count(arena)):
        work.weights[i] = 1 / steepest if steepest else 1.0


@native
def _squares(arena: Arena, residuals: Vector, first: int, end: int) -> float:
    total = 0.0
    for i in range(first, end):
        total += (arena.equilibrium_scratch.weights[i] * residuals[i]) ** 2
    return total


@native
def _set_normal_equations(arena: Arena) -> None:
    """Row j of `normal` is that of JᵀJ, and then entry j of the gradient."""
    work, m = arena.equilibrium_scratch, arena.model.point_size
    fill(work.normal[0], 0.0, m * stride(work.normal))
    for i in range(_residual_count(arena)):
        for j in range(m):
            work.step[j] = work.weights[i] * work.slopes[j, i]
        work.step[m] = work.weights[i] * work.residuals[i]
        for j in range(m):
            add_scaled(work.normal[j], work.step[j], work.step, m + 1)


@native
def _move(arena: Arena) -> bool:
    """Go towards the solution in `system`. False if a bound is in the way; it is then clamped."""
    work, m = arena.equilibrium_scratch, arena.model.point_size
    reach, blocker, side = 1.0, -1, 0.0
    for j in range(m):
        target, size = -work.system[j, m], work.sizes[j]
        if not work.clamps[j]:
            low, high = (
                (work.lows[j] - work.point[j]) / size,
                (work.highs[j] - work.point[j]) / size,
            )
            allowed = min(max(target, low), high)
            if allowed != target and (allowed - work.step[j]) / (target - work.step[j]) <= reach:
                reach = (allowed - work.step[j]) / (target - work.step[j])
                blocker, side = j, 1.0 if target > allowed else -1.0
    for j in range(m):
        work.step[j] += reach * (-work.system[j, m] - work.step[j])
    if blocker >= 0:
        work.clamps[blocker] = side
    return blocker < 0


@native
def _release(arena: Arena, damping: float) -> bool:
    """Free a clamped variable that wants to leave its bound, if one does."""
    work, m = arena.equilibrium_scratch, arena.model.point_size
    for j in range(m):
        slope = dot(work.normal[j], work.step, m + 1) + work.normal[j, m] + damping * work.step[j]
        if slope * work.clamps[j] > 0 and work.lows[j] < work.highs[j]:
            work.clamps[j] = 0.0
            return True
    return False


@native
def _find_step(arena: Arena, damping: float) -> bool:
    """The damped step within the bounds, by active sets. `trial` is where it leads."""
    work, m = arena.equilibrium_scratch, arena.model.point_size
    fill(work.step, 0.0, m + 1)
    for j in range(m):
        work.clamps[j] = work.lows[j] == work.highs[j]
    for _ in range(2 * m + 2):
        for j in range(m):
            copy(work.system[j], work.normal[j], m + 1)
            work.system[j, j] += damping
            if work.clamps[j]:
                fill(work.system[j], 0.0, m + 1)
                work.system[j, j], work.system[j, m] = 1.0, -work.step[j]
        if not solve_definite(work.system, m, 0, m + 1):
            return False
        if _move(arena) and not _release(arena, damping):
            break
    for j in range(m):
        moved = work.point[j] + work.sizes[j] * work.step[j]
        work.trial[j] = min(max(moved, work.lows[j]), work.highs[j])
    return True


@native
def _minimise(arena: Arena, parameters: Vector, weight: float) -> None:
    """From a `point` that has been linearised, to another."""
    work, count, damping = arena.equilibrium_scratch, _residual_count(arena), _LEAST_DAMPING
    exact = max(_EXACT, 10 * _rounding(arena))
    _weigh_rows(arena, weight)
    for _ in range(_ITERATIONS):
        merit, tried = _squares(arena, work.residuals, 0, count), math.inf
        if merit < exact * exact:
            return
        _set_normal_equations(arena)
        while not tried < merit:
            if damping > _MOST_DAMPING or is_aborted(arena):
                return
            if _find_step(arena, damping):
                if dot(work.step, work.step, arena.model.point_size) < exact * exact:
                    return
                _evaluate(arena, parameters, work.trial, 1)
                tried = _squares(arena, work.values[0], 0, count)
            damping = max(damping / 5, _LEAST_DAMPING) if tried < merit else max(10 * damping, 1e-5)
        copy(work.point, work.trial, arena.model.point_size)
        _linearise(arena, parameters)
        if merit - tried < _EXACT * merit:
            return


@native
def _settle(arena: Arena, parameters: Vector) -> int:
    """Move `point` to the equilibrium, and say how it went."""
    work, n, weight = arena.equilibrium_scratch, arena.model.observed_size, 1.0
    near = max(_NEAR, 100 * _rounding(arena))
    if not _linearise(arena, parameters):
        return NO_EQUILIBRIUM
    for _ in range(_WEIGHTS):
        _minimise(arena, parameters, weight)
        _weigh_rows(arena, 1.0)
        if _squares(arena, work.residuals, 0, _residual_count(arena)) < near * near:
            return REACHED
        weight *= _GROWTH
    miss = _squares(arena, work.residuals, n, _residual_count(arena))
    is_at_rest = _squares(arena, work.residuals, 0, n) < near * near * max(100 * miss, 1.0)
    return OUT_OF_REACH if is_at_rest else NO_EQUILIBRIUM


@native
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
        report(arena, MISSED_SETPOINT)
