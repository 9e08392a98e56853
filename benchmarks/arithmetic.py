"""Formulas that the checks and the peers work out for themselves, on numbers or on symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array


def weight_matrix(weight: Any, size: int) -> Array:
    """A weight in full, from a scalar, a diagonal or a matrix."""
    return np.asarray(weight, float) if np.ndim(weight) == 2 else np.eye(size) * weight


def runge_kutta(slope: Callable[[Array], Array], x: Array, dt: Any, substeps: int) -> Array:
    h = np.empty(1, x.dtype)  # an array, because CasADi would take over a product with a symbol
    h[0] = dt / substeps
    for _ in range(substeps):
        slopes = [slope(x)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(slope(x + share * h * slopes[-1]))
        x = x + h / 6 * (slopes[0] + slopes[3] + 2 * (slopes[1] + slopes[2]))
    return x
