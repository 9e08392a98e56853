"""Manchester and Kuindersma's expansion: send V's ellipsoid backward through the dynamics.

With L Lᵀ = blockdiag(S, ℓuu)⁻¹ and a spread h, the points (x̂_next, û) ± h Lᵢ come from origins
yᵢ⁺ and yᵢ⁻, whose mean is ȳ. Each pair has a chord and a sag:

    dᵢ = (yᵢ⁺ − yᵢ⁻) / 2h        eᵢ = (yᵢ⁺ + yᵢ⁻ − 2ȳ) / 2h

The Hessian of V∘f + ½ uᵀℓuu u is H = (Σ dᵢdᵢᵀ + eᵢeᵢᵀ)⁻¹, and its gradient solves dᵢᵀg = VxᵀLᵢ.
The sags vanish with h. At the default spread they are left out, and then g = H Σ dᵢ VxᵀLᵢ.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import INDEFINITE, NOT_FINITE, RUNNING, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import (
    add_combination,
    add_product,
    blocks_in,
    copy,
    fill,
    multiply_lower,
    solve,
)
from fhdp_mpc.solver.core.expansions.inverse import send_backward
from fhdp_mpc.solver.core.factors import inverse_root
from fhdp_mpc.solver.core.native import lanes, splat, transposed
from fhdp_mpc.solver.records import Matrix, Vector


def _spread(arena: Arena) -> float:
    scales = arena.scales
    share = max(tuning.UDP_SPREAD, math.sqrt(math.sqrt(scales.rounding)))
    return arena.options.spread or share * math.sqrt(scales.cost)


def _is_definite(arena: Arena, matrix: Matrix, first: int, end: int) -> bool:
    """Whether no pivot of that block, as `root` shows it, is lost in the others' rounding."""
    sizes, root = arena.scales.slots, arena.scratch.root
    largest = max(0.0, *(abs(matrix[i, i]) * sizes[i] ** 2 for i in range(first, end)))
    bar = tuning.NEGLIGIBLE * largest
    return all(bar * root[i, i] ** 2 < sizes[i] ** 2 for i in range(first, end))


def _find_axes(arena: Arena) -> bool:
    """Put Lᵀ in `root`. False if there is none."""
    stage, scratch = arena.stage, arena.scratch
    n, m, square = arena.model.state_size, arena.model.point_size, lanes(scratch.square)
    for block in range(blocks_in(n)):
        square[:n, block] = lanes(stage.value_hessian)[:n, block]
    for block in range(blocks_in(m)):
        is_control = splat(0.0)
        for i in range(n, m):
            is_control += lanes(scratch.identity)[i, block]
        square[n:m, block] = is_control * lanes(stage.hessian)[n:m, block]
        square[m : LANES * blocks_in(m), block] = 0.0
    inverse_root(scratch.root, scratch.square, scratch.identity, m, n)
    return _is_definite(arena, stage.value_hessian, 0, n) and _is_definite(
        arena, stage.hessian, n, m
    )


def _spread_points(arena: Arena, k: int, spread: float) -> None:
    """Fill `points` with (x̂_next, û) ± h·L, two pairs in a block."""
    n, m, centre = arena.model.state_size, arena.model.point_size, arena.scratch.errors
    copy(centre, arena.plan.points[k + 1], n)
    centre[n:m] = arena.plan.points[k, n:m]
    for block in range(blocks_in(2 * m)):
        point, axes = lanes(arena.scratch.points)[block], lanes(arena.scratch.root)
        for part in range(blocks_in(m)):
            middle, i = lanes(centre)[part], LANES * part
            first, second = spread * axes[2 * block, part], spread * axes[2 * block + 1, part]
            point[i], point[i + 1], point[i + 2], point[i + 3] = transposed(
                middle + first, middle - first, middle + second, middle - second
            )


def _take_chords(arena: Arena, spread: float) -> None:
    """As the first rows of `cloud`."""
    m, chords, factor = arena.model.point_size, lanes(arena.scratch.cloud), 0.5 / spread
    for block in range(blocks_in(2 * m)):
        origin = lanes(arena.scratch.images)[block]
        for part in range(blocks_in(m)):
            i = LANES * part
            a, b, c, d = transposed(origin[i], origin[i + 1], origin[i + 2], origin[i + 3])
            chords[2 * block, part] = factor * (a - b)
            chords[2 * block + 1, part] = factor * (c - d)


def _take_sags(arena: Arena, spread: float) -> None:
    """As the rows after the chords."""
    m, cloud = arena.model.point_size, arena.scratch.cloud
    for i in range(LANES * blocks_in(m)):
        for pair in range(m):
            origins, place = arena.scratch.images[pair >> 1], LANES * i + 2 * (pair & 1)
            cloud[m + pair, i] = origins[place] + origins[place + 1]
        mean = sum(cloud[row, i] for row in range(m, 2 * m)) / m
        cloud[m : 2 * m, i] = (cloud[m : 2 * m, i] - mean) / (2 * spread)


def _add_gradient(arena: Arena, rises: Vector) -> bool:
    """The rise along each chord is V's along the pair that it came from. V is level along u."""
    n, m, scratch = arena.model.state_size, arena.model.point_size, arena.scratch
    if arena.options.spread:
        scratch.system[:m, :m] = scratch.cloud[:m, :m]
        scratch.system[:n, m] = rises[:n]
        scratch.system[n:m, m] = 0.0
        is_solved = solve(scratch.system, m, m + 1)
        arena.stage.gradient[:m] += scratch.system[:m, m]
        return is_solved
    fill(scratch.goal, 0.0, m)
    add_combination(scratch.goal, rises, scratch.cloud, n, m)
    fill(rises, 0.0, m)
    add_product(rises, scratch.root, scratch.goal, m, m)
    add_combination(arena.stage.gradient, rises, scratch.root, m, m)
    return True


def add_unscented_value(arena: Arena, k: int) -> int:
    """Add the expansion of V(f(z)) to that of the cost."""
    n, m, scratch = arena.model.state_size, arena.model.point_size, arena.scratch
    if not _find_axes(arena):
        return INDEFINITE
    spread, rises, count = _spread(arena), scratch.vector, m
    _spread_points(arena, k, spread)
    fill(rises, 0.0, m)
    add_product(rises, scratch.root, arena.stage.value_gradient, n, n)
    outcome = send_backward(arena, k)
    if outcome != RUNNING:
        return outcome
    _take_chords(arena, spread)
    if arena.options.spread:
        _take_sags(arena, spread)
        count = 2 * m
    multiply_lower(scratch.square, scratch.cloud, scratch.cloud, m, count, m, False)
    inverse_root(scratch.root, scratch.square, scratch.identity, m, m)
    arena.stage.hessian[n:m, n:m] = 0.0  # H has ℓuu in it
    multiply_lower(arena.stage.hessian, scratch.root, scratch.root, m, m, n, True)
    return RUNNING if _add_gradient(arena, rises) else NOT_FINITE
