"""Measures how large each slot and the cost are, from the problem and the plan alone.

Newton's steps do not depend on units. Sample points, regularisation, penalties and tolerances
would, so they are given in these scales. The evidence is gathered at a few stages:

- a control is as large as its limits allow, or else as its cost and its effect make worthwhile;
- a state is as large as the plan moves it, or as the controls could in a few steps;
- an output is as large as those move it;
- the cost's scale is its value, as far as those move it.

Only differences count, so that no offset does.
"""

import math

from fhdp_mpc.compiler.seam import MODEL_PRECISION
from fhdp_mpc.solver.arena import GAUSS_NEWTON, SURVEY_ROWS, Arena, Model
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_product, copy, fill
from fhdp_mpc.solver.core.expansions.placement import place_samples
from fhdp_mpc.solver.core.globalisation.feasibility import assess
from fhdp_mpc.solver.core.globalisation.tolerances import EPSILON
from fhdp_mpc.solver.core.qp.subproblem import store_within_domain
from fhdp_mpc.solver.core.stage import (
    first_output_at,
    has_cost_function,
    highs_at,
    lows_at,
    outputs_at,
)

# The rows of `Scratch.survey`, each by slot.
_SPAN, _MAGNITUDE, _ROOM, _SLOPE, _CURVATURE, _STEP, _NEXT, _BEFORE = range(SURVEY_ROWS)


def _can_move(model: Model, k: int, slot: int) -> int:
    return lows_at(model, k)[slot] < highs_at(model, k)[slot]


def _survey_plan(arena: Arena) -> None:
    """For each slot: how far the plan moves it, how large it gets, and the room in its limits."""
    model, plan, survey = arena.model, arena.plan, arena.scratch.survey
    steps = min(model.horizon, tuning.RESPONSE_STEPS)
    for slot in range(model.slot_count):
        is_terminal = slot >= model.point_size + model.outputs.size
        first = model.horizon if is_terminal else 0
        last = model.horizon if is_terminal or slot < model.state_size else model.horizon - 1
        low, high, room, drift = math.inf, -math.inf, 0.0, 0.0
        for k in range(first, last + 1):
            low, high = min(low, plan.points[k, slot]), max(high, plan.points[k, slot])
            room = max(room, highs_at(model, k)[slot] - lows_at(model, k)[slot])
            if plan.has_gaps and slot < model.state_size and k < last:
                drift = max(drift, steps * abs(plan.gaps[k, slot]))
        survey[_SPAN, slot] = max(high - low, drift)
        survey[_MAGNITUDE, slot] = max(abs(low), abs(high))
        survey[_ROOM, slot] = room or math.inf


def _set_rounding(arena: Arena) -> None:
    scales, largest = arena.scales, 1.0
    for slot in range(arena.model.point_size):
        largest = max(largest, arena.scratch.survey[_MAGNITUDE, slot] / scales.slots[slot])
    if has_cost_function(arena.model):
        largest = max(largest, abs(arena.plan.cost) / scales.cost)
    scales.precision = arena.options.signals[MODEL_PRECISION]
    scales.rounding = min(largest * max(scales.precision, EPSILON), tuning.CLEAR**2)
    arena.stage.placed_width = 0.0


def _guess_scales(arena: Arena) -> None:
    """Enough to take a first look at the model with."""
    scales, survey, n, rounding = arena.scales, arena.scratch.survey, arena.model.state_size, 0.0
    for slot in range(n, arena.model.point_size):
        rounding = max(rounding, tuning.SCALE_SLACK * EPSILON * survey[_MAGNITUDE, slot])
    for slot in range(arena.model.point_size):
        size = max(survey[_SPAN, slot], survey[_MAGNITUDE, slot] / tuning.SCALE_SLACK**2)
        if slot >= n and survey[_MAGNITUDE, slot] < rounding:  # a guess of 0 that was worked out
            size = 0.0
        room = 0.5 * survey[_ROOM, slot]
        scales.slots[slot] = min(size or (room if room < tuning.PLAUSIBLE_LIMIT else 1.0), room)
    scales.cost = abs(arena.plan.cost) or 1.0


def _surveyed_stage(arena: Arena, number: int) -> int:
    """The first stage, the middle one, the last with a control, and the last."""
    horizon = arena.model.horizon
    return horizon if number == 3 else number * (horizon - 1) // 2


def _survey_cost(arena: Arena) -> bool:
    """The slope and the curvature of the whole cost along each entry of z."""
    model, stage, survey = arena.model, arena.stage, arena.scratch.survey
    fill(survey[_SLOPE], 0.0, model.point_size)
    fill(survey[_CURVATURE], 0.0, model.point_size)
    place_samples(arena)
    for number in range(4):
        k = _surveyed_stage(arena, number)
        if not store_within_domain(arena, k, GAUSS_NEWTON):
            return False
        share = 1.0 if k == model.horizon else model.horizon / 3
        for i in range(model.point_size):
            survey[_SLOPE, i] += share * abs(stage.gradient[i])
            survey[_CURVATURE, i] += share * abs(stage.hessian[i, i])
    for i in range(model.point_size):  # a linear cost's second differences are rounding alone
        size = arena.scales.slots[i]
        if survey[_CURVATURE, i] * size * tuning.SCALE_SLACK**2 < survey[_SLOPE, i]:
            survey[_CURVATURE, i] = 0.0
    return True


def _respond(arena: Arena, j: int) -> None:
    """Row j of `root`: how far one unit of control j moves each state in a few steps.

    A state's own growth is left out, or an unstable plant would make everything seem huge.
    """
    model, survey, response = arena.model, arena.scratch.survey, arena.scratch.root[j]
    n, m, step, following = model.state_size, model.point_size, survey[_STEP], survey[_NEXT]
    fill(response, 0.0, n)
    for number in range(3):
        first = _surveyed_stage(arena, number)
        slopes = arena.subproblem.jacobians[first]
        fill(step, 0.0, m)
        for k in range(first, first + min(model.horizon, tuning.RESPONSE_STEPS)):
            step[n + j] = _can_move(model, min(k, model.horizon - 1), n + j)
            fill(following, 0.0, n)
            add_product(following, slopes, step, n, m)
            for i in range(n):
                growth = slopes[i, i] - min(max(slopes[i, i], -1.0), 1.0)
                step[i] = following[i] - growth * step[i]
                response[i] = max(response[i], abs(step[i]))


def _worthwhile_cost(arena: Arena) -> float:
    """What Newton steps along the axes would gain, which for a quadratic is the cost itself."""
    survey, gain = arena.scratch.survey, 0.0
    for i in range(arena.model.point_size):
        if survey[_CURVATURE, i]:
            gain += 0.5 * survey[_SLOPE, i] ** 2 / survey[_CURVATURE, i]
    cost = abs(arena.plan.cost)
    return min(gain, cost) if gain > tuning.NEGLIGIBLE**2 * cost else cost


def _control_scale(arena: Arena, j: int) -> float:
    survey, response, slot = arena.scratch.survey, arena.scratch.root[j], arena.model.state_size + j
    curvature, least, most, fills_room = survey[_CURVATURE, slot], math.inf, 0.0, math.inf
    for i in range(arena.model.state_size):
        curvature += survey[_CURVATURE, i] * response[i] ** 2
        fills_room = min(fills_room, survey[_ROOM, i] / response[i])
        if response[i] and survey[_SPAN, i]:
            least = min(least, survey[_SPAN, i] / response[i])
            most = max(most, survey[_SPAN, i] / response[i])
    worthwhile = math.sqrt(2 * _worthwhile_cost(arena) / curvature) if curvature else 0.0
    size = max(worthwhile, 0.5 * survey[_SPAN, slot])
    size = size or (math.sqrt(least * most) if most else survey[_MAGNITUDE, slot] or 1.0)
    half = 0.5 * survey[_ROOM, slot]
    if half == math.inf:
        return size
    # Limits may be far wider than anything that happens, or stand for none at all.
    useful = math.sqrt(2 * abs(arena.plan.cost) / curvature) if curvature else 0.0
    if useful:
        return min(half, max(tuning.SCALE_SLACK * useful, survey[_SPAN, slot]))
    is_matched = half < tuning.SCALE_SLACK * fills_room < math.inf
    is_plausible = half < (tuning.PLAUSIBLE_LIMIT**2 if is_matched else tuning.PLAUSIBLE_LIMIT)
    return half if is_plausible else min(half, tuning.SCALE_SLACK * size)


def _idle_scale(arena: Arena, j: int) -> float:
    """For a state that nothing moves: its size, unless the cost or another state feels less."""
    sizes, survey = arena.scales.slots, arena.scratch.survey
    least = survey[_MAGNITUDE, j] or sizes[j]
    if survey[_CURVATURE, j] and arena.plan.cost:
        least = min(least, math.sqrt(2 * _worthwhile_cost(arena) / survey[_CURVATURE, j]))
    slopes = arena.subproblem.jacobians[0]
    for i in range(arena.model.state_size):
        if i != j and slopes[i, j] and survey[_NEXT, i] > tuning.NEGLIGIBLE * sizes[i]:
            least = min(least, survey[_NEXT, i] / abs(slopes[i, j]))
    return least


def _measure_point(arena: Arena) -> None:
    model, sizes, survey = arena.model, arena.scales.slots, arena.scratch.survey
    n = model.state_size
    for j in range(model.control_size):
        _respond(arena, j)
        sizes[n + j] = _control_scale(arena, j)
    for i in range(n):
        span, responses = survey[_SPAN, i], arena.scratch.root
        reach = max(0.0, *(responses[j, i] * sizes[n + j] for j in range(model.control_size)))
        # A response can overshoot by far where the model is not linear, and beside a singularity
        # without bound. Then the last scale is the better guide.
        if arena.episode.has_plan:
            reach = min(reach, tuning.SCALE_SLACK * max(survey[_BEFORE, i], span))
        survey[_NEXT, i] = max(span, min(reach, 2 * span), tuning.REACH_SHARE * reach)
    for i in range(n):
        idle = _idle_scale(arena, i)
        survey[_STEP, i] = survey[_NEXT, i] if survey[_NEXT, i] > tuning.NEGLIGIBLE * idle else idle
    sizes[:n] = min(survey[_STEP, :n], 0.5 * survey[_ROOM, :n])


def _measure_outputs(arena: Arena) -> None:
    model, sizes, survey = arena.model, arena.scales.slots, arena.scratch.survey
    for slot in range(model.point_size, model.slot_count):
        size = survey[_SPAN, slot]
        if slot >= model.point_size + model.outputs.size:  # it has no span, but may have far to go
            value = arena.plan.points[model.horizon, slot]
            size = abs(value) if lows_at(model, 0)[slot] == 0 else max(value, 0.0)
        for number in range(4):
            k = _surveyed_stage(arena, number)
            row = slot - first_output_at(model, k)
            if 0 <= row < outputs_at(model, k).size:
                for i in range(model.point_size):
                    size = max(size, abs(arena.subproblem.output_jacobians[k, row, i]) * sizes[i])
        sizes[slot] = max(size, survey[_MAGNITUDE, slot] / tuning.SCALE_SLACK) or 1.0


def _measure_cost(arena: Arena) -> None:
    scales, survey, variation = arena.scales, arena.scratch.survey, 0.0
    scales.cost_noise, drift = 0.0, arena.model.horizon * EPSILON
    for i in range(arena.model.point_size):
        scales.cost_noise += survey[_CURVATURE, i] * (drift * survey[_MAGNITUDE, i]) ** 2
        variation += scales.slots[i] * (
            survey[_SLOPE, i] + 0.5 * survey[_CURVATURE, i] * scales.slots[i]
        )
    cost = abs(arena.plan.cost)
    scales.cost = min(max(cost, tuning.REACH_SHARE**2 * variation), variation) or cost or 1.0


def _settle(arena: Arena) -> None:
    """Keep the scales finite, and work out what follows from them."""
    model, scales = arena.model, arena.scales
    for slot in range(model.slot_count):
        if not 1e-100 < scales.slots[slot] < 1e100:
            scales.slots[slot] = 1.0
    if not 1e-200 < scales.cost < 1e200:
        scales.cost = 1.0
    for j in range(model.control_size):
        slot = model.state_size + j
        stages = sum(_can_move(model, k, slot) for k in range(model.horizon))
        scales.damping[j] = scales.cost / (max(stages, 1) * scales.slots[slot] ** 2)
    _set_rounding(arena)


def _measure(arena: Arena, is_afresh: bool, least: float, most: float) -> None:
    """Each scale ends between these multiples of what it was, and the cost's their squares."""
    model, scales, plan = arena.model, arena.scales, arena.plan
    before, cost_before = arena.scratch.survey[_BEFORE], scales.cost
    copy(before, scales.slots, model.slot_count)
    _survey_plan(arena)
    if is_afresh:
        _guess_scales(arena)
        _settle(arena)
    for _ in range(2 if is_afresh else 1):
        if _survey_cost(arena):
            _measure_point(arena)
            _measure_outputs(arena)
            _measure_cost(arena)
        if least:
            sizes = scales.slots
            sizes[: model.slot_count] = min(max(sizes[:], least * before[:]), most * before[:])
            scales.cost = min(max(scales.cost, least**2 * cost_before), most**2 * cost_before)
        _settle(arena)
    if not scales.is_measured:
        scales.cost_floor = plan.cost - scales.cost if has_cost_function(model) else 0.0
        scales.least_cost, scales.is_measured = scales.cost, 1
    elif not least:
        scales.least_cost = min(scales.least_cost, scales.cost)
    scales.measured_size = max(abs(plan.cost - scales.cost_floor), least**2 * scales.measured_size)
    assess(arena, plan.cost - plan.soft_cost)


def measure_scales(arena: Arena) -> None:
    """From nothing, for a plan that is finite."""
    arena.scales.is_measured = 0
    _measure(arena, True, 0.0, math.inf)


def renew_scales(arena: Arena) -> None:
    """As a solve goes on."""
    _measure(arena, False, 1 / tuning.MOST_SCALE_CHANGE, tuning.MOST_SCALE_CHANGE)


def follow_scales(arena: Arena) -> bool:
    """Measure them again if the plan has moved on to sizes of another order. True if so.

    A plan that comes to rest shows ever smaller sizes, down to rounding. So the scales fall no
    lower than they began, unless the start has jumped: that is a new problem, as after a reset.
    """
    model, scales, points = arena.model, arena.scales, arena.plan.points
    size = abs(arena.plan.cost - scales.cost_floor)
    if not scales.is_measured:
        measure_scales(arena)
        return True
    if arena.sampler.count and arena.sampler.noise[0] and not model.constraints.watched:
        return False  # no draw and no penalty needs them
    has_fallen = size * tuning.SCALE_SLACK**2 < scales.measured_size
    is_inflated = scales.cost > tuning.SCALE_SLACK * scales.least_cost
    # Scales that an outlier has inflated hide the jump back, but its cost shows it.
    has_plunged = is_inflated and size * tuning.SCALE_SLACK**4 < scales.measured_size
    if has_plunged or (has_fallen and arena.search.has_jumped):
        arena.search.has_jumped = 0
        _measure(arena, True, 0.0, math.inf)
        return True
    is_stale = has_fallen and is_inflated
    is_stale |= size > tuning.SCALE_SLACK * max(scales.cost, scales.measured_size)
    is_stale |= scales.precision != arena.options.signals[MODEL_PRECISION]
    for i in range(model.state_size):
        travel = abs(points[model.horizon, i] - points[0, i])
        room = highs_at(model, 0)[i] - lows_at(model, 0)[i]
        is_stale |= min(travel, room) > tuning.SCALE_SLACK * scales.slots[i]
    if is_stale:
        _measure(arena, True, 1 / tuning.SCALE_SLACK, math.inf)
    return is_stale
