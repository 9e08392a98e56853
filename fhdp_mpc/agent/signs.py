"""Tells from the model which estimated parameters may change their sign."""

from collections.abc import Callable, Sequence

import numpy as np

from fhdp_mpc.problem.validation import Array

# The widest prior, as a share of a positive value, under which the estimate stays positive.
OFFSET, GAIN, SINGULAR = 0.0, 1.0, np.inf


def widest_logarithms(
    model: Callable[[Array, Array], Array], values: Array, points: Sequence[Array]
) -> Array:
    """`SINGULAR` where the model has no value at 0 or below, as for a mass that divides.

    Else `GAIN` if it has no effect where the state and the control are 0, as a friction has none.

    Args:
        model: From the parameters and a point (x, u) to numbers, which are NaN outside its domain.
        values: Of the parameters, with none at 0.
    """
    origin = 0 * points[0]
    usable = [point for point in (*points, origin) if np.isfinite(model(values, point)).all()]
    at_rest = model(values, origin)

    def kind_of(i: int) -> float:
        zero, negative, double = np.tile(values, (3, 1))
        zero[i], negative[i], double[i] = 0, -abs(values[i]), 2 * values[i]
        for other in (zero, negative) if usable else ():
            if not any(np.isfinite(model(other, point)).all() for point in usable):
                return SINGULAR
        return GAIN if np.array_equal(model(double, origin), at_rest) else OFFSET

    return np.array([kind_of(i) for i in range(len(values))])
