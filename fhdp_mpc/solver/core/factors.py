"""Factors of positive definite matrices, by tiles of four rows.

A small factorisation mostly waits for its pivots, so a diagonal tile is factored in registers. It
goes from the last row up: A = U D Uᵀ, where U is upper triangular with ones on its diagonal.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.algebra import blocks_in, plus_outer, put_tile, tile_at
from fhdp_mpc.solver.core.native import Lanes, Tile, lane_of, lanes, splat
from fhdp_mpc.solver.records import Matrix

Multipliers = tuple[float, float, float, float, float, float]  # U₀₁, U₀₂, U₀₃, U₁₂, U₁₃, U₂₃
Diagonal = tuple[float, float, float, float]


def factor_tile(a: Matrix, first: int, count: int, shift: Lanes) -> tuple[Multipliers, Diagonal]:
    """U and D⁻¹ of up to four rows from (first, first) on, with `shift` added to the diagonal."""
    i, j, k, last = first, first + 1, first + 2, first + 3
    a00, a11, a22, a33 = a[i, i] + lane_of(shift, 0), 1.0, 1.0, 1.0
    u01 = u02 = u03 = u12 = u13 = u23 = a10 = a20 = a21 = 0.0
    if count > 1:
        a10, a11 = a[j, i], a[j, j] + lane_of(shift, 1)
    if count > 2:
        a20, a21, a22 = a[k, i], a[k, j], a[k, k] + lane_of(shift, 2)
    if count > 3:
        a30, a31, a32 = a[last, i], a[last, j], a[last, k]
        a33 = 1 / (a[last, last] + lane_of(shift, 3))
        u03, u13, u23 = a30 * a33, a31 * a33, a32 * a33
        a00, a10, a11 = a00 - u03 * a30, a10 - u03 * a31, a11 - u13 * a31
        a20, a21, a22 = a20 - u03 * a32, a21 - u13 * a32, a22 - u23 * a32
    if count > 2:
        a22 = 1 / a22
        u02, u12 = a20 * a22, a21 * a22
        a00, a10, a11 = a00 - u02 * a20, a10 - u02 * a21, a11 - u12 * a21
    if count > 1:
        a11 = 1 / a11
        u01 = a10 * a11
        a00 -= u01 * a10
    return (u01, u02, u03, u12, u13, u23), (1 / a00, a11, a22, a33)


def _substitute(multipliers: Multipliers, scales: Diagonal, tile: Tile) -> Tile:
    """scales · U⁻¹ · tile."""
    (u01, u02, u03, u12, u13, u23), (a, b, c, d) = multipliers, tile
    c = c - u23 * d
    b = b - u13 * d - u12 * c
    a = a - u03 * d - u02 * c - u01 * b
    return scales[0] * a, scales[1] * b, scales[2] * c, scales[3] * d


def solve_tile(multipliers: Multipliers, inverses: Diagonal, tile: Tile) -> Tile:
    """A⁻¹ · tile, from the factors of A."""
    u01, u02, u03, u12, u13, u23 = multipliers
    a, b, c, d = _substitute(multipliers, inverses, tile)
    b = b - u01 * a
    c = c - u02 * a - u12 * b
    return a, b, c, d - u03 * a - u13 * b - u23 * c


def _reduced(tile: Tile, factors: Matrix, i: int, rows: Matrix, block: int, end: int) -> Tile:
    """A tile of row i, less each later row up to `end` times its factor. The newest come last."""
    for later in range(end - 1, i + LANES - 1, -1):
        tile = plus_outer(tile, factors[later], i, -lanes(rows)[later, block])
    return tile


def inverse_root(root: Matrix, matrix: Matrix, identity: Matrix, size: int, split: int) -> None:
    """The upper triangular R with RᵀR = matrix⁻¹. It has a NaN or inf unless that is definite.

    It reads and spoils the lower triangle, whose padding must be finite. No entry may join a row
    before `split` to one after.
    """
    zero = splat(0.0)
    for own in range(blocks_in(size) - 1, -1, -1):
        i = LANES * own
        end = split if i + LANES <= split else size
        diagonal = _reduced(tile_at(matrix, i, own), matrix, i, matrix, own, end)
        put_tile(matrix, i, own, diagonal, False)
        multipliers, (a, b, c, d) = factor_tile(matrix, i, size - i, zero)
        scales = math.sqrt(a), math.sqrt(b), math.sqrt(c), math.sqrt(d)
        for block in range(own - 1, -1, -1):
            tile = _reduced(tile_at(matrix, i, block), matrix, i, matrix, block, end)
            put_tile(matrix, i, block, _substitute(multipliers, scales, tile), False)
            put_tile(root, i, block, (zero, zero, zero, zero), False)
        for block in range(own, blocks_in(size)):
            last = min(end, LANES * block + LANES)
            tile = _reduced(tile_at(identity, i, block), matrix, i, root, block, last)
            put_tile(root, i, block, _substitute(multipliers, scales, tile), False)
