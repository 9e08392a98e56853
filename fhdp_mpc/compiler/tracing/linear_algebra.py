"""`numpy.linalg` on symbols. Pivoting is by selects, so it adds no paths."""

from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.formulas import is_zero
from fhdp_mpc.compiler.tracing.symbols import below, node_of, select
from fhdp_mpc.compiler.tracing.tape import current, refuse, sparsely


@sparsely()
def solve(a: Any, b: Any) -> Any:
    matrix, right = _square(a), as_array(b, float)
    if right.ndim not in (1, 2) or len(right) != len(matrix):
        refuse(f"it solves a system of shape {matrix.shape} for a side of shape {right.shape}")
    size = len(matrix)
    rows, _ = _triangular(np.column_stack([matrix, right]))
    if current().catches and (rows.diagonal() == 0).any():
        raise current().own(np.linalg.LinAlgError("Singular matrix"))
    solution = rows[:, size:]
    for row in reversed(range(size)):
        for later in range(row + 1, size):
            solution[row] -= rows[row, later] * solution[later]
        solution[row] /= rows[row, row]
    return solution.reshape(right.shape)


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


@sparsely()
def det(a: Any) -> Any:
    rows, sign = _triangular(_square(a), may_be_singular=True)
    return sign * np.prod(rows.diagonal())


@sparsely()
def cholesky(a: Any) -> Any:
    matrix = _square(a)
    lower = as_array(np.zeros(matrix.shape))
    for column in range(len(matrix)):
        rest = matrix[column:, column] - (lower[column:] * lower[column]).sum(axis=1)
        if current().catches and rest[0] <= 0:
            raise current().own(np.linalg.LinAlgError("Matrix is not positive definite"))
        lower[column:, column] = rest / np.sqrt(rest[0])
    return lower


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    array = as_array(x, float)
    over = {"axis": axis, "keepdims": keepdims}
    of_vectors = array.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and of_vectors):
        return np.sqrt((array * array).sum(**over))
    if not of_vectors or ord == 0:
        refuse(f"it takes a norm with ord={ord} of shape {array.shape}")
    if np.isinf(ord):
        return abs(array).max(**over) if ord > 0 else abs(array).min(**over)
    return (abs(array) ** ord).sum(**over) ** (1 / ord)


def _square(a: Any) -> Any:
    matrix = as_array(a, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        refuse(f"it factors an array of shape {matrix.shape}; give one square matrix")
    return matrix


def _triangular(matrix: Any, *, may_be_singular: bool = False) -> tuple[Any, Any]:
    """Gaussian elimination: rows whose upper triangle is reduced, and the permutation's sign."""
    rows = [list(row) for row in matrix]
    sign: Any = 1.0
    for column, top in enumerate(rows):
        for row in rows[column + 1 :]:
            if _is_zero(row[column]):
                continue
            swap = _is_zero(top[column]) or below(abs(top[column]), abs(row[column]))
            sign = select(swap, -sign, sign)
            for at in range(column, len(row)):
                top[at], row[at] = select(swap, row[at], top[at]), select(swap, top[at], row[at])
        pivot = select(top[column] == 0, 1.0, top[column]) if may_be_singular else top[column]
        for row in rows[column + 1 :]:
            if not _is_zero(row[column]):
                factor = row[column] / pivot
                for at in range(column + 1, len(row)):
                    row[at] = row[at] - factor * top[at]
    return as_array(rows), sign


def _is_zero(number: Any) -> bool:
    return is_zero(node_of(number))
