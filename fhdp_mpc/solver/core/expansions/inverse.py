"""Runs a batch of points backward through the dynamics, for UDP."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import NO_INVERSE, NOT_FINITE, RUNNING, Arena, Function
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import blocks_in, copy, solve
from fhdp_mpc.solver.core.expansions.sigma import fit_jacobian, sample_axes
from fhdp_mpc.solver.core.native import as_matrix, call_kernel, lane_of, lanes, stride
from fhdp_mpc.solver.core.stage import parameters_at


def _evaluate(arena: Arena, function: Function, k: int, count: int) -> None:
    """`images` = function(`points`)."""
    points, images, step = arena.scratch.points, arena.scratch.images, stride(arena.scratch.points)
    call_kernel(function.values, (parameters_at(arena.model, k), points, step, images, step, count))


def _invert_jacobian(arena: Arena, k: int) -> int:
    """Put (∂f/∂x)⁻¹, in scales, in columns n…2n of `system`."""
    n, system, sizes = arena.model.state_size, arena.scratch.system, arena.scales.slots
    sample_axes(arena, arena.model.dynamics, k, arena.plan.points[k + 1])
    fit_jacobian(arena, arena.model.dynamics, system)
    for i in range(n):
        for j in range(n):
            system[i, j] *= sizes[j] / sizes[i]
            system[i, n + j] = arena.scratch.identity[i, j]
            if not math.isfinite(system[i, j]):
                return NOT_FINITE
    if not solve(system, n, 2 * n):
        return NO_INVERSE
    for i in range(n):  # it may be singular but for noise
        if not all(abs(system[i, j]) * tuning.TIGHTEST_FEASIBILITY < 1 for j in range(n, 2 * n)):
            return NO_INVERSE
    return RUNNING


def _invert_dynamics(arena: Arena, k: int) -> int:
    """Solve f(x, u) = target for each point, by Newton's method with the plan's Jacobian."""
    n, m, scratch = arena.model.state_size, arena.model.point_size, arena.scratch
    points, sizes = scratch.points, arena.scales.slots
    targets = as_matrix(scratch.cloud[0], LANES * n)
    outcome = _invert_jacobian(arena, k)
    if outcome != RUNNING:
        return outcome
    for block in range(blocks_in(2 * m)):
        copy(targets[block], points[block], LANES * n)
        lanes(points)[block, :n] = arena.plan.points[k, :n]
    first = miss = 0.0
    for turn in range(2 * tuning.PATIENCE):
        _evaluate(arena, arena.model.dynamics, k, 2 * m)
        last, miss = miss, 0.0
        for block in range(blocks_in(2 * m)):
            used = min(2 * m - LANES * block, LANES)
            for j in range(n):
                residual = (lanes(scratch.images)[block, j] - lanes(targets)[block, j]) / sizes[j]
                miss += sum(abs(lane_of(residual, lane)) for lane in range(used))
                lanes(points)[block, :n] -= sizes[:n] * scratch.system[:n, n + j] * residual
        first = first if turn else miss
        is_rounding = last <= miss <= tuning.CLEAR * first  # as in a float32 model
        if is_rounding or not miss > tuning.TIGHTEST_FEASIBILITY * first:
            break
    for block in range(blocks_in(2 * m)):
        copy(scratch.images[block], points[block], LANES * n)
    # A miss may come from leaving the model's domain, which says nothing of an inverse.
    return RUNNING if miss <= tuning.CLEAR * first < math.inf else NOT_FINITE


def send_backward(arena: Arena, k: int) -> int:
    """Fill `images` with the (x, u) from which each (x_next, u) in `points` is reached."""
    model, scratch, m = arena.model, arena.scratch, arena.model.point_size
    outcome = RUNNING
    if model.backward_dynamics.values:
        _evaluate(arena, model.backward_dynamics, k, 2 * m)
    else:
        outcome = _invert_dynamics(arena, k)
    n, blocks = model.state_size, blocks_in(2 * m)
    lanes(scratch.images)[:blocks, n:m] = lanes(scratch.points)[:blocks, n:m]
    lanes(scratch.images)[:blocks, m : LANES * blocks_in(m)] = 0.0
    return outcome
