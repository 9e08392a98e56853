"""Linear algebra on small padded matrices, a block of lanes at a time."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.native import lanes, native, splat
from fhdp_mpc.solver.records import Matrix, Vector


@native
def blocks_in(size: int) -> int:
    return (size + LANES - 1) >> 2


@native
def copy(target: Vector, source: Vector, size: int) -> None:
    """Copy `size` numbers, and the rest of their last block."""
    for block in range(blocks_in(size)):
        lanes(target)[block] = lanes(source)[block]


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
def multiply(
    target: Matrix, left: Matrix, right: Matrix, rows: int, inner: int, columns: int, add: bool
) -> None:
    """target = leftᵀ right, or with `add` target += leftᵀ right. Four rows share each load."""
    result = lanes(target)
    for row_block in range(blocks_in(rows)):
        i = LANES * row_block
        for j in range(blocks_in(columns)):
            first = second = third = fourth = splat(0.0)
            if add:
                first, second = result[i, j], result[i + 1, j]
                third, fourth = result[i + 2, j], result[i + 3, j]
            for k in range(inner):
                factors, block = left[k], lanes(right)[k, j]
                first += factors[i] * block
                second += factors[i + 1] * block
                third += factors[i + 2] * block
                fourth += factors[i + 3] * block
            result[i, j], result[i + 1, j] = first, second
            result[i + 2, j], result[i + 3, j] = third, fourth


@native
def _clear_column(
    system: Matrix, size: int, p: int, column: int, block: int, inverse_pivot: float
) -> None:
    rows = lanes(system)
    scaled = rows[p, block] * inverse_pivot
    for i in range(size):
        rows[i, block] -= system[i, column] * scaled
    rows[p, block] = scaled


@native
def eliminate(system: Matrix, size: int, first: int, columns: int, definite: bool) -> bool:
    """Gauss–Jordan: turn the square that starts at column `first` into the identity.

    The other columns then hold the solutions. False where the square is singular, or, with
    `definite`, not positive definite.
    """
    rows = lanes(system)
    for p in range(size):
        column = first + p
        if not definite:
            largest = p
            for i in range(p + 1, size):
                if abs(system[i, column]) > abs(system[largest, column]):
                    largest = i
            if largest != p:
                for block in range(blocks_in(columns)):
                    rows[p, block], rows[largest, block] = rows[largest, block], rows[p, block]
        pivot = system[p, column]
        if not 0 < (pivot if definite else abs(pivot)) < math.inf:
            return False
        inverse, own = 1 / pivot, column >> 2
        for block in range(0 if first else own + 1, blocks_in(columns)):
            if block != own:
                _clear_column(system, size, p, column, block, inverse)
        _clear_column(system, size, p, column, own, inverse)  # last: it holds the factors
    return True
