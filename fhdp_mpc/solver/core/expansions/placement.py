"""Where a stage is sampled: at distances that suit the scales, and within the model's domain."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import SAMPLED, Arena, Function
from fhdp_mpc.solver.core.algebra import add_combination, blocks_in, fill
from fhdp_mpc.solver.core.native import (
    block_of,
    call_kernel,
    clip,
    lane_in,
    lanes,
    larger,
    native,
    smaller,
    splat,
    stride,
    sum_lanes,
)
from fhdp_mpc.solver.core.stage import highs_at, lows_at, note_fault, outputs_at, parameters_at

# A scale is about the range of a variable, and a model bends within a fraction of that.
_UNIT = 0.05
_WIDE_UNIT = (
    0.5  # for costs and constraints, whose bias V does not magnify and whose kinks it blurs
)
# In scales. Derivatives are taken this far within a limit, on the side of any kink that counts.
_LEAST_REACH = 1e-10
# At the edge of a domain, slopes may be boundless. A solve's first look at a point there is from
# this far inside, and each later one from a quarter as far.
_FIRST_MARGIN = 0.05


@native
def _place(arena: Arena, function: Function) -> None:
    if function.expansion != SAMPLED:
        return
    model, scales = arena.model, arena.scales
    closest = math.exp(math.log(scales.rounding) / 3)  # any closer, and rounding takes over
    unit = _UNIT if function.number == model.dynamics.number else _WIDE_UNIT
    for j in range(model.point_size):
        width, radius = scales.width if function.shrinks else 1.0, function.radii[j]
        if function.is_scaled and radius:
            width = scales.slots[j] * max(unit * width, closest / radius)
        room = highs_at(model, 0)[j] - lows_at(model, 0)[j]
        if 0 < room < 2.1 * width * radius:
            width = room / (2.1 * radius)
        function.widths[j], function.inverse_widths[j] = width, 1 / width
        arena.stage.reach[j] = max(arena.stage.reach[j], 1.001 * width * radius)
    for block in range(blocks_in(function.point_count)):
        source, target = lanes(function.unit_offsets)[block], lanes(function.offsets)[block]
        for j in range(model.point_size):
            target[j] = function.widths[j] * source[j]


@native
def place_samples(arena: Arena) -> None:
    """Bring the points of every function up to date with the scales."""
    model, scales, stage = arena.model, arena.scales, arena.stage
    if stage.placed_width != scales.width:
        stage.placed_width = scales.width
        for j in range(model.point_size):
            stage.reach[j] = max(_LEAST_REACH, 8 * scales.rounding) * scales.slots[j]
        _place(arena, model.dynamics)
        _place(arena, model.cost)
        _place(arena, model.terminal_cost)
        _place(arena, model.outputs)
        _place(arena, model.terminal_outputs)
    share = 0.0
    if arena.search.is_cold or arena.plan.rejections:
        share = _FIRST_MARGIN / (1 << 2 * min(arena.plan.iterations, 30))
    for j in range(model.point_size):
        stage.margin[j] = max(stage.reach[j], share * scales.slots[j])


@native
def choose_centre(arena: Arena, k: int) -> None:
    """The plan's point, moved just so far that the samples about it keep within its limits."""
    model, stage = arena.model, arena.stage
    lows, highs = lanes(lows_at(model, k)), lanes(highs_at(model, k))
    for block in range(blocks_in(model.point_size)):
        room = 0.25 * (highs[block] - lows[block])
        reach = larger(lanes(stage.reach)[block], smaller(lanes(stage.margin)[block], room))
        point = lanes(arena.plan.points)[k, block]
        inside = clip(point, lows[block] + reach, highs[block] - reach)
        lanes(stage.centre)[block] = clip(inside, point - 2.0 * reach, point + 2.0 * reach)


@native
def return_to_plan(arena: Arena, k: int) -> None:
    """Turn the gradient at the centre into that at the plan's point."""
    stage, back, m = arena.stage, arena.scratch.vector, arena.model.point_size
    if not (arena.model.is_sampled or arena.search.is_cold or arena.plan.rejections):
        return
    moved = splat(0.0)
    for block in range(blocks_in(m)):
        lanes(back)[block] = lanes(arena.plan.points)[k, block] - lanes(stage.centre)[block]
        moved += lanes(back)[block] * lanes(back)[block]
    if sum_lanes(moved) != 0:
        add_combination(stage.gradient, back, stage.hessian, m, m)


@native
def _find_edges(arena: Arena, function: Function, k: int) -> None:
    """Along each axis where the function is finite on one side alone, mark that in `vector`."""
    m, stage, scratch = arena.model.point_size, arena.stage, arena.scratch
    if not function.values:
        return
    for point in range(2 * m):
        for i in range(m):
            step = (1 - 2 * (point % 2)) * stage.reach[i] if i == point // 2 else 0.0
            scratch.points[block_of(point), LANES * i + lane_in(point)] = stage.centre[i] + step
    distance, parameters = stride(scratch.points), parameters_at(arena.model, k)
    call_kernel(
        function.values, (parameters, scratch.points, distance, scratch.images, distance, 2 * m)
    )
    for point in range(2 * m):
        for i in range(function.size):
            if not math.isfinite(scratch.images[block_of(point), LANES * i + lane_in(point)]):
                scratch.vector[point // 2] = 2 * (point % 2) - 1
                note_fault(arena, function, k, i, True)
                break


@native
def move_into_domain(arena: Arena, k: int) -> int:
    """Move the centre away from wherever the samples about it are not finite.

    Curvature means little so near an edge, so this drops it. Returns the setting to go back to.
    """
    model, stage, away = arena.model, arena.stage, arena.scratch.vector
    fill(away, 0.0, model.point_size)
    _find_edges(arena, outputs_at(model, k), k)
    _find_edges(arena, model.terminal_cost if k == model.horizon else model.cost, k)
    if k < model.horizon:
        _find_edges(arena, model.dynamics, k)
    for i in range(model.point_size):
        stage.centre[i] += 1.5 * away[i] * stage.margin[i]
    dropped, arena.search.drops_curvature = arena.search.drops_curvature, 1
    return dropped
