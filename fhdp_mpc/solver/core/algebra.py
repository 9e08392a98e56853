"""Linear algebra on small padded matrices, a block of lanes at a time."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.native import (
    Lanes,
    Tile,
    as_matrix,
    block_of,
    halves,
    joined,
    lane_in,
    lane_of,
    lanes,
    plus_multiple,
    splat,
    stride,
    sum_lanes,
    tail,
    transposed,
)
from fhdp_mpc.solver.records import Indices, Matrix, Vector


def blocks_in(size: int) -> int:
    return block_of(size + LANES - 1)


def copy(target: Vector, source: Vector, size: int) -> None:
    """Copy `size` numbers, and the rest of their last block."""
    for block in range(blocks_in(size)):
        lanes(target)[block] = lanes(source)[block]


def copy_square(target: Matrix, source: Matrix) -> None:
    """Copy a square that is padded both ways, a tile's worth at a time."""
    given, out = as_matrix(source[0], LANES), as_matrix(target[0], LANES)
    for i in range(0, block_of(stride(target) ** 2), 4):
        put_tile(out, i, 0, tile_at(given, i, 0), False)


def fill(target: Vector, value: float, size: int) -> None:
    """Set `size` numbers, and the rest of their last block."""
    for block in range(blocks_in(size)):
        lanes(target)[block] = value


def largest_lane(value: Lanes) -> float:
    return max(lane_of(value, 0), lane_of(value, 1), lane_of(value, 2), lane_of(value, 3))


def dot(left: Vector, right: Vector, size: int) -> float:
    """The padding of one must be zero, and of the other finite."""
    total = splat(0.0)
    for block in range(blocks_in(size)):
        total += lanes(left)[block] * lanes(right)[block]
    return sum_lanes(total)


def add_product(target: Vector, matrix: Matrix, vector: Vector, rows: int, size: int) -> None:
    """target += matrix · vector, in whole blocks of rows. The padding is as for `dot`."""
    for row_block in range(blocks_in(rows)):
        i = LANES * row_block
        a = b = c = d = splat(0.0)
        for block in range(blocks_in(size)):
            part, source = lanes(vector)[block], lanes(matrix)
            a, b = a + source[i, block] * part, b + source[i + 1, block] * part
            c, d = c + source[i + 2, block] * part, d + source[i + 3, block] * part
        a, b, c, d = transposed(a, b, c, d)
        lanes(target)[row_block] += (a + b) + (c + d)


def symmetric_sum(
    target: Matrix, source: Matrix, left: Matrix, right: Matrix, inner: int, size: int
) -> None:
    """target = source + leftᵀ right, made symmetric from the tiles on and below the diagonal."""
    for row_block in range(blocks_in(size)):
        i = LANES * row_block
        for block in range(row_block + 1):
            tile = tile_at(source, i, block)
            for k in range(inner):
                tile = plus_outer(tile, left[k], i, lanes(right)[k, block])
            (a, b, c, d), (e, f, g, h) = tile, transposed(*tile)
            if block < row_block:
                put_tile(target, LANES * block, row_block, (e, f, g, h), False)
            else:
                tile = 0.5 * (a + e), 0.5 * (b + f), 0.5 * (c + g), 0.5 * (d + h)
            put_tile(target, i, block, tile, False)


def add_scaled(target: Vector, factor: float, source: Vector, size: int) -> None:
    for block in range(blocks_in(size)):
        lanes(target)[block] += factor * lanes(source)[block]


def add_combination(target: Vector, weights: Vector, rows: Matrix, count: int, size: int) -> None:
    """target += rowsᵀ weights. Where there are four blocks, their sums go side by side."""
    blocks, parts = blocks_in(size), as_matrix(target, LANES)
    for block in range(0, blocks - 3, 4):
        totals = tile_at(parts, block, 0)
        for row in range(count):
            (a, b, c, d), weight = totals, weights[row]
            e, f, g, h = tile_at(as_matrix(rows[row], LANES), block, 0)
            totals = a + weight * e, b + weight * f, c + weight * g, d + weight * h
        put_tile(parts, block, 0, totals, False)
    for block in range(blocks - (blocks & 3), blocks):
        total = lanes(target)[block]
        for row in range(count):
            total += weights[row] * lanes(rows)[row, block]
        lanes(target)[block] = total


def tile_at(matrix: Matrix, i: int, block: int) -> Tile:
    rows = lanes(matrix)
    return rows[i, block], rows[i + 1, block], rows[i + 2, block], rows[i + 3, block]


def put_tile(target: Matrix, i: int, j: int, tile: Tile, add: bool) -> None:
    rows, (a, b, c, d) = lanes(target), tile
    if add:
        a, b, c, d = a + rows[i, j], b + rows[i + 1, j], c + rows[i + 2, j], d + rows[i + 3, j]
    rows[i, j], rows[i + 1, j], rows[i + 2, j], rows[i + 3, j] = a, b, c, d


def plus_outer(tile: Tile, factors: Vector, i: int, block: Lanes) -> Tile:
    return (
        tile[0] + factors[i] * block,
        tile[1] + factors[i + 1] * block,
        tile[2] + factors[i + 2] * block,
        tile[3] + factors[i + 3] * block,
    )


def _multiply_rows(
    target: Matrix, left: Matrix, right: Matrix, i: int, inner: int, blocks: int, add: bool
) -> None:
    """The first blocks of four rows of `multiply`. Eight running sums keep the multipliers busy."""
    zero = splat(0.0)
    for pair in range(blocks >> 1):
        a = b = c = d = joined(zero, zero)
        for k in range(inner):
            part = joined(lanes(right)[k, 2 * pair], lanes(right)[k, 2 * pair + 1])
            a = plus_multiple(a, left[k, i], part)
            b = plus_multiple(b, left[k, i + 1], part)
            c = plus_multiple(c, left[k, i + 2], part)
            d = plus_multiple(d, left[k, i + 3], part)
        (a0, a1), (b0, b1), (c0, c1), (d0, d1) = halves(a), halves(b), halves(c), halves(d)
        put_tile(target, i, 2 * pair, (a0, b0, c0, d0), add)
        put_tile(target, i, 2 * pair + 1, (a1, b1, c1, d1), add)
    if blocks & 1:
        last = (zero, zero, zero, zero)
        for k in range(inner):
            last = plus_outer(last, left[k], i, lanes(right)[k, blocks - 1])
        put_tile(target, i, blocks - 1, last, add)


def multiply(
    target: Matrix, left: Matrix, right: Matrix, rows: int, inner: int, columns: int, add: bool
) -> None:
    """target = leftᵀ right, or with `add` target += leftᵀ right."""
    for block in range(blocks_in(rows)):
        _multiply_rows(target, left, right, LANES * block, inner, blocks_in(columns), add)


def multiply_lower(
    target: Matrix, left: Matrix, right: Matrix, size: int, inner: int, whole: int, add: bool
) -> None:
    """The tiles of a symmetric product up to the diagonal, and whole rows from `whole` on."""
    for block in range(blocks_in(size)):
        blocks = block + 1 if block < block_of(whole) else blocks_in(size)
        _multiply_rows(target, left, right, LANES * block, inner, blocks, add)


def add_small_congruence(target: Matrix, middle: Matrix, sides: Matrix, size: int) -> None:
    """target += sidesᵀ · middle · sides, in registers, where `sides` has one block of columns."""
    total = tile_at(target, 0, 0)
    for i in range(size):
        row = splat(0.0)
        for k in range(size):
            row += middle[i, k] * lanes(sides)[k, 0]
        total = plus_outer(total, sides[i], 0, row)
    put_tile(target, 0, 0, total, False)


def _clear_column(system: Matrix, p: int, column: int, first: int, end: int, blocks: int) -> None:
    """Scale row p to a 1 in that column, and take it from each other row first…end."""
    rows, inverse = lanes(system), 1 / system[p, column]
    for block in range(blocks):
        rows[p, block] *= inverse
    for i in range(first, end):
        factor = system[i, column]
        for block in range(blocks if i != p else 0):
            rows[i, block] -= factor * rows[p, block]


def solve_definite(system: Matrix, size: int, first: int, columns: int) -> int:
    """Gauss–Jordan on the square that starts at column `first`; the others become solutions.

    Returns the first pivot that is not positive, or −1 if the square is positive definite.
    """
    for p in range(size):
        if not 0 < system[p, first + p] < math.inf:
            return p
        _clear_column(system, p, first + p, 0, size, blocks_in(columns))
    return -1


def solve(system: Matrix, size: int, columns: int) -> bool:
    """Elimination with pivoting on the leading square; the columns after it become solutions.

    False if the square is singular.
    """
    rows = lanes(system)
    for p in range(size):
        for i in range(p + 1, size):
            # Only a much better pivot is worth a swap, so this branch is easy to predict.
            if abs(system[i, p]) > 10 * abs(system[p, p]):
                for block in range(block_of(p), blocks_in(columns)):
                    rows[i, block], rows[p, block] = rows[p, block], rows[i, block]
        if not 0 < abs(system[p, p]) < math.inf:
            return False
        skipped = block_of(p)
        rest = as_matrix(tail(system[0], LANES * skipped), stride(system))
        _clear_column(rest, p, lane_in(p), p + 1, size, blocks_in(columns) - skipped)
    for column in range(size, columns):
        for back in range(1, size):
            i = size - 1 - back
            total = system[i, column]
            for done in range(back):  # the newest unknown last, so that the rest need not wait
                total -= system[i, size - 1 - done] * system[size - 1 - done, column]
            system[i, column] = total
    return True


def cholesky(root: Matrix, matrix: Matrix, size: int) -> None:
    """The lower triangular `root` with root · rootᵀ = matrix. A flat direction gets zeros."""
    for j in range(size):
        for i in range(size):
            total = matrix[i, j] if i >= j else 0.0
            if i >= j:
                for k in range(j):
                    total -= root[i, k] * root[j, k]
            root[i, j] = total
        inverse = 1 / math.sqrt(root[j, j]) if root[j, j] > 1e-14 * matrix[j, j] else 0.0
        for i in range(j, size):
            root[i, j] *= inverse


def shortlist(merits: Vector, items: Indices, size: int, merit: float, item: int) -> None:
    """Keep the `size` least merits in order, with their items. Of equals, the earlier leads."""
    for place in range(size - 1, -1, -1):
        if not merit < merits[place]:
            return
        if place + 1 < size:
            merits[place + 1], items[place + 1] = merits[place], items[place]
        merits[place], items[place] = merit, item
