"""Where a stage is sampled: at distances that suit the scales, and within the model's domain."""

import math

from fhdp_mpc.solver.arena import SAMPLED, Arena, Function
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_combination, blocks_in, fill
from fhdp_mpc.solver.core.native import (
    call_kernel,
    clip,
    in_lane,
    lanes,
    larger,
    smaller,
    splat,
    stride,
    sum_lanes,
)
from fhdp_mpc.solver.core.stage import (
    cost_at,
    highs_at,
    lows_at,
    note_fault,
    outputs_at,
    parameters_at,
)


def _place(arena: Arena, function: Function) -> None:
    if function.expansion != SAMPLED:
        return
    model, scales = arena.model, arena.scales
    # Rounding and bias balance at its cube root for a slope, and its fourth root for a curvature.
    closest = math.exp(math.log(scales.rounding) / 3.5)
    is_dynamics = function.number == model.dynamics.number
    unit = tuning.DYNAMICS_RADIUS if is_dynamics else tuning.COST_RADIUS
    for j in range(model.point_size):
        width, radius = scales.width if function.shrinks else 1.0, function.radii[j]
        if function.is_scaled and radius:
            width = scales.slots[j] * max(unit * width, closest / radius)
        room = highs_at(model, 0)[j] - lows_at(model, 0)[j]
        if 0 < room < 3 * width * radius:  # the points fit between the limits, and can move
            width = room / (3 * radius)
        function.widths[j], function.inverse_widths[j] = width, 1 / width
        arena.stage.reach[j] = max(arena.stage.reach[j], width * radius)
    for block in range(blocks_in(function.point_count)):
        source, target = lanes(function.unit_offsets)[block], lanes(function.offsets)[block]
        target[: model.point_size] = function.widths[:] * source[:]


def is_keeping_margin(arena: Arena) -> bool:
    """Whether a point on a limit or an edge is expanded from well inside it."""
    return arena.search.rejections != 0 or (arena.search.is_cold != 0 and not arena.plan.iterations)


def place_samples(arena: Arena) -> None:
    """Bring the points of every function up to date with the scales."""
    model, scales, stage, m = arena.model, arena.scales, arena.stage, arena.model.point_size
    model.dynamics.has_kept_changes = 0
    if stage.placed_width != scales.width:
        stage.placed_width = scales.width
        stage.reach[:m] = 0.0
        _place(arena, model.dynamics)
        _place(arena, model.cost)
        _place(arena, model.terminal_cost)
        _place(arena, model.outputs)
        _place(arena, model.terminal_outputs)
        # Strictly within a limit, on the side of a kink that counts.
        stage.reach[:m] += max(tuning.NEGLIGIBLE, 8 * scales.rounding) * scales.slots[:m]
    share = 0.0
    if is_keeping_margin(arena):
        share = tuning.EDGE_MARGIN / (1 << 2 * min(arena.plan.iterations, 30))
    stage.margin[:m] = max(stage.reach[:m], share * scales.slots[:m])


def is_smoothing(arena: Arena) -> bool:
    """Whether SPDP's points see a smoothed cost: they have been widened, or were given wide."""
    return arena.scales.width > (arena.options.least_width if arena.model.has_own_points else 1.0)


def narrow_points(arena: Arena) -> None:
    scales = arena.scales
    factor = tuning.SLOW_NARROWING if scales.width > 1 else arena.options.narrowing
    scales.width = max(scales.width * factor, arena.options.least_width)


def widen_points(arena: Arena) -> bool:
    """At a kink, a smoothed cost still has a slope to follow. False if the last try was in vain."""
    search, cost = arena.search, arena.plan.cost
    if not (arena.options.widest and abs(search.widened_cost - cost) > search.negligible):
        return False
    arena.scales.width, search.widened_cost = arena.options.widest, cost
    arena.plan.regularisation = tuning.FIRST_REGULARISATION
    search.rejections = search.short_steps = 0
    return True


def choose_centre(arena: Arena, k: int) -> None:
    """The plan's point, moved just so far that the samples about it keep within its limits."""
    model, stage = arena.model, arena.stage
    stage.is_at_edge = 0
    lows, highs = lanes(lows_at(model, k)), lanes(highs_at(model, k))
    for block in range(blocks_in(model.point_size)):
        room = 0.25 * (highs[block] - lows[block])
        reach = larger(lanes(stage.reach)[block], smaller(lanes(stage.margin)[block], room))
        point = lanes(arena.plan.points)[k, block]
        inside = clip(point, lows[block] + reach, highs[block] - reach)
        lanes(stage.centre)[block] = clip(inside, point - 2.0 * reach, point + 2.0 * reach)


def return_to_plan(arena: Arena, k: int) -> None:
    """Turn the gradient at the centre into that at the plan's point."""
    stage, back, m = arena.stage, arena.scratch.vector, arena.model.point_size
    if not (arena.model.is_sampled or arena.search.is_cold or arena.search.rejections):
        return
    moved = splat(0.0)
    for block in range(blocks_in(m)):
        lanes(back)[block] = lanes(arena.plan.points)[k, block] - lanes(stage.centre)[block]
        moved += lanes(back)[block] * lanes(back)[block]
    if sum_lanes(moved) != 0:
        add_combination(stage.gradient, back, stage.hessian, m, m)


def _find_edges(arena: Arena, function: Function, k: int) -> None:
    """Along each axis where the function is finite on one side alone, mark that in `vector`."""
    m, stage, scratch = arena.model.point_size, arena.stage, arena.scratch
    if not function.values:
        return
    for point in range(2 * m):
        own, axis = in_lane(scratch.points, point), point // 2
        own[:m] = stage.centre[:m]
        own[axis] += (1 - 2 * (point % 2)) * stage.reach[axis]
    distance, parameters = stride(scratch.points), parameters_at(arena.model, k)
    call_kernel(
        function.values, (parameters, scratch.points, distance, scratch.images, distance, 2 * m)
    )
    for point in range(2 * m):
        for i in range(function.size):
            if not math.isfinite(in_lane(scratch.images, point)[i]):
                scratch.vector[point // 2] = 2 * (point % 2) - 1
                note_fault(arena, function, k, i, True)
                break


def move_into_domain(arena: Arena, k: int) -> None:
    """Move the centre away from wherever the samples about it are not finite."""
    model, stage, away = arena.model, arena.stage, arena.scratch.vector
    fill(away, 0.0, model.point_size)
    stage.is_at_edge = 1
    _find_edges(arena, outputs_at(model, k), k)
    _find_edges(arena, cost_at(model, k), k)
    if k < model.horizon:
        _find_edges(arena, model.dynamics, k)
    is_given = k == 0 and model.dynamics.expansion == SAMPLED  # the start, whose slopes can go
    for i in range(model.state_size if is_given else 0, model.point_size):
        stage.centre[i] += 1.5 * away[i] * stage.margin[i]
