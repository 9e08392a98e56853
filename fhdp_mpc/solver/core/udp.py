"""Manchester and Kuindersma's expansion: send V's ellipsoid backward through the dynamics."""

import math

from fhdp_mpc.solver.core.algebra import (
    add_scaled,
    batch_to_rows,
    blocks_in,
    copy,
    invert_definite,
    multiply,
    solve,
    subtract_row,
)
from fhdp_mpc.solver.core.inverse import send_backward
from fhdp_mpc.solver.core.native import inlined, lanes, native, splat
from fhdp_mpc.solver.records import Matrix
from fhdp_mpc.solver.workspace import NOT_FINITE, RUNNING, Workspace

# Relative to the largest diagonal entry: the least pivot, and the first shift that cures one.
_LEAST_PIVOT = 1e-9
_FIRST_SHIFT = 1e-4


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
            for block in range(p >> 2, blocks_in(end)):
                row = lanes(root)[p, block]
                for i in range(first, p):
                    lanes(root)[i, block] -= work[i, p] * (row * inverse)
                lanes(root)[p, block] = row * math.sqrt(inverse)
            for block in range(first >> 2, blocks_in(p)):
                subtract_row(work, first, p, p, block, lanes(work)[p, block] * inverse)
            p -= 1
        if p < first:
            return True
        shift = max(4 * shift, _FIRST_SHIFT * scale)
    return False


@native
def _spread_points(ws: Workspace, k: int) -> None:
    """Fill the rows of `cloud` with (x̂_next, û) ± h·L, a pair for each column of L."""
    n, m, centre = ws.state_size, ws.state_size + ws.control_size, ws.errors
    copy(centre, ws.plan[k + 1], n)
    for i in range(n, m):
        centre[i] = ws.plan[k, i]
    for block in range(blocks_in(m)):
        middle = lanes(centre)[block]
        for j in range(m):
            reach = ws.spread * lanes(ws.root)[j, block]
            lanes(ws.cloud)[2 * j, block] = middle + reach
            lanes(ws.cloud)[2 * j + 1, block] = middle - reach


@native
def _add_gradient(ws: Workspace) -> bool:
    """The rise along each pair of origins is V's rise along the pair that they came from."""
    n, m, system, cloud = ws.state_size, ws.state_size + ws.control_size, ws.system, ws.cloud
    for j in range(m):
        for block in range(blocks_in(m)):
            lanes(system)[j, block] = lanes(cloud)[2 * j, block] - lanes(cloud)[2 * j + 1, block]
    # The first n pairs differ in the state alone, so they settle the state's part.
    for j in range(n):
        rise = 0.0
        for i in range(j, n):
            rise += ws.value_gradient[i] * ws.root[j, i]
        system[j, n] = 2 * ws.spread * rise
    if not solve(system, n, n + 1):
        return False
    slopes = ws.errors
    for i in range(n):
        slopes[i] = system[i, n]
    # V is level along the rest, whose control parts form a triangle.
    for back in range(ws.control_size):
        j, rise = m - 1 - back, 0.0
        for i in range(n):
            rise += system[j, i] * slopes[i]
        for i in range(j + 1, m):
            rise += system[j, i] * slopes[i]
        slopes[j] = -rise / system[j, j]
    for i in range(m):
        ws.gradient[i] += slopes[i]
    return True


@native
def _add_hessian(ws: Workspace) -> bool:
    """The inverse of the origins' scatter is the Hessian, with ℓuu already in it."""
    n, m, cloud = ws.state_size, ws.state_size + ws.control_size, lanes(ws.cloud)
    for block in range(blocks_in(m)):
        total = splat(0.0)
        for j in range(m):
            total += cloud[2 * j, block] + cloud[2 * j + 1, block]
        for point in range(2 * m):
            cloud[point, block] -= total * (0.5 / m)
    for i in range(n, m):
        for j in range(n, m):
            ws.hessian[i, j] = 0.0
    multiply(ws.square, ws.cloud, ws.cloud, m, 2 * m, m, False)
    if not invert_definite(ws.square, m, ws.identity):
        return False
    for i in range(m):
        add_scaled(ws.hessian[i], 2 * ws.spread**2, ws.square[i], m)
    return True


@inlined
def add_unscented_value(ws: Workspace, k: int) -> int:
    """Add the expansion of V(f(z)) to that of the cost."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    if not (_inverse_root(ws, ws.value_hessian, 0, n) and _inverse_root(ws, ws.hessian, n, m)):
        return NOT_FINITE
    _spread_points(ws, k)
    outcome = send_backward(ws, k)
    if outcome != RUNNING:
        return outcome
    batch_to_rows(ws.cloud, ws.images, 2 * m, m)
    return RUNNING if _add_gradient(ws) and _add_hessian(ws) else NOT_FINITE
