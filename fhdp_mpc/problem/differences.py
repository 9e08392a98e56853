"""Slopes of a function that is only called, for what is worked out once and outside the solver."""

from collections.abc import Callable

import numpy as np

from fhdp_mpc.problem.validation import Array


@np.errstate(all="ignore")
def central_differences(
    function: Callable[[Array], Array], point: Array, steps: Array, bounds: Array | None = None
) -> Array:
    """A column for each row of `steps`, which moves one entry of the point.

    With `bounds`, a slope is one-sided at their edge or the domain's, and 0 if neither side serves.
    """
    columns, centre = [], point if bounds is None else function(point)
    for step in steps:
        ends = [point + step, point - step]
        if bounds is None:
            columns.append((function(ends[0]) - function(ends[1])) / (ends[0] - ends[1]).sum())
            continue
        tried = ((end, function(end)) for end in np.clip(ends, *bounds))
        (ahead, rise), (behind, fall) = (
            each if np.isfinite(each[1]).all() else (point, centre) for each in tried
        )
        columns.append((rise - fall) / ((ahead - behind).sum() or np.inf))
    return np.transpose(columns)
