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
    native,
    plus_multiple,
    splat,
    stride,
    sum_lanes,
    tail,
    transposed,
    with_lane,
)
from fhdp_mpc.solver.records import Matrix, Vector


@native
def blocks_in(size: int) -> int:
    return block_of(size + LANES - 1)


@native
def copy(target: Vector, source: Vector, size: int) -> None:
    """Copy `size` numbers, and the rest of their last block."""
    for block in range(blocks_in(size)):
        lanes(target)[block] = lanes(source)[block]


@native
def fill(target: Vector, value: float, size: int) -> None:
    """Set `size` numbers, and the rest of their last block."""
    for block in range(blocks_in(size)):
        lanes(target)[block] = value


@native
def largest_lane(value: Lanes) -> float:
    return max(lane_of(value, 0), lane_of(value, 1), lane_of(value, 2), lane_of(value, 3))


@native
def dot(left: Vector, right: Vector, size: int) -> float:
    """The padding of one must be zero, and of the other finite."""
    total = splat(0.0)
    for block in range(blocks_in(size)):
        total += lanes(left)[block] * lanes(right)[block]
    return sum_lanes(total)


@native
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


@native
def symmetrise(target: Matrix, source: Matrix, size: int) -> None:
    """target = the symmetric matrix that has the source's tiles on and below the diagonal."""
    for row_block in range(blocks_in(size)):
        i = LANES * row_block
        for block in range(row_block):
            a, b, c, d = _tile_at(source, i, block)
            _put_tile(target, i, block, (a, b, c, d), False)
            _put_tile(target, LANES * block, row_block, transposed(a, b, c, d), False)
        a, b, c, d = _tile_at(source, i, row_block)
        e, f, g, h = transposed(a, b, c, d)
        tile = 0.5 * (a + e), 0.5 * (b + f), 0.5 * (c + g), 0.5 * (d + h)
        _put_tile(target, i, row_block, tile, False)


@native
def add_scaled(target: Vector, factor: float, source: Vector, size: int) -> None:
    for block in range(blocks_in(size)):
        lanes(target)[block] += factor * lanes(source)[block]


@native
def add_combination(target: Vector, weights: Vector, rows: Matrix, count: int, size: int) -> None:
    """target += rowsᵀ weights."""
    for block in range(blocks_in(size)):
        total = lanes(target)[block]
        for row in range(count):
            total += weights[row] * lanes(rows)[row, block]
        lanes(target)[block] = total


@native
def _tile_at(matrix: Matrix, i: int, block: int) -> Tile:
    rows = lanes(matrix)
    return rows[i, block], rows[i + 1, block], rows[i + 2, block], rows[i + 3, block]


@native
def _put_tile(target: Matrix, i: int, j: int, tile: Tile, add: bool) -> None:
    rows, (a, b, c, d) = lanes(target), tile
    if add:
        a, b, c, d = a + rows[i, j], b + rows[i + 1, j], c + rows[i + 2, j], d + rows[i + 3, j]
    rows[i, j], rows[i + 1, j], rows[i + 2, j], rows[i + 3, j] = a, b, c, d


@native
def _plus_outer(tile: Tile, factors: Vector, i: int, block: Lanes) -> Tile:
    return (
        tile[0] + factors[i] * block,
        tile[1] + factors[i + 1] * block,
        tile[2] + factors[i + 2] * block,
        tile[3] + factors[i + 3] * block,
    )


@native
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
        _put_tile(target, i, 2 * pair, (a0, b0, c0, d0), add)
        _put_tile(target, i, 2 * pair + 1, (a1, b1, c1, d1), add)
    if blocks & 1:
        last = (zero, zero, zero, zero)
        for k in range(inner):
            last = _plus_outer(last, left[k], i, lanes(right)[k, blocks - 1])
        _put_tile(target, i, blocks - 1, last, add)


@native
def multiply(
    target: Matrix, left: Matrix, right: Matrix, rows: int, inner: int, columns: int, add: bool
) -> None:
    """target = leftᵀ right, or with `add` target += leftᵀ right."""
    for block in range(blocks_in(rows)):
        _multiply_rows(target, left, right, LANES * block, inner, blocks_in(columns), add)


@native
def multiply_lower(
    target: Matrix, left: Matrix, right: Matrix, size: int, inner: int, whole: int, add: bool
) -> None:
    """The tiles of a symmetric product that `symmetrise` reads, and whole rows from `whole` on."""
    for block in range(blocks_in(size)):
        blocks = block + 1 if block < block_of(whole) else blocks_in(size)
        _multiply_rows(target, left, right, LANES * block, inner, blocks, add)


@native
def add_small_congruence(target: Matrix, middle: Matrix, sides: Matrix, size: int) -> None:
    """target += sidesᵀ · middle · sides, in registers, where `sides` has one block of columns."""
    total = _tile_at(target, 0, 0)
    for i in range(size):
        row = splat(0.0)
        for k in range(size):
            row += middle[i, k] * lanes(sides)[k, 0]
        total = _plus_outer(total, sides[i], 0, row)
    _put_tile(target, 0, 0, total, False)


@native
def rows_to_batch(batch: Matrix, rows: Matrix, count: int, size: int) -> None:
    """Lay `count` points out as kernels take them: [block][entry][lane]."""
    for block in range(blocks_in(count)):
        source, target, i = lanes(rows), lanes(batch)[block], LANES * block
        for part in range(blocks_in(size)):
            j = LANES * part
            target[j], target[j + 1], target[j + 2], target[j + 3] = transposed(
                source[i, part], source[i + 1, part], source[i + 2, part], source[i + 3, part]
            )


@native
def batch_to_rows(rows: Matrix, batch: Matrix, count: int, size: int) -> None:
    for block in range(blocks_in(count)):
        source, target, i = lanes(batch)[block], lanes(rows), LANES * block
        for part in range(blocks_in(size)):
            j = LANES * part
            target[i, part], target[i + 1, part], target[i + 2, part], target[i + 3, part] = (
                transposed(source[j], source[j + 1], source[j + 2], source[j + 3])
            )


@native
def _clear_column(system: Matrix, p: int, column: int, first: int, end: int, blocks: int) -> None:
    """Scale row p to a 1 in that column, and take it from each other row first…end."""
    rows, inverse = lanes(system), 1 / system[p, column]
    for block in range(blocks):
        rows[p, block] *= inverse
    for i in range(first, end):
        factor = system[i, column]
        for block in range(blocks if i != p else 0):
            rows[i, block] -= factor * rows[p, block]


@native
def solve_definite(system: Matrix, size: int, first: int, columns: int) -> int:
    """Gauss–Jordan on the square that starts at column `first`; the others become solutions.

    Returns the first pivot that is not positive, or −1 if the square is positive definite.
    """
    for p in range(size):
        if not 0 < system[p, first + p] < math.inf:
            return p
        _clear_column(system, p, first + p, 0, size, blocks_in(columns))
    return -1


@native
def _cleared(row: Lanes, lane: int, scaled: Lanes) -> Lanes:
    """The column that is cleared takes the place of the identity's."""
    return with_lane(row, lane, 0.0) - lane_of(row, lane) * scaled


@native
def _pivoted(tile: Tile, lane: int) -> Tile:
    """Gauss–Jordan on the first row, which then goes last. NaN unless its pivot is positive."""
    a, b, c, d = tile
    pivot = lane_of(a, lane)
    scaled = with_lane(a, lane, 1.0) * (1 / pivot if 0 < pivot < math.inf else math.nan)
    return _cleared(b, lane, scaled), _cleared(c, lane, scaled), _cleared(d, lane, scaled), scaled


@native
def _times(factors: Vector, first: int, tile: Tile) -> Lanes:
    """Four entries of `factors`, times the tile."""
    front = factors[first] * tile[0] + factors[first + 1] * tile[1]
    return front + factors[first + 2] * tile[2] + factors[first + 3] * tile[3]


@native
def invert_definite(matrix: Matrix, size: int) -> bool:
    """Invert in place, by Gauss–Jordan on tiles. False if the matrix is not positive definite.

    Its padding must be that of the identity.
    """
    rows, blocks = lanes(matrix), blocks_in(size)
    for own in range(blocks):
        p = LANES * own
        inverse = _pivoted(_pivoted(_pivoted(_pivoted(_tile_at(matrix, p, own), 0), 1), 2), 3)
        if math.isnan(lane_of(inverse[3], 3)):
            return False
        _put_tile(matrix, p, own, inverse, False)
        for turn in range(1, blocks + 1):  # its own block last: it holds the factors
            block, tile = own + turn - (blocks if own + turn >= blocks else 0), inverse
            if block != own:
                tile = _tile_at(matrix, p, block)
                a, b = _times(matrix[p], p, tile), _times(matrix[p + 1], p, tile)
                tile = a, b, _times(matrix[p + 2], p, tile), _times(matrix[p + 3], p, tile)
                _put_tile(matrix, p, block, tile, False)
            for other in range(size - min(LANES, size - p)):
                i = other if other < p else other + LANES
                kept = rows[i, block] if block != own else splat(0.0)
                rows[i, block] = kept - _times(matrix[i], p, tile)
    return True


@native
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


@native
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
