"""Small vectors and matrices as tuples, whose known zeros cost nothing.

Most entries of a robot's placements and axes are 0 or ±1. NumPy would multiply by them all the
same, and so would the compiled code, which has to pass on a NaN.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.problem.validation import Array

Vector = tuple[Any, ...]
Matrix = tuple[Vector, ...]  # by rows

# What a few products of rotations leave of a zero.
_ROUNDING = 1e-14
# Its root is lost in rounding beside 1, yet keeps a norm differentiable at 0.
_TINY = 1e-16


class _Zero:
    __array_ufunc__ = None  # so NumPy's numbers leave their operators to these

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, other: Any) -> "_Zero":
        return self

    def __neg__(self) -> "_Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __mul__


ZERO: Any = _Zero()
NULL: Vector = (ZERO, ZERO, ZERO)
AXES: Matrix = ((1.0, ZERO, ZERO), (ZERO, 1.0, ZERO), (ZERO, ZERO, 1.0))


def sparse(values: Any, scale: float = 0.0) -> Any:
    """Numbers as nested tuples. What is within rounding of 0 or ±1, on `scale`, is made so."""
    if np.ndim(values):
        return tuple(sparse(each, scale) for each in values)
    whole = round(float(values)) if scale and abs(values) < 2 else 0
    if abs(values - whole) > _ROUNDING * scale:
        return float(values)
    return float(whole) or ZERO


def dense(values: Iterable[Any]) -> Any:
    return np.array([0.0 if each is ZERO else each for each in values])


def with_z_along(axis: Array) -> Array:
    """A rotation. For an axis of coordinates, it only permutes them and changes signs."""
    y = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    y /= np.linalg.norm(y)
    return np.column_stack([np.cross(y, axis), y, axis])


def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def scaled(factor: Any, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


def dot(a: Sequence[Any], b: Sequence[Any], start: Any = ZERO) -> Any:
    """With `start`, the whole sum is a chain of multiply-adds."""
    for index in range(len(a)):
        start = start + a[index] * b[index]
    return start


def cross(a: Vector, b: Vector, start: Vector = NULL) -> Vector:
    return (
        start[0] + a[1] * b[2] - a[2] * b[1],
        start[1] + a[2] * b[0] - a[0] * b[2],
        start[2] + a[0] * b[1] - a[1] * b[0],
    )


def times(matrix: Matrix, a: Vector, start: Vector = NULL) -> Vector:
    return dot(matrix[0], a, start[0]), dot(matrix[1], a, start[1]), dot(matrix[2], a, start[2])


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def product(left: Matrix, right: Matrix) -> Matrix:
    columns = transposed(right)
    return tuple(times(columns, row) for row in left)


def skew(a: Vector) -> Matrix:
    """The matrix of a × ·."""
    return (ZERO, -a[2], a[1]), (a[2], ZERO, -a[0]), (-a[1], a[0], ZERO)


def rotation_of(quaternion: Sequence[Any]) -> Matrix:
    """Of the quaternion's direction: its length does not matter."""
    w, x, y, z = quaternion
    s = 2 / positive(w * w + x * x + y * y + z * z)
    sx, sy, sz = s * x, s * y, s * z
    return (
        (1 - sy * y - sz * z, sx * y - sz * w, sx * z + sy * w),
        (sx * y + sz * w, 1 - sx * x - sz * z, sy * z - sx * w),
        (sx * z - sy * w, sy * z + sx * w, 1 - sx * x - sy * y),
    )


def composed(first: Sequence[Any], second: Sequence[Any]) -> Vector:
    """The product of two quaternions."""
    a, b = tuple(first[1:]), tuple(second[1:])
    along = add(scaled(first[0], b), scaled(second[0], a))
    return first[0] * second[0] - dot(a, b), *cross(a, b, along)


def turned(quaternion: Sequence[Any], turn: Vector) -> Vector:
    """After a turn about the body's own axes, given as axis times angle."""
    angle = np.sqrt(dot(turn, turn, _TINY))
    return composed(quaternion, (np.cos(angle / 2), *scaled(np.sin(angle / 2) / angle, turn)))


def turn_between(start: Sequence[Any], end: Sequence[Any]) -> Vector:
    """The shortest turn that `turned` takes from `start` to `end`."""
    w, *vector = composed((start[0], -start[1], -start[2], -start[3]), end)
    length = np.sqrt(dot(vector, vector, _TINY))
    return scaled(np.copysign(2.0, w) * np.arctan2(length, abs(w)) / length, tuple(vector))


def positive(divisor: Any) -> Any:
    """Tells the compiler that there is no pole here, so it may fuse the sums that lead to it."""
    return np.maximum(divisor, 1e-300)


class Factors:
    """LᵀDL of a positive definite matrix, given as its lower triangle.

    Eliminating from the last row fills in none of the zeros that a tree's branches leave in its
    mass matrix (Featherstone, Rigid Body Dynamics Algorithms, 6.5).
    """

    def __init__(self, lower: Sequence[Sequence[Any]]) -> None:
        rows = [list(row) for row in lower]
        self.inverse_pivots: list[Any] = [None] * len(rows)
        self.terms: list[list[tuple[int, Any]]] = [[] for _ in rows]
        for k in reversed(range(len(rows))):
            self.inverse_pivots[k] = 1 / positive(rows[k][k])
            columns = [i for i in range(k) if rows[k][i] is not ZERO]
            for count, i in enumerate(columns, 1):
                ratio = rows[k][i] * self.inverse_pivots[k]
                self.terms[k].append((i, ratio))
                for j in columns[:count]:
                    rows[i][j] = rows[i][j] - ratio * rows[k][j]

    def solve(self, right: Sequence[Any]) -> list[Any]:
        x = list(right)
        for k in reversed(range(len(x))):
            for i, ratio in self.terms[k]:
                x[i] = x[i] - ratio * x[k]
        for k in range(len(x)):
            x[k] = x[k] * self.inverse_pivots[k]
            for i, ratio in self.terms[k]:
                x[k] = x[k] - ratio * x[i]
        return x
