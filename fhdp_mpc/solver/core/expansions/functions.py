"""Expands any function about the stage's centre, by its derivatives or from samples."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import SAMPLED, TAYLOR, Arena, Function, Stage
from fhdp_mpc.solver.core.algebra import (
    add_combination,
    add_small_congruence,
    blocks_in,
    copy_square,
    fill,
    multiply,
    multiply_lower,
    tile_at,
)
from fhdp_mpc.solver.core.expansions.convex import make_convex
from fhdp_mpc.solver.core.expansions.sigma import (
    fit,
    fit_hessian,
    fit_jacobian,
    sample,
    sample_axes,
)
from fhdp_mpc.solver.core.native import call_kernel, lanes
from fhdp_mpc.solver.core.stage import (
    cost_at,
    has_cost_function,
    note_fault,
    parameters_at,
    weight_at,
    write_goal,
)
from fhdp_mpc.solver.core.state import goal_error, pull_back
from fhdp_mpc.solver.records import Matrix, Vector


def linearise(
    arena: Arena,
    function: Function,
    k: int,
    reference: Vector,
    weights: Vector,
    jacobian: Matrix,
    has_curvature: bool,
) -> None:
    """Fill `jacobian`, and with curvature add Σ weightsᵢ ∇²fᵢ to the Hessian.

    `reference` is about the function's value, and keeps differences of samples precise.
    """
    stage, scratch, is_flat = arena.stage, arena.scratch, not has_curvature
    if function.expansion == TAYLOR:
        parameters = parameters_at(arena.model, k)
        curvatures = scratch.zeros if is_flat else weights
        arguments = (curvatures, jacobian, stage.hessian, arena.model.point_size)
        kernel = function.flat if is_flat and function.flat else function.derivatives
        call_kernel(kernel, (parameters, stage.centre, scratch.identity, *arguments))
        return
    if is_flat or not function.entry_count:
        sample_axes(arena, function, k, reference)
    else:
        sample(arena, function, k, reference, weights, False)
        fit_hessian(arena, function)
    fit_jacobian(arena, function, jacobian)


def add_value_curvature(arena: Arena, jacobian: Matrix) -> None:
    """Add FᵀSF: the controls' rows, and the lower part of the states'."""
    n, m, product = arena.model.state_size, arena.model.point_size, arena.scratch.product
    if m <= LANES:
        add_small_congruence(arena.stage.hessian, arena.stage.value_hessian, jacobian, n)
    else:
        multiply(product, arena.stage.value_hessian, jacobian, n, n, m, False)
        multiply_lower(arena.stage.hessian, jacobian, product, m, n, n, True)


def _reducible_cost(stage: Stage, scales: Vector, size: int) -> float:
    """The most that the stage's cost falls by when one variable moves, by at most its scale."""
    most = 0.0
    for i in range(size):
        slope, curvature = abs(stage.gradient[i]), stage.hessian[i, i]
        step = slope / curvature if slope < curvature * scales[i] else scales[i]
        most = max(most, step * (slope - 0.5 * curvature * step))
    return most


def expand_cost(arena: Arena, k: int, is_convex: bool) -> None:
    """Start the stage's `gradient` and `hessian` as those of the cost."""
    model, stage, scratch = arena.model, arena.stage, arena.scratch
    m, is_last = model.point_size, k == model.horizon
    weight, parameters = weight_at(model, k, is_last), parameters_at(model, k)
    copy_square(stage.hessian, weight)
    if model.has_weights:
        errors = scratch.errors
        write_goal(model, k, scratch.goal)
        fill(errors, 0.0, m)
        goal_error(model, errors, stage.centre, scratch.goal, m)
        if model.weight_is_diagonal and not is_last:
            for block in range(blocks_in(m)):
                i, (a, b, c, d) = LANES * block, tile_at(weight, LANES * block, block)
                front = errors[i] * a + errors[i + 1] * b
                lanes(stage.gradient)[block] = front + errors[i + 2] * c + errors[i + 3] * d
        else:
            fill(stage.gradient, 0.0, m)
            add_combination(stage.gradient, errors, weight, m, m)
        if model.quaternion_count:
            pull_back(model, stage, scratch.goal)
    else:
        fill(stage.gradient, 0.0, m)
    function, one = cost_at(model, k), scratch.identity[0]
    if function.expansion == TAYLOR:
        arguments = (one, stage.jacobian, stage.hessian, m)
        call_kernel(function.derivatives, (parameters, stage.centre, scratch.identity, *arguments))
        add_combination(stage.gradient, one, stage.jacobian, 1, m)
    elif function.expansion == SAMPLED:
        sample(arena, function, k, scratch.zeros, one, False)
        fit(arena, function)
    if has_cost_function(model):
        arena.search.reducible_cost += _reducible_cost(stage, arena.scales.slots, m)
    if is_convex and function.values:
        make_convex(stage.hessian, arena.scales.slots, m, scratch)


def is_finite(arena: Arena, function: Function, k: int) -> bool:
    """Whether the stage's expansion is, so far. If not, `function` gets the blame."""
    stage, slopes, curvatures = arena.stage, 0.0, 0.0
    for i in range(arena.model.point_size):
        slopes += stage.gradient[i]
        curvatures += stage.hessian[i, i]
    if math.isfinite(slopes + curvatures):
        return True
    note_fault(arena, function, k, -1, True)
    return False
