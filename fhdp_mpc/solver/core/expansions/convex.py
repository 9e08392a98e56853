"""Makes a cost's Hessian convex by mirroring its negative eigenvalues (Verschueren et al.).

Far from its target, a squared distance through nonlinear kinematics bends down. Gauss and Newton
would drop that part, but a cost function does not say which part it is. Its eigenvalues do.
"""

import math

from fhdp_mpc.solver.arena import Scratch
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, copy
from fhdp_mpc.solver.core.native import lanes
from fhdp_mpc.solver.records import Matrix, Vector


def _rotate_rows(matrix: Matrix, i: int, j: int, cos: float, sin: float, size: int) -> None:
    rows = lanes(matrix)
    for block in range(blocks_in(size)):
        first, second = rows[i, block], rows[j, block]
        rows[i, block], rows[j, block] = cos * first - sin * second, sin * first + cos * second


def _jacobi_sweep(matrix: Matrix, vectors: Matrix, size: int, least: float) -> bool:
    """Clear each entry off the diagonal that matters, by a rotation. False if there was none."""
    has_rotated = False
    for i in range(size):
        for j in range(i + 1, size):
            first, second, entry = matrix[i, i], matrix[j, j], matrix[i, j]
            if not entry * entry > tuning.CLEAR**2 * abs(first * second) + least * least:
                continue
            half = 0.5 * (second - first)
            tan = entry / (half + math.copysign(math.sqrt(half * half + entry * entry), half))
            cos, has_rotated = 1 / math.sqrt(1 + tan * tan), True
            _rotate_rows(matrix, i, j, cos, cos * tan, size)
            _rotate_rows(vectors, i, j, cos, cos * tan, size)
            for other in range(size):
                matrix[other, i], matrix[other, j] = matrix[i, other], matrix[j, other]
            matrix[i, i], matrix[j, j] = first - tan * entry, second + tan * entry
            matrix[i, j] = matrix[j, i] = 0.0
    return has_rotated


def make_convex(hessian: Matrix, scales: Vector, size: int, scratch: Scratch) -> None:
    """Turn the sign of each negative eigenvalue. They are counted in scales."""
    matrix, vectors, largest = scratch.square, scratch.root, 0.0
    # A variable with no mixed derivative needs no rotation. Speeds and controls often have none.
    while size and all(hessian[size - 1, j] == 0 for j in range(size - 1)):
        size -= 1
        hessian[size, size] = abs(hessian[size, size])
    for i in range(size):
        copy(vectors[i], scratch.identity[i], size)
        for block in range(blocks_in(size)):
            lanes(matrix)[i, block] = lanes(hessian)[i, block] * lanes(scales)[block] * scales[i]
        largest = max(largest, abs(matrix[i, i]))
    for _ in range(size):
        if not _jacobi_sweep(matrix, vectors, size, tuning.LEAST_REGULARISATION * largest):
            break
    for axis in range(size):
        if matrix[axis, axis] < 0:
            vector = vectors[axis]
            vector[:size] /= scales[:size]
            for i in range(size):
                add_scaled(hessian[i], -2 * matrix[axis, axis] * vector[i], vector, size)
