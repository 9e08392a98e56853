"""Manchester and Kuindersma's expansion: send V's ellipsoid backward through the dynamics."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, copy, eliminate, multiply
from fhdp_mpc.solver.core.native import call_kernel, lanes, native, stride
from fhdp_mpc.solver.core.stage import parameters_at
from fhdp_mpc.solver.records import Matrix
from fhdp_mpc.solver.workspace import ABSENT, NO_INVERSE, NOT_FINITE, RUNNING, Function, Workspace

# Relative to the largest diagonal entry: the least pivot, and the first shift that cures one.
_LEAST_PIVOT = 1e-9
_FIRST_SHIFT = 1e-4
_NEWTON_ROUNDS = 20


@native
def _inverse_root(ws: Workspace, matrix: Matrix, first: int, end: int) -> bool:
    """Put Lᵀ in rows first…end of `root`, where L Lᵀ inverts that block of `matrix`.

    L is lower triangular. A block that is not positive definite has its diagonal raised.
    """
    work, root, m = ws.square, ws.root, ws.state_size + ws.control_size
    scale = 0.0
    for i in range(first, end):
        scale = max(scale, abs(matrix[i, i]))
    scale, shift = scale or 1.0, 0.0
    while shift < 1e6 * scale:
        for i in range(first, end):
            copy(work[i], matrix[i], end)
            add_scaled(work[i], shift, ws.identity[i], end)
            copy(root[i], ws.identity[i], m)
        p = end - 1
        while p >= first and work[p, p] > _LEAST_PIVOT * scale:
            inverse = 1 / work[p, p]
            for i in range(first, p):
                factor = -work[i, p] * inverse
                add_scaled(work[i], factor, work[p], p)
                add_scaled(root[i], factor, root[p], end)
            for block in range(blocks_in(end)):
                lanes(root)[p, block] *= math.sqrt(inverse)
            p -= 1
        if p < first:
            return True
        shift = max(4 * shift, _FIRST_SHIFT * scale)
    return False


@native
def _evaluate(ws: Workspace, function: Function, k: int, count: int) -> None:
    """`images` = function(`points`)."""
    step = stride(ws.points)
    call_kernel(function.values, (parameters_at(ws, k), ws.points, step, ws.images, step, count))


@native
def _target(ws: Workspace, k: int, point: int, i: int) -> float:
    """Entry i of (x̂_next, û) ± h·L. Points come in pairs, one for each column of L."""
    centre = ws.plan[k + 1, i] if i < ws.state_size else ws.plan[k, i]
    return centre + (-ws.spread if point & 1 else ws.spread) * ws.root[point >> 1, i]


@native
def _invert_jacobian(ws: Workspace, k: int) -> bool:
    """Put (∂f/∂x)⁻¹ beside the identity in `system`, by central differences."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    for point in range(2 * n):
        for i in range(m):
            step = 1e-5 * max(1.0, abs(ws.plan[k, i])) * ws.identity[point >> 1, i]
            entry = ws.plan[k, i] + (-step if point & 1 else step)
            ws.points[point >> 2, LANES * i + (point & 3)] = entry
    _evaluate(ws, ws.dynamics, k, 2 * n)
    for i in range(n):
        for j in range(n):
            pair, lane = ws.images[j >> 1], LANES * i + 2 * (j & 1)
            step = 1e-5 * max(1.0, abs(ws.plan[k, j]))
            ws.system[i, j] = (pair[lane] - pair[lane + 1]) / (2 * step)
            ws.system[i, n + j] = ws.identity[i, j]
    return eliminate(ws.system, n, 0, 2 * n, False)


@native
def _invert_dynamics(ws: Workspace, k: int) -> bool:
    """Solve f(x, u) = target for each point, by Newton's method with the plan's Jacobian."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    if not _invert_jacobian(ws, k):
        return False
    for point in range(2 * m):
        for i in range(m):
            entry = ws.plan[k, i] if i < n else _target(ws, k, point, i)
            ws.points[point >> 2, LANES * i + (point & 3)] = entry
    first = miss = 0.0
    for turn in range(_NEWTON_ROUNDS):
        _evaluate(ws, ws.dynamics, k, 2 * m)
        miss = 0.0
        for point in range(2 * m):
            block, lane = point >> 2, point & 3
            for j in range(n):
                residual = ws.images[block, LANES * j + lane] - _target(ws, k, point, j)
                miss += abs(residual)
                for i in range(n):
                    ws.points[block, LANES * i + lane] -= ws.system[i, n + j] * residual
        first = first if turn else miss
        if not miss > 1e-7 * first:
            break
    for block in range(blocks_in(2 * m)):
        copy(ws.images[block], ws.points[block], LANES * n)
    return miss <= 1e-2 * first


@native
def _send_backward(ws: Workspace, k: int) -> bool:
    """Fill the rows of `cloud` with the points' origins, less their mean."""
    n, m, cloud = ws.state_size, ws.state_size + ws.control_size, ws.cloud
    if ws.backward_dynamics.expansion == ABSENT:
        if not _invert_dynamics(ws, k):
            return False
    else:
        for j in range(m):
            pair, lane = ws.points[j >> 1], 2 * (j & 1)
            for i in range(m):
                pair[LANES * i + lane] = _target(ws, k, 2 * j, i)
                pair[LANES * i + lane + 1] = _target(ws, k, 2 * j + 1, i)
        _evaluate(ws, ws.backward_dynamics, k, 2 * m)
    for point in range(2 * m):
        for i in range(n):
            cloud[point, i] = ws.images[point >> 2, LANES * i + (point & 3)]
        for i in range(n, m):
            cloud[point, i] = ws.points[point >> 2, LANES * i + (point & 3)]
    for block in range(blocks_in(m)):
        total = lanes(cloud)[0, block]
        for point in range(1, 2 * m):
            total += lanes(cloud)[point, block]
        for point in range(2 * m):
            lanes(cloud)[point, block] -= total * (0.5 / m)
    return True


@native
def add_unscented_value(ws: Workspace, k: int) -> int:
    """Add the expansion of V(f(z)) to that of the cost."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    system, cloud, right = ws.system, ws.cloud, LANES * blocks_in(m)
    if not (_inverse_root(ws, ws.value_hessian, 0, n) and _inverse_root(ws, ws.hessian, n, m)):
        return NOT_FINITE
    if not _send_backward(ws, k):
        return NO_INVERSE

    # The slope along each pair of origins is V's slope along the pair that they came from.
    for j in range(m):
        for block in range(blocks_in(m)):
            lanes(system)[j, block] = lanes(cloud)[2 * j, block] - lanes(cloud)[2 * j + 1, block]
        rise = 0.0
        for i in range(j, n):
            rise += ws.value_gradient[i] * ws.root[j, i]
        system[j, m] = 2 * ws.spread * rise
    if not eliminate(system, m, 0, m + 1, False):
        return NOT_FINITE
    for i in range(m):
        ws.gradient[i] += system[i, m]

    # The inverse of the origins' scatter is the Hessian, with ℓuu already in it.
    multiply(system, cloud, cloud, m, 2 * m, m, False)
    for i in range(m):
        for block in range(blocks_in(m)):
            lanes(system)[i, blocks_in(m) + block] = lanes(ws.identity)[i, block]
    if not eliminate(system, m, 0, right + m, True):
        return NOT_FINITE
    for i in range(m):
        for j in range(m):
            kept = 0.0 if i >= n and j >= n else ws.hessian[i, j]
            ws.hessian[i, j] = kept + 2 * ws.spread**2 * system[i, right + j]
    return RUNNING
