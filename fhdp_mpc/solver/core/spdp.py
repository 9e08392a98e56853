"""Expansions from values at sigma points. `solver.stencils` prepares the points and weights."""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.algebra import add_combination, blocks_in, copy, multiply
from fhdp_mpc.solver.core.ddp import add_value_curvature
from fhdp_mpc.solver.core.native import call_kernel, lanes, native, splat, sum_lanes
from fhdp_mpc.solver.core.stage import parameters_at
from fhdp_mpc.solver.records import Vector
from fhdp_mpc.solver.workspace import SIGMA_SLOPE, Function, Workspace


@native
def sample(
    ws: Workspace,
    function: Function,
    k: int,
    reference: Vector,
    weights: Vector,
    curvature: Vector,
) -> None:
    """Fill `changes` and `scores` at the function's sigma points about stage k."""
    parameters, centre, count = parameters_at(ws, k), ws.plan[k], function.point_count
    offsets, changes, scores = function.offsets, ws.changes, ws.scores
    call_kernel(
        function.sigma,
        (parameters, centre, offsets, reference, weights, curvature, changes, scores, count),
    )


@native
def _weighted_sum(function: Function, row: int, scores: Vector) -> float:
    total = splat(0.0)
    for term in range(function.row_starts[row], function.row_starts[row + 1]):
        total += lanes(function.row_weights)[term] * lanes(scores)[function.row_blocks[term]]
    return sum_lanes(total)


@native
def fit(ws: Workspace, function: Function) -> None:
    """Add the gradient and Hessian that the rule makes of `scores`."""
    m, count, scores = ws.state_size + ws.control_size, function.point_count, ws.scores
    at_centre = scores[count - 1]
    for block in range(blocks_in(count)):
        lanes(scores)[block] -= at_centre
    lanes(scores)[blocks_in(count)] = _weighted_sum(function, 0, scores)
    inverse_scale = 1 / ws.sigma_scale
    for i in range(m):
        ws.gradient[i] += _weighted_sum(function, 1 + i, scores) * inverse_scale
    for entry in range(function.entry_count):
        i, j = function.entry_rows[entry], function.entry_columns[entry]
        ws.hessian[i, j] += _weighted_sum(function, 1 + m + entry, scores) * inverse_scale**2
        ws.hessian[j, i] = ws.hessian[i, j]


@native
def sample_and_fit(
    ws: Workspace,
    function: Function,
    k: int,
    reference: Vector,
    weights: Vector,
    curvature: Vector,
) -> None:
    """`sample`, then `fit`. Under `drops_curvature` the term in `weights` gives only a gradient."""
    sample(ws, function, k, reference, ws.zeros if ws.drops_curvature else weights, curvature)
    fit(ws, function)
    if not ws.drops_curvature:
        return
    scores, size = lanes(ws.scores), function.size
    for block in range(blocks_in(function.point_count)):
        scores[block] = 0.0
        for i in range(size):
            scores[block] += weights[i] * lanes(ws.changes)[block * size + i]
    for i in range(ws.state_size + ws.control_size):
        ws.gradient[i] += _weighted_sum(function, 1 + i, ws.scores) / ws.sigma_scale


@native
def _central_differences(ws: Workspace) -> None:
    """The Jacobian from the axis points, and in `errors` a sixth of the sum of their changes."""
    n, changes, drift = ws.state_size, ws.changes, ws.errors
    copy(drift, ws.zeros, n)
    for j in range(n + ws.control_size):
        start = LANES * n * (ws.dynamics.first_axis_block + (j >> 1)) + 2 * (j & 1)
        factor = 0.5 / (ws.dynamics.axis_steps[j] * ws.sigma_scale)
        for i in range(n):
            ahead, behind = changes[start + LANES * i], changes[start + LANES * i + 1]
            ws.jacobian[i, j] = (ahead - behind) * factor
            drift[i] += (ahead + behind) * (1 / 6)


@native
def _add_skipped_pairs(ws: Workspace) -> None:
    """What UT5's points along two axes would add where one axis enters f linearly.

    There f is the sum of its changes along each axis, so V∘f differs from the sum of its
    changes by a product through S alone.
    """
    n, m, function = ws.state_size, ws.state_size + ws.control_size, ws.dynamics
    multiply(ws.product, ws.value_hessian, ws.jacobian, n, n, m, False)
    multiply(ws.square, ws.jacobian, ws.product, m, n, m, False)
    pull = ws.system[0]
    copy(pull, ws.zeros, m)
    add_combination(pull, ws.errors, ws.product, n, m)
    for block in range(blocks_in(m)):
        lanes(ws.gradient)[block] += lanes(function.is_linear)[block] * lanes(pull)[block]
        for i in range(m):
            skipped = lanes(function.skipped_pairs)[i, block]
            lanes(ws.hessian)[i, block] += skipped * lanes(ws.square)[i, block]


@native
def add_sigma_value(ws: Workspace, k: int) -> None:
    """Add the expansion of V(f(z))."""
    n, function = ws.state_size, ws.dynamics
    if function.expansion == SIGMA_SLOPE:
        sample(ws, function, k, ws.plan[k + 1], ws.value_gradient, ws.value_hessian[0])
        _central_differences(ws)
        add_combination(ws.gradient, ws.value_gradient, ws.jacobian, n, n + ws.control_size)
        add_value_curvature(ws)
        return
    sample_and_fit(ws, function, k, ws.plan[k + 1], ws.value_gradient, ws.value_hessian[0])
    if function.skips_pairs:
        _central_differences(ws)
        _add_skipped_pairs(ws)
