"""Carries the dynamics' curvature along with the plan, as in Bock's multi-level iterations.

Curvature costs more than the slopes alone, and by sigma points far more. So a warm step takes the
slopes of every stage, and the curvature Σ λᵢ ∇²fᵢ of just a few in turn. Only the speed of
convergence depends on the curvature, and not the plan that is converged to.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import SAMPLED, Arena
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, dot, fill, tile_at
from fhdp_mpc.solver.core.expansions.functions import linearise
from fhdp_mpc.solver.core.expansions.placement import choose_centre
from fhdp_mpc.solver.core.native import call_kernel, in_lane, lanes, stride, transposed
from fhdp_mpc.solver.core.stage import parameters_at
from fhdp_mpc.solver.records import Matrix, Vector


def is_reusing_curvature(arena: Arena) -> bool:
    return arena.curvature.period != 0 and not arena.search.is_cold


def shift_curvature(arena: Arena) -> None:
    """On an even grid, stages lie in a ring by their time. The new last one starts with none:
    its neighbour's would be handed on for ever."""
    stored, horizon, time = arena.curvature.stages, arena.model.horizon, arena.episode.time
    if arena.curvature.period and not arena.plan.has_curvature:
        fill(stored[0, 0], 0.0, horizon * stride(stored))
        arena.plan.has_curvature = 1
    if arena.curvature.period and arena.model.shifted_stages == horizon - 1:
        fill(stored[(time + horizon - 1) % horizon, 0], 0.0, stride(stored))


def _drop_missing_slopes(arena: Arena, k: int, jacobian: Matrix) -> None:
    """On a singularity, the variables that do have slopes may yet lead the plan off it."""
    n = arena.model.state_size
    for i in range(n):
        for j in range(arena.model.point_size):
            if not math.isfinite(jacobian[i, j]):
                jacobian[i, j] = 0.0
                arena.search.lacks_slopes |= k > 0 or j >= n  # the start's are not needed


def _take_slopes(arena: Arena, k: int, jacobian: Matrix) -> None:
    dynamics, following = arena.model.dynamics, arena.plan.points[k + 1]
    linearise(arena, dynamics, k, following, arena.scratch.zeros, jacobian, False)
    if arena.stage.is_at_edge and dynamics.expansion == SAMPLED:
        _drop_missing_slopes(arena, k, jacobian)


def _take_slopes_in_lanes(arena: Arena, first: int) -> None:
    model, points, slopes = arena.model, arena.scratch.points, arena.model.dynamics.slopes
    m, jacobians, last = model.point_size, arena.subproblem.jacobians, model.horizon - 1
    for lane in range(LANES):  # those past the last stage repeat it
        choose_centre(arena, min(first + lane, last))
        in_lane(points, lane)[:m] = arena.stage.centre[:m]
    call_kernel(model.dynamics.jacobians, (parameters_at(model, 0), points, 0, slopes, 0, LANES))
    a, b = lanes(jacobians[first, 0]), lanes(jacobians[min(first + 1, last), 0])
    c, d = lanes(jacobians[min(first + 2, last), 0]), lanes(jacobians[min(first + 3, last), 0])
    for i in range(model.state_size * blocks_in(m)):
        a[i], b[i], c[i], d[i] = transposed(*tile_at(slopes, LANES * i, 0))


def take_all_slopes(arena: Arena) -> None:
    """Fill `Subproblem.jacobians`. Stages can share a block where they share their parameters."""
    if arena.model.dynamics.jacobians and not arena.model.parameters.last_row:
        for first in range(0, arena.model.horizon, 4):
            _take_slopes_in_lanes(arena, first)
        return
    for k in range(arena.model.horizon):
        choose_centre(arena, k)
        _take_slopes(arena, k, arena.subproblem.jacobians[k])


def _add_stored_curvature(arena: Arena, k: int, costate: Vector) -> None:
    """It is renewed first if it is this stage's turn."""
    model, dynamics, period = arena.model, arena.model.dynamics, arena.curvature.period
    hessian = arena.stage.hessian[dynamics.first_nonlinear]
    size = (dynamics.nonlinear_end - dynamics.first_nonlinear) * stride(arena.stage.hessian)
    turn = arena.episode.time if model.shifted_stages == model.horizon - 1 else 0
    stored = arena.curvature.stages[(turn + k) % model.horizon, 0]
    # A stage's number falls by one at each step, so the same numbers meet every stage in turn.
    # They start half a period in, since stage 0 is about to go.
    if (k + arena.plan.iterations + (period >> 1)) % period:
        add_scaled(hessian, 1.0, stored, size)
        return
    stored[:size] = -hessian[:size]
    linearise(arena, dynamics, k, arena.plan.points[k + 1], costate, arena.scratch.square, True)
    add_scaled(stored, 1.0, hessian, size)
    if not math.isfinite(dot(stored, stored, size)):
        fill(stored, 0.0, size)


def linearise_dynamics(
    arena: Arena, k: int, costate: Vector, jacobian: Matrix, has_slopes: bool, has_curvature: bool
) -> None:
    """Fill `jacobian` unless it `has_slopes`, and with curvature add that to the Hessian.

    A restart's candidate goes without: its own would spoil that of the plan, which may yet stay.
    """
    if has_curvature and not is_reusing_curvature(arena):
        dynamics, following = arena.model.dynamics, arena.plan.points[k + 1]
        linearise(arena, dynamics, k, following, costate, jacobian, True)
        return
    if not has_slopes:
        _take_slopes(arena, k, jacobian)
    if has_curvature and arena.plan.has_curvature:
        _add_stored_curvature(arena, k, costate)
