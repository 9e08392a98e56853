"""Manchester and Kuindersma's expansion: send V's ellipsoid backward through the dynamics.

With L Lᵀ = blockdiag(S, ℓuu)⁻¹ and a spread h, the points (x̂_next, û) ± h Lᵢ come from origins
yᵢ⁺ and yᵢ⁻. The Hessian of V∘f + ½ uᵀℓuu u is the inverse of their scatter Σ (y − ȳ)(y − ȳ)ᵀ / 2h²,
and its gradient g solves (yᵢ⁺ − yᵢ⁻)ᵀ g = 2h Vxᵀ Lᵢ.
"""

import math

from fhdp_mpc.solver.arena import INDEFINITE, NOT_FINITE, RUNNING, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import (
    add_scaled,
    batch_to_rows,
    blocks_in,
    copy,
    dot,
    fill,
    invert_definite,
    multiply_lower,
    solve,
    symmetrise,
)
from fhdp_mpc.solver.core.expansions.inverse import send_backward
from fhdp_mpc.solver.core.native import (
    Lanes,
    block_of,
    lane_in,
    lanes,
    native,
    splat,
    stride,
    with_lane,
)
from fhdp_mpc.solver.records import Matrix


@native
def _spread(arena: Arena) -> float:
    scales = arena.scales
    share = max(tuning.UDP_SPREAD, math.sqrt(math.sqrt(scales.rounding)))
    return arena.options.spread or share * math.sqrt(scales.cost)


@native
def _reduced(row: Lanes, factors: Matrix, rows: Matrix, p: int, end: int, block: int) -> Lanes:
    """A block of row p, less each later row times its factor. The newest row comes last."""
    for done in range(end - 1 - p):
        row -= factors[end - 1 - done, p] * lanes(rows)[end - 1 - done, block]
    return row


@native
def _inverse_root(arena: Arena, matrix: Matrix, first: int, end: int) -> bool:
    """Put Lᵀ in rows first…end of `root`, where L Lᵀ inverts that block of `matrix`.

    L is lower triangular. False unless that block is positive definite.
    """
    upper, root, m = arena.scratch.square, arena.scratch.root, arena.model.point_size
    largest, sizes = 0.0, arena.scales.slots
    for i in range(first, end):
        largest = max(largest, abs(matrix[i, i]) * sizes[i] ** 2)
    for done in range(end - first):  # Cholesky's method from the last row up, which gives L⁻¹
        p = end - 1 - done
        for block in range(block_of(first), block_of(p) + 1):
            lanes(upper)[p, block] = _reduced(lanes(matrix)[p, block], upper, upper, p, end, block)
        if not upper[p, p] * sizes[p] ** 2 > tuning.NEGLIGIBLE * largest:
            return False
        inverse = 1 / math.sqrt(upper[p, p])
        for block in range(block_of(first), block_of(p) + 1):
            lanes(upper)[p, block] *= inverse
        for block in range(blocks_in(m)):
            row = lanes(arena.scratch.identity)[p, block]
            if block_of(p) <= block < blocks_in(end):
                row = inverse * _reduced(row, upper, root, p, end, block)
            lanes(root)[p, block] = row
    return True


@native
def _spread_points(arena: Arena, k: int, spread: float) -> None:
    """Fill the rows of `cloud` with (x̂_next, û) ± h·L, a pair for each column of L."""
    n, m, centre = arena.model.state_size, arena.model.point_size, arena.scratch.errors
    copy(centre, arena.plan.points[k + 1], n)
    for i in range(n, m):
        centre[i] = arena.plan.points[k, i]
    for block in range(blocks_in(m)):
        middle = lanes(centre)[block]
        for j in range(m):
            reach = spread * lanes(arena.scratch.root)[j, block]
            lanes(arena.scratch.cloud)[2 * j, block] = middle + reach
            lanes(arena.scratch.cloud)[2 * j + 1, block] = middle - reach


@native
def _add_gradient(arena: Arena, spread: float) -> bool:
    """The rise along each pair of origins is V's rise along the pair that they came from."""
    n, m, system, cloud = (
        arena.model.state_size,
        arena.model.point_size,
        arena.scratch.system,
        arena.scratch.cloud,
    )
    for j in range(m):
        for block in range(blocks_in(m)):
            lanes(system)[j, block] = lanes(cloud)[2 * j, block] - lanes(cloud)[2 * j + 1, block]
    # The first n pairs differ in the state alone, so they settle the state's part.
    for j in range(n):
        system[j, n] = 2 * spread * dot(arena.scratch.root[j], arena.stage.value_gradient, n)
    if not solve(system, n, n + 1):
        return False
    slopes = arena.scratch.errors
    fill(slopes, 0.0, m)
    for i in range(n):
        slopes[i] = system[i, n]
    # V is level along the rest, whose control parts form a triangle.
    for back in range(arena.model.control_size):
        j = m - 1 - back
        slope = -dot(system[j], slopes, m) / system[j, j]
        lanes(slopes)[block_of(j)] = with_lane(lanes(slopes)[block_of(j)], lane_in(j), slope)
    add_scaled(arena.stage.gradient, 1.0, slopes, m)
    return True


@native
def _add_hessian(arena: Arena, spread: float) -> bool:
    """The inverse of the origins' scatter is the Hessian, with ℓuu already in it."""
    n, m, cloud = arena.model.state_size, arena.model.point_size, lanes(arena.scratch.cloud)
    for block in range(blocks_in(m)):
        total = splat(0.0)
        for j in range(m):
            total += cloud[2 * j, block] + cloud[2 * j + 1, block]
        mean = total * (0.5 / m)
        for j in range(m):
            cloud[2 * j, block] -= mean
            cloud[2 * j + 1, block] -= mean
    for i in range(n, m):
        for j in range(n, m):
            arena.stage.hessian[i, j] = 0.0
    scatter = arena.scratch.square
    multiply_lower(scatter, arena.scratch.cloud, arena.scratch.cloud, m, 2 * m, m, False)
    symmetrise(scatter, scatter, m)
    for i in range(m, stride(scatter)):
        copy(scatter[i], arena.scratch.identity[i], m)
    if not invert_definite(scatter, m):
        return False
    add_scaled(arena.stage.hessian[0], 2 * spread**2, scatter[0], m * stride(scatter))
    return True


@native
def add_unscented_value(arena: Arena, k: int) -> int:
    """Add the expansion of V(f(z)) to that of the cost."""
    n, m = arena.model.state_size, arena.model.point_size
    if not (
        _inverse_root(arena, arena.stage.value_hessian, 0, n)
        and _inverse_root(arena, arena.stage.hessian, n, m)
    ):
        return INDEFINITE
    spread = _spread(arena)
    _spread_points(arena, k, spread)
    outcome = send_backward(arena, k)
    if outcome != RUNNING:
        return outcome
    batch_to_rows(arena.scratch.cloud, arena.scratch.images, 2 * m, m)
    return RUNNING if _add_gradient(arena, spread) and _add_hessian(arena, spread) else NOT_FINITE
