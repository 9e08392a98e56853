"""Measures how large each slot and the cost are, from the problem and the plan alone.

Newton's steps do not depend on units. Sample points, regularisation, prices and tolerances would,
so they are given in these scales. The evidence is gathered at a few stages:

- a control is as large as its limits allow, or else as its cost and its effect make worthwhile;
- a state is as large as the plan moves it, or as the controls could in a few steps;
- an output is as large as those move it;
- the cost's scale is its value, as far as those move it.

Only differences count, so that no offset does. A scale may be off tenfold with little harm.
"""

import math

from fhdp_mpc.compiler.seam import MODEL_PRECISION
from fhdp_mpc.solver.arena import SURVEY_ROWS, Arena
from fhdp_mpc.solver.core.algebra import add_combination, add_product, copy, fill
from fhdp_mpc.solver.core.constraints.rows import assess
from fhdp_mpc.solver.core.expansions.functions import expand_cost, is_finite, linearise
from fhdp_mpc.solver.core.expansions.placement import (
    choose_centre,
    move_into_domain,
    place_samples,
)
from fhdp_mpc.solver.core.native import native, tail
from fhdp_mpc.solver.core.stage import first_output_at, highs_at, lows_at, outputs_at

# The rows of `Scratch.survey`, each by slot.
_SPAN, _MAGNITUDE, _ROOM, _SLOPE, _BEND, _STEP, _NEXT, _BEFORE = range(SURVEY_ROWS)
_RESPONSE_STEPS = 10
_FLOAT64_PRECISION = 2.2e-16
# No scale falls below this share of its first value, however still the plan becomes.
_LEAST_SHARE = 1e-3
# A change of this share of a size is rounding, or comes of expanding beside a limit.
_NOTHING = 1e-9
# In a solve no scale changes by more than this at once, or a wild iterate would feed on itself.
_MOST_CHANGE = 4.0
# In an episode, a state's response counts up to this many times its span or its first scale.
_MOST_REACH = 100.0
# With no other evidence, a control limit beyond this is believed only if state limits match it.
_PLAUSIBLE = 1e4


@native
def _survey_plan(arena: Arena) -> None:
    """For each slot: how far the plan moves it, how large it gets, and the room in its limits."""
    model, plan, survey = arena.model, arena.plan, arena.scratch.survey
    steps = min(model.horizon, _RESPONSE_STEPS)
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


@native
def _set_rounding(arena: Arena) -> None:
    scales, largest = arena.scales, 1.0
    for slot in range(arena.model.point_size):
        largest = max(largest, arena.scratch.survey[_MAGNITUDE, slot] / scales.slots[slot])
    if arena.model.cost.values or arena.model.terminal_cost.values:
        largest = max(largest, abs(arena.plan.cost) / scales.cost)
    scales.precision = arena.options.signals[MODEL_PRECISION]
    scales.rounding = min(largest * max(scales.precision, _FLOAT64_PRECISION), 1e-4)
    arena.stage.placed_width = 0.0


@native
def _guess_scales(arena: Arena) -> None:
    """Enough to take a first look at the model with."""
    scales, survey = arena.scales, arena.scratch.survey
    for slot in range(arena.model.point_size):
        size = max(survey[_SPAN, slot], 1e-3 * survey[_MAGNITUDE, slot])
        room = 0.5 * survey[_ROOM, slot]
        scales.slots[slot] = min(size or (room if room < 1e3 else 1.0), room)
    scales.cost = abs(arena.plan.cost) or 1.0


@native
def _look_at(arena: Arena, k: int) -> bool:
    """Expand the stage. Its Jacobians go to the subproblem's, which nothing else needs by now."""
    model, stored, zeros = arena.model, arena.subproblem, arena.scratch.zeros
    point, outputs = arena.plan.points[k], outputs_at(arena.model, k)
    expand_cost(arena, k)
    if outputs.values:
        slopes = stored.output_jacobians[k]
        linearise(arena, outputs, k, tail(point, first_output_at(model, k)), zeros, slopes)
        add_combination(arena.stage.gradient, zeros, slopes, outputs.size, model.point_size)
    if k < model.horizon:
        slopes = stored.jacobians[k]
        linearise(arena, model.dynamics, k, arena.plan.points[k + 1], zeros, slopes)
        add_combination(arena.stage.gradient, zeros, slopes, model.state_size, model.point_size)
    return is_finite(arena, model.dynamics, k)


@native
def _surveyed_stage(arena: Arena, number: int) -> int:
    """The first stage, the middle one, the last with a control, and the last."""
    horizon = arena.model.horizon
    return horizon if number == 3 else number * (horizon - 1) // 2


@native
def _survey_cost(arena: Arena) -> bool:
    """The slope and the bend of the whole cost along each entry of z."""
    model, stage, survey = arena.model, arena.stage, arena.scratch.survey
    fill(survey[_SLOPE], 0.0, model.point_size)
    fill(survey[_BEND], 0.0, model.point_size)
    place_samples(arena)
    arena.search.drops_curvature = 1
    for number in range(4):
        k = _surveyed_stage(arena, number)
        choose_centre(arena, k)
        if not _look_at(arena, k):
            move_into_domain(arena, k)
            if not _look_at(arena, k):
                return False
        share = 1.0 if k == model.horizon else model.horizon / 3
        for i in range(model.point_size):
            survey[_SLOPE, i] += share * abs(stage.gradient[i])
            survey[_BEND, i] += share * abs(stage.hessian[i, i])
    for i in range(model.point_size):  # a linear cost's second differences are rounding alone
        size = arena.scales.slots[i]
        if survey[_BEND, i] * size < 1e-3 * survey[_SLOPE, i]:
            survey[_BEND, i] = 0.0
    return True


@native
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
        for k in range(first, first + min(model.horizon, _RESPONSE_STEPS)):
            stage = min(k, model.horizon - 1)
            step[n + j] = lows_at(model, stage)[n + j] < highs_at(model, stage)[n + j]
            fill(following, 0.0, n)
            add_product(following, slopes, step, n, m)
            for i in range(n):
                growth = slopes[i, i] - min(max(slopes[i, i], -1.0), 1.0)
                step[i] = following[i] - growth * step[i]
                response[i] = max(response[i], abs(step[i]))


@native
def _worthwhile_cost(arena: Arena) -> float:
    """What Newton steps along the axes would gain, which for a quadratic is the cost itself."""
    survey, gain = arena.scratch.survey, 0.0
    for i in range(arena.model.point_size):
        if survey[_BEND, i]:
            gain += 0.5 * survey[_SLOPE, i] ** 2 / survey[_BEND, i]
    cost = abs(arena.plan.cost)
    return min(gain, cost) if gain > 1e-20 * cost else cost


@native
def _control_scale(arena: Arena, j: int) -> float:
    survey, response, slot = arena.scratch.survey, arena.scratch.root[j], arena.model.state_size + j
    bend, least, most, fills_room = survey[_BEND, slot], math.inf, 0.0, math.inf
    for i in range(arena.model.state_size):
        bend += survey[_BEND, i] * response[i] ** 2
        fills_room = min(fills_room, survey[_ROOM, i] / response[i])
        if response[i] and survey[_SPAN, i]:
            least = min(least, survey[_SPAN, i] / response[i])
            most = max(most, survey[_SPAN, i] / response[i])
    worthwhile = math.sqrt(2 * _worthwhile_cost(arena) / bend) if bend else 0.0
    size = max(worthwhile, 0.5 * survey[_SPAN, slot])
    size = size or (math.sqrt(least * most) if most else survey[_MAGNITUDE, slot] or 1.0)
    half = 0.5 * survey[_ROOM, slot]
    if half == math.inf:
        return size
    # Limits may be far wider than anything that happens, or stand for none at all.
    useful = math.sqrt(2 * abs(arena.plan.cost) / bend) if bend else 0.0
    if useful:
        return min(half, max(30 * useful, survey[_SPAN, slot]))
    is_plausible = half < _PLAUSIBLE or (
        half < _PLAUSIBLE**2 and half < 100 * fills_room < math.inf
    )
    return half if is_plausible else min(half, 10 * size)


@native
def _idle_scale(arena: Arena, j: int) -> float:
    """For a state that nothing moves: its size, unless the cost or another state feels less."""
    sizes, survey = arena.scales.slots, arena.scratch.survey
    least = survey[_MAGNITUDE, j] or sizes[j]
    if survey[_BEND, j] and arena.plan.cost:
        least = min(least, math.sqrt(2 * _worthwhile_cost(arena) / survey[_BEND, j]))
    slopes = arena.subproblem.jacobians[0]
    for i in range(arena.model.state_size):
        if i != j and slopes[i, j] and survey[_NEXT, i] > _NOTHING * sizes[i]:
            least = min(least, survey[_NEXT, i] / abs(slopes[i, j]))
    return least


@native
def _measure_point(arena: Arena) -> None:
    model, sizes, survey = arena.model, arena.scales.slots, arena.scratch.survey
    n = model.state_size
    for j in range(model.control_size):
        _respond(arena, j)
        sizes[n + j] = _control_scale(arena, j)
    for i in range(n):
        span, reach = survey[_SPAN, i], 0.0
        for j in range(model.control_size):
            reach = max(reach, arena.scratch.root[j, i] * sizes[n + j])
        # A response can overshoot by far where the model is not linear, and beside a singularity
        # without bound. Then the episode's first scale is the better guide.
        if arena.episode.has_plan:
            first = arena.scales.least_slots[i] * (1 / _LEAST_SHARE)
            reach = min(reach, _MOST_REACH * max(first, span))
        survey[_NEXT, i] = max(span, min(reach, 2 * span), 0.1 * reach)
    for i in range(n):
        idle = _idle_scale(arena, i)
        survey[_STEP, i] = survey[_NEXT, i] if survey[_NEXT, i] > _NOTHING * idle else idle
    for i in range(n):
        sizes[i] = min(survey[_STEP, i], 0.5 * survey[_ROOM, i])


@native
def _measure_outputs(arena: Arena) -> None:
    model, sizes, survey = arena.model, arena.scales.slots, arena.scratch.survey
    for slot in range(model.point_size, model.slot_count):
        size = survey[_SPAN, slot]
        if slot >= model.point_size + model.outputs.size:  # it has no span, but may have far to go
            value, is_equality = (
                arena.plan.points[model.horizon, slot],
                lows_at(model, 0)[slot] == 0,
            )
            size = abs(value) if is_equality else max(value, 0.0)
        for number in range(4):
            k = _surveyed_stage(arena, number)
            row = slot - first_output_at(model, k)
            if 0 <= row < outputs_at(model, k).size:
                for i in range(model.point_size):
                    size = max(size, abs(arena.subproblem.output_jacobians[k, row, i]) * sizes[i])
        sizes[slot] = max(size, 1e-2 * survey[_MAGNITUDE, slot]) or 1.0


@native
def _measure_cost(arena: Arena) -> None:
    scales, survey, variation = arena.scales, arena.scratch.survey, 0.0
    for i in range(arena.model.point_size):
        variation += scales.slots[i] * (
            survey[_SLOPE, i] + 0.5 * survey[_BEND, i] * scales.slots[i]
        )
    cost = abs(arena.plan.cost)
    scales.cost = min(max(cost, 1e-2 * variation), variation) or cost or 1.0


@native
def _settle(arena: Arena) -> None:
    """Keep the scales finite and above their floors, and work out what follows from them."""
    model, scales = arena.model, arena.scales
    for slot in range(model.slot_count):
        size = max(scales.slots[slot], scales.least_slots[slot])
        scales.slots[slot] = size if 1e-100 < size < 1e100 else 1.0
    scales.cost = max(scales.cost, _LEAST_SHARE**2 * scales.first_cost)
    if not 1e-200 < scales.cost < 1e200:
        scales.cost = 1.0
    for j in range(model.control_size):
        slot, stages = model.state_size + j, 0
        for k in range(model.horizon):
            stages += lows_at(model, k)[slot] < highs_at(model, k)[slot]
        scales.damping[j] = scales.cost / (max(stages, 1) * scales.slots[slot] ** 2)
    _set_rounding(arena)


@native
def _limit_change(arena: Arena, cost_before: float) -> None:
    scales, before = arena.scales, arena.scratch.survey[_BEFORE]
    for slot in range(arena.model.slot_count):
        least, most = before[slot] / _MOST_CHANGE, before[slot] * _MOST_CHANGE
        scales.slots[slot] = min(max(scales.slots[slot], least), most)
    least, most = cost_before / _MOST_CHANGE**2, cost_before * _MOST_CHANGE**2
    scales.cost = min(max(scales.cost, least), most)


@native
def measure_scales(arena: Arena) -> None:
    """The plan must be finite."""
    scales, plan = arena.scales, arena.plan
    _survey_plan(arena)
    if not scales.is_measured:
        _guess_scales(arena)
        _settle(arena)
    cost_before = scales.cost
    copy(arena.scratch.survey[_BEFORE], scales.slots, arena.model.slot_count)
    for _ in range(1 if scales.is_measured else 2):
        if _survey_cost(arena):
            _measure_point(arena)
            _measure_outputs(arena)
            _measure_cost(arena)
        if scales.is_measured:
            _limit_change(arena, cost_before)
        _settle(arena)
    if not scales.first_cost:
        scales.first_cost = scales.cost
        for slot in range(arena.model.slot_count):
            scales.least_slots[slot] = _LEAST_SHARE * scales.slots[slot]
    scales.is_measured, scales.measured_at = 1, abs(plan.cost)
    assess(arena, plan.cost - plan.soft_cost)


@native
def forget_scales(arena: Arena) -> None:
    """The next measurement starts from nothing but the floors of the episode's first plan."""
    arena.scales.is_measured = 0
    if not arena.episode.has_plan:
        arena.scales.first_cost = 0.0
        fill(arena.scales.least_slots, 0.0, arena.model.slot_count)


@native
def are_scales_stale(arena: Arena) -> bool:
    """Whether the episode has moved on to sizes of another order."""
    scales, points, cost = arena.scales, arena.plan.points, abs(arena.plan.cost)
    if not scales.is_measured or scales.precision != arena.options.signals[MODEL_PRECISION]:
        return True
    if cost > 30 * max(scales.cost, scales.measured_at):
        return True
    if scales.cost > 30 * scales.first_cost and cost < 1e-2 * scales.measured_at:
        return True
    for i in range(arena.model.state_size):
        if abs(points[arena.model.horizon, i] - points[0, i]) > 30 * scales.slots[i]:
            return True
    return False
