"""Expansions from values at sigma points. `solver.stencils` prepares the points and weights.

With points ξᵢ, weights wᵢ, a covariance ΛΛᵀ and qᵢ = Q(ẑ + Λξᵢ) − Q(ẑ), the Fourier–Hermite fit
of Hassan and Särkkä is

    ∇Q = Λ⁻ᵀ Σ wᵢ qᵢ ξᵢ        ∇²Q = Λ⁻ᵀ Σ wᵢ qᵢ (ξᵢξᵢᵀ − I) Λ⁻¹
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena, Function
from fhdp_mpc.solver.core.algebra import add_combination, blocks_in, copy, dot, fill, multiply
from fhdp_mpc.solver.core.native import call_kernel, lanes, splat, sum_lanes, tail, unzipped
from fhdp_mpc.solver.core.stage import parameters_at
from fhdp_mpc.solver.records import Matrix, Vector


def sample(
    arena: Arena, function: Function, k: int, reference: Vector, weights: Vector, is_curved: bool
) -> None:
    """Fill `changes` Δ = f − reference and `scores` = weights·Δ, plus ½ ΔᵀSΔ if it `is_curved`."""
    parameters, centre, scratch = parameters_at(arena.model, k), arena.stage.centre, arena.scratch
    curvature = arena.stage.value_hessian[0] if is_curved else scratch.zeros
    arguments = (reference, weights, curvature, scratch.changes, scratch.scores)
    kernel = function.sigma if is_curved else function.flat or function.sigma
    call_kernel(kernel, (parameters, centre, function.offsets, *arguments, function.point_count))


def sample_axes(arena: Arena, function: Function, k: int, reference: Vector) -> None:
    """Fill just those `changes` that the Jacobian needs."""
    model, scratch, zeros = arena.model, arena.scratch, arena.scratch.zeros
    first, width = function.first_axis_block, LANES * function.size
    count = 2 * model.point_size if function.has_axes else function.point_count
    axes, size = tail(scratch.changes, width * first), width * blocks_in(count)
    if function.has_kept_changes:
        skipped, end = function.first_nonlinear >> 1, width * ((function.nonlinear_end + 1) >> 1)
        copy(axes, function.kept_changes, width * skipped)
        copy(tail(axes, end), tail(function.kept_changes, end), size - end)
        first, count = first + skipped, 2 * function.nonlinear_end - LANES * skipped
    place = parameters_at(model, k), arena.stage.centre, function.offsets[first]
    results = tail(scratch.changes, width * first), scratch.scores
    call_kernel(function.flat or function.sigma, (*place, reference, zeros, zeros, *results, count))
    is_dynamics = function.number == model.dynamics.number
    if function.keeps_changes and is_dynamics and not function.has_kept_changes:
        copy(function.kept_changes, axes, size)
        is_finite = math.isfinite(dot(axes, axes, size))
        function.has_kept_changes = is_finite and not model.parameters.last_row


def _weighted_sum(function: Function, row: int, samples: Vector, distance: int) -> float:
    """One row of the stencil, over samples whose blocks are `distance` blocks apart."""
    total = splat(0.0)
    for term in range(function.row_starts[row], function.row_starts[row + 1]):
        block = distance * function.row_blocks[term]
        total += lanes(function.row_weights)[term] * lanes(samples)[block]
    return sum_lanes(total)


def fit_hessian(arena: Arena, function: Function) -> None:
    """Add the Hessian that the rule makes of `scores`, which become relative to the centre's."""
    scores, count, hessian = arena.scratch.scores, function.point_count, arena.stage.hessian
    at_centre, first_row = scores[count - 1], 1 + arena.model.point_size
    lanes(scores)[: blocks_in(count)] -= at_centre
    lanes(scores)[blocks_in(count)] = _weighted_sum(function, 0, scores, 1)
    for entry in range(function.entry_count):
        i, j = function.entry_rows[entry], function.entry_columns[entry]
        factor = function.inverse_widths[i] * function.inverse_widths[j]
        hessian[i, j] += factor * _weighted_sum(function, first_row + entry, scores, 1)
        hessian[j, i] = hessian[i, j]


def fit(arena: Arena, function: Function) -> None:
    """Add the gradient and the Hessian that the rule makes of `scores`."""
    fit_hessian(arena, function)
    for i in range(arena.model.point_size):
        slope = _weighted_sum(function, 1 + i, arena.scratch.scores, 1)
        arena.stage.gradient[i] += function.inverse_widths[i] * slope


def _central_differences(arena: Arena, function: Function, jacobian: Matrix) -> None:
    """The Jacobian from the axis points. Two blocks of them make one block of its columns."""
    size, m, changes = function.size, arena.model.point_size, lanes(arena.scratch.changes)
    for block in range(blocks_in(m)):
        first = size * (function.first_axis_block + 2 * block)
        second = first + size if LANES * block + 2 < m else first
        factor = lanes(function.inverse_widths)[block] * lanes(function.axis_factors)[block]
        for i in range(size):
            ahead, behind = unzipped(changes[first + i], changes[second + i])
            lanes(jacobian)[i, block] = (ahead - behind) * factor
    for j in range(m, LANES * blocks_in(m)):  # the padding's lanes may have held NaN
        jacobian[:size, j] = 0.0


def fit_jacobian(arena: Arena, function: Function, jacobian: Matrix) -> None:
    """The statistical linearisation of `changes`."""
    if function.has_axes:
        _central_differences(arena, function, jacobian)
        return
    for i in range(function.size):
        changes = tail(arena.scratch.changes, LANES * i)
        for j in range(arena.model.point_size):
            slope = _weighted_sum(function, 1 + j, changes, function.size)
            jacobian[i, j] = function.inverse_widths[j] * slope


def _add_skipped_pairs(arena: Arena) -> None:
    """What UT5's points along two axes would add where one axis enters f linearly.

    There f is the sum of its changes along each axis, so V∘f differs from the sum of its
    changes by a product through S alone.
    """
    model, stage, scratch = arena.model, arena.stage, arena.scratch
    n, m, function, shift = model.state_size, model.point_size, model.dynamics, scratch.vector
    _central_differences(arena, function, stage.jacobian)
    axes = tail(scratch.changes, LANES * n * function.first_axis_block)
    for i in range(n):  # a sixth of the sum of the axis points' changes
        total = splat(0.0)
        for block in range(m >> 1):
            total += lanes(axes)[n * block + i]
        odd = tail(axes, LANES * (n * (m >> 1) + i))
        scratch.errors[i] = (sum_lanes(total) + (odd[0] + odd[1] if m & 1 else 0.0)) * (1 / 6)
    multiply(scratch.product, stage.value_hessian, stage.jacobian, n, n, m, False)
    multiply(scratch.square, stage.jacobian, scratch.product, m, n, m, False)
    fill(shift, 0.0, m)
    add_combination(shift, scratch.errors, scratch.product, n, m)
    for block in range(blocks_in(m)):
        lanes(stage.gradient)[block] += lanes(function.is_linear)[block] * lanes(shift)[block]
        for i in range(m):
            skipped = lanes(function.skipped_pairs)[i, block]
            lanes(stage.hessian)[i, block] += skipped * lanes(scratch.square)[i, block]


def add_sigma_value(arena: Arena, k: int) -> None:
    """Add the fit of V(f(z))."""
    function, stage = arena.model.dynamics, arena.stage
    following = arena.plan.points[k + 1]
    sample(arena, function, k, following, stage.value_gradient, True)
    fit(arena, function)
    if function.skips_pairs:
        _add_skipped_pairs(arena)
