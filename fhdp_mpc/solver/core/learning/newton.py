"""Newton's method on the conditions of optimality, with the exact Hessian, and its adjoint.

A limit c ≤ 0 has a multiplier λ. If it is soft, an elastic slack t costs w t + ½ q t². With Chen,
Harker, Kanzow and Smale's function φ(a, b) = a + b − √((a − b)² + 4ρτ), the conditions are

    φ(λ, ρ (t − c)) = 0        φ(w + q t − λ, ρ t) = 0

For τ = 0 that is an active-set method. For τ > 0 the solution is that of a barrier of weight τ. The
scale ρ moves neither. Each step is one Riccati sweep, whose success proves a strict local minimum.
"""

import math

from fhdp_mpc.solver.arena import CHAIN_RULE, CONVEX, RUNNING, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_combination, add_scaled, copy, fill
from fhdp_mpc.solver.core.gaps import take_with_gaps
from fhdp_mpc.solver.core.learning.layouts import Batch
from fhdp_mpc.solver.core.native import stride
from fhdp_mpc.solver.core.qp.inequalities import is_immovable
from fhdp_mpc.solver.core.qp.interior import sweep_backward
from fhdp_mpc.solver.core.qp.riccati import add_slot_gradient, find_costates, sweep_forward
from fhdp_mpc.solver.core.qp.subproblem import store_stage
from fhdp_mpc.solver.core.stage import highs_at, limit_at, lows_at
from fhdp_mpc.solver.records import Matrix

_ACCURACY = 1e-7  # of the last step, in scales. What it leaves is about its square.
_LEAST_SCALE = 1e-6  # of a value, so that this accuracy lies above its rounding
_PROXIMITY = 1e-12  # β: it holds a control that matters to nothing, and moves no solution
_MOST_ITERATIONS = 30
_MOST_SETBACKS = 3  # steps that are no shorter than the last: Newton's method is not converging


def _phi(a: float, b: float, product: float) -> float:
    root = math.sqrt((a - b) * (a - b) + 4 * product)
    return 4 * (a * b - product) / (a + b + root) if a + b > 0 else a + b - root


def _phi_slope(a: float, b: float, product: float) -> float:
    """By a; that by b is 2 less this. At a tie it is a that goes to zero."""
    root = math.sqrt((a - b) * (a - b) + 4 * product)
    return 1 - (a - b) / root if root else 2.0


def is_held(arena: Arena, k: int, slot: int) -> bool:
    """Whether two hard limits meet."""
    is_hard = arena.model.constraints.linear[slot] == math.inf
    return is_hard and lows_at(arena.model, k)[slot] == highs_at(arena.model, k)[slot]


def _eliminate(arena: Arena, entry: int, is_equality: bool, smoothing: float) -> None:
    """Linearise its conditions, to λ + Δλ = gradient + hessian · Δc and Δt = offset + rate · Δλ.

    The offset is kept in `next_elastics`, and the rate in `elastic_duals`. Where t is free that
    rate is boundless, and is given as −1: then Δt = offset + Δc − slack · Δλ.
    """
    listed, sides = arena.inequalities, arena.model.constraints
    linear, quadratic = sides.linear[listed.slots[entry]], sides.quadratic[listed.slots[entry]]
    rho = arena.scales.cost / (listed.sizes[entry] * listed.sizes[entry])
    dual, elastic, product = listed.duals[entry], listed.elastics[entry], rho * smoothing
    room = rho * (elastic - listed.values[entry])
    first = 2 * room if is_equality else _phi(dual, room, product)
    by_dual = 0.0 if is_equality else _phi_slope(dual, room, product)
    second, by_spare, by_room = 0.0, 0.0, (2 - by_dual) * rho
    if linear < math.inf:
        spare = linear + quadratic * elastic - dual
        second = _phi(spare, rho * elastic, product)
        by_spare = _phi_slope(spare, rho * elastic, product)
    by_elastic = by_spare * quadratic + max(2 - by_spare, _PROXIMITY * _PROXIMITY) * rho
    stiffness = by_room * by_elastic
    divisor = by_dual * by_elastic + by_room * by_spare
    divisor += tuning.DUAL_REGULARISATION * stiffness / rho
    listed.hessians[entry] = stiffness / divisor
    listed.gradients[entry] = dual + (by_room * second - by_elastic * first) / divisor
    if by_dual < by_spare:
        listed.next_elastics[entry], listed.elastic_duals[entry] = -first / by_room, -1.0
        listed.slacks[entry] = by_dual / by_room
    else:
        listed.next_elastics[entry] = -second / by_elastic
        listed.elastic_duals[entry] = by_spare / by_elastic


def _list_limits(arena: Arena, k: int, elastics: Matrix, smoothing: float) -> None:
    model, sides = arena.model, arena.model.constraints
    listed, plan = arena.inequalities, arena.plan
    listed.stage_starts[k] = listed.count
    for side in range(sides.count):
        slot, column, entry = sides.slots[side], sides.columns[side], listed.count
        limit, is_equality = limit_at(model, k, side), is_held(arena, k, slot)
        if not (sides.first_stages[side] <= k <= sides.last_stages[side] and abs(limit) < math.inf):
            continue
        is_moot = k == 0 and slot >= model.point_size and sides.linear[slot] == math.inf
        if (is_equality and sides.signs[side] < 0) or (is_moot and is_immovable(arena, k, slot)):
            if is_equality:  # the high side serves both
                plan.multipliers[k, model.slot_stride + slot] -= plan.multipliers[k, slot]
            plan.multipliers[k, column] = 0.0
            continue
        listed.slots[entry], listed.columns[entry] = slot, column
        listed.signs[entry], listed.sizes[entry] = sides.signs[side], arena.scales.slots[slot]
        listed.values[entry] = sides.signs[side] * (plan.points[k, slot] - limit)
        listed.duals[entry], listed.floors[entry] = plan.multipliers[k, column], 0.0
        listed.elastics[entry] = elastics[k, column]
        _eliminate(arena, entry, is_equality, smoothing)
        listed.count += 1
    listed.stage_starts[k + 1] = listed.count


def _floor_scales(arena: Arena, smoothing: float) -> None:
    """A plan at rest at its goal shows scales as small as its rounding, so curvature decides."""
    model, scales, curvatures = arena.model, arena.scales, arena.stage.weights
    cost = max(scales.cost, smoothing)
    for i in range(model.slot_count):
        stages = model.horizon + 1
        magnitude = _LEAST_SCALE * max(0.0, *(abs(arena.plan.points[k, i]) for k in range(stages)))
        stages *= i < model.point_size
        curvatures[i] = max(0.0, *(arena.subproblem.hessians[k, i, i] for k in range(stages)))
        scales.slots[i] = max(scales.slots[i], magnitude)
        cost = max(cost, curvatures[i] * magnitude * magnitude)
    growth, scales.cost = math.sqrt(cost / scales.cost), cost
    for i in range(model.slot_count):
        natural = math.sqrt(cost / curvatures[i]) if curvatures[i] else 1.0
        least = _LEAST_SCALE * natural if curvatures[i] else 0.0
        scales.slots[i] = max(scales.slots[i], min(growth * scales.slots[i], natural), least)
    for j in range(model.control_size):
        slot = model.state_size + j
        scales.damping[j] = curvatures[slot] or cost / (scales.slots[slot] * scales.slots[slot])


def expand(arena: Arena, way: int, elastics: Matrix, smoothing: float) -> bool:
    """Store the model of the conditions. False if it is not finite."""
    arena.inequalities.count, arena.plan.regularisation = 0, _PROXIMITY
    for k in range(arena.model.horizon + 1):
        copy(arena.stage.centre, arena.plan.points[k], arena.model.point_size)
        if not store_stage(arena, k, way):
            return False
    _floor_scales(arena, smoothing)
    for k in range(arena.model.horizon + 1):
        _list_limits(arena, k, elastics, smoothing)
    return True


def _solve(arena: Arena) -> float:
    """Fill the steps, `next_duals` and the costates. Returns the length in scales, or inf."""
    listed, model, steps = arena.inequalities, arena.model, arena.subproblem.steps
    if sweep_backward(arena, arena.plan.regularisation) != RUNNING:
        return math.inf
    sweep_forward(arena)
    for entry in range(listed.count):
        change = listed.moved[entry] - listed.values[entry]
        listed.next_duals[entry] = listed.gradients[entry] + listed.hessians[entry] * change
    if not math.isfinite(find_costates(arena)):
        return math.inf
    longest = 0.0
    for i in range(model.point_size):
        step = max(0.0, *(abs(steps[k, i]) for k in range(model.horizon + 1)))
        longest = max(longest, step / arena.scales.slots[i])
    return longest


def _take_step(arena: Arena, elastics: Matrix, smoothing: float) -> float:
    """Returns how far the limits' conditions are then from holding, in scales."""
    listed, sides, plan, worst = arena.inequalities, arena.model.constraints, arena.plan, 0.0
    for k in range(arena.model.horizon + 1):
        add_scaled(plan.points[k], 1.0, arena.subproblem.steps[k], arena.model.point_size)
        copy(plan.costates[k], arena.subproblem.costates[k], arena.model.state_size)
        for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
            slot, column = listed.slots[entry], listed.columns[entry]
            dual = listed.next_duals[entry]
            size, change, elastic = listed.sizes[entry], dual - listed.duals[entry], 0.0
            rho, miss = arena.scales.cost / (size * size), 0.0
            if sides.linear[slot] < math.inf:
                elastic = listed.elastics[entry] + listed.next_elastics[entry]
                if listed.elastic_duals[entry] < 0:
                    elastic += listed.moved[entry] - listed.values[entry]
                    elastic -= listed.slacks[entry] * change
                else:
                    elastic += listed.elastic_duals[entry] * change
                spare = sides.linear[slot] + sides.quadratic[slot] * elastic - dual
                miss = abs(_phi(spare, rho * elastic, rho * smoothing))
            room = rho * (elastic - listed.moved[entry])
            miss += abs(room if is_held(arena, k, slot) else _phi(dual, room, rho * smoothing))
            plan.multipliers[k, column], elastics[k, column] = dual, elastic
            worst = max(worst, miss / (rho * size))
    return worst


def find_duals(arena: Arena, elastics: Matrix) -> None:
    """The elastic slacks and the costates of a plan that is nearly optimal.

    There any convex model has a short step, and the same costates.
    """
    model, sides, plan = arena.model, arena.model.constraints, arena.plan
    fill(elastics[0], 0.0, (model.horizon + 1) * stride(elastics))
    fill(plan.costates[0], 0.0, (model.horizon + 1) * stride(plan.costates))
    for side in range(sides.watched):
        slot = sides.slots[side]
        for k in range(model.horizon + 1 if sides.linear[slot] < math.inf else 0):
            excess = sides.signs[side] * (plan.points[k, slot] - limit_at(model, k, side))
            elastics[k, sides.columns[side]] = max(excess, 0.0)
    if not model.is_linear and expand(arena, CONVEX, elastics, 0.0):
        plan.regularisation = tuning.LEAST_REGULARISATION
        if _solve(arena) < math.inf:
            size = (model.horizon + 1) * stride(plan.costates)
            copy(plan.costates[0], arena.subproblem.costates[0], size)


def refine(arena: Arena, elastics: Matrix, smoothing: float) -> bool:
    """Take the plan to the strict local minimum beside it. False if there is none."""
    last, setbacks = math.inf, 0
    for _ in range(_MOST_ITERATIONS):
        length = _solve(arena) if expand(arena, CHAIN_RULE, elastics, smoothing) else math.inf
        setbacks += length >= last and length > _ACCURACY
        if length > tuning.MOST_SCALE_CHANGE or setbacks > _MOST_SETBACKS:
            return False
        miss, last = _take_step(arena, elastics, smoothing), length
        if not take_with_gaps(arena):
            return False
        if max(length, miss) <= _ACCURACY:
            return arena.plan.last_violated < 0
    return False


def _penalty(arena: Arena, entry: int) -> float:
    """The slope of the plan's cost by a limit's excess."""
    sides, listed = arena.model.constraints, arena.inequalities
    slot, excess = listed.slots[entry], listed.values[entry]
    is_paid = excess > 0 and sides.linear[slot] < math.inf
    return sides.linear[slot] + sides.quadratic[slot] * excess if is_paid else 0.0


def _held_multiplier(arena: Arena, k: int, slot: int) -> float:
    """A sweep simply holds a control that has no room, so its multiplier is what is left over."""
    stored, listed, slope = arena.subproblem, arena.inequalities, arena.stage.lows
    n, m = arena.model.state_size, arena.model.point_size
    copy(slope, stored.gradients[k], m)
    add_combination(slope, stored.steps[k], stored.hessians[k], m, m)
    add_combination(slope, stored.costates[k + 1], stored.jacobians[k], n, m)
    for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
        if listed.slots[entry] != slot:
            multiplier = listed.signs[entry] * listed.next_duals[entry]
            add_slot_gradient(arena, k, listed.slots[entry], multiplier, slope)
    return -slope[slot]


def solve_adjoint(batch: Batch, row: int) -> bool:
    """Minimise qᵀδ + ½ δᵀHδ under the linearised conditions, where q is the loss's slope.

    It leaves δ in `adjoint`, and its multipliers in `next_duals` and the subproblem's costates.
    Each round refines what the last one's regularisation and rounding have left. False if that
    does not end: the optimum is not unique.
    """
    arena, adjoint, side = batch.exact, batch.adjoint, batch.right_side
    model, stored, listed = arena.model, arena.subproblem, arena.inequalities
    m, share, penalties, size = model.point_size, batch.cost_slopes[row], listed.ceilings, 0.0
    arena.plan.has_gaps = 0
    for entry in range(listed.count):
        listed.next_duals[entry] = penalties[entry] = share * _penalty(arena, entry)
        listed.moved[entry] = 0.0
        size = max(size, abs(penalties[entry]) * listed.sizes[entry] / arena.scales.cost)
    for k in range(model.horizon + 1):
        fill(adjoint[k], 0.0, m)
        copy(side[k], batch.point_slopes[row, k], m)
        add_scaled(side[k], share, stored.gradients[k], m)
        for i in range(m):
            size = max(size, abs(side[k, i]) * arena.scales.slots[i] / arena.scales.cost)
    for turn in range(_MOST_ITERATIONS):
        for k in range(model.horizon + 1):
            copy(stored.gradients[k], side[k], m)
            add_combination(stored.gradients[k], adjoint[k], stored.hessians[k], m, m)
        for entry in range(listed.count):
            give = tuning.DUAL_REGULARISATION * listed.sizes[entry] * listed.sizes[entry]
            sag = give / arena.scales.cost * (listed.next_duals[entry] - penalties[entry])
            moved = listed.values[entry] = listed.moved[entry]
            listed.gradients[entry] = penalties[entry] + listed.hessians[entry] * (moved + sag)
        length = _solve(arena)
        if length == math.inf:
            return False
        for k in range(model.horizon + 1):
            add_scaled(adjoint[k], 1.0, stored.steps[k], m)
        if turn and length <= _ACCURACY * size:
            for k in range(model.horizon):
                for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
                    slot = listed.slots[entry]
                    if model.state_size <= slot < m and is_held(arena, k, slot):
                        listed.next_duals[entry] = _held_multiplier(arena, k, slot)
            return True
        size = max(size, length)
    return False
