"""A problem's weights and bounds, which like its parameters can change with no recompiling."""

import math
from typing import Any

import numpy as np

from fhdp_mpc.problem.constraints import checked_bounds
from fhdp_mpc.problem.costs import checked_weight, weight_matrix
from fhdp_mpc.problem.levels import Levels, within_levels
from fhdp_mpc.problem.validation import square_matrix

WEIGHTS = ("state_weight", "control_weight", "terminal_weight")
BOUNDS = ("control_bounds", "state_bounds", "rate_bounds")
_OF_STATES = ("state_weight", "terminal_weight", "state_bounds")


def checked_setting(
    name: str, value: Any, state_size: int, control_size: int, levels: Levels
) -> Any:
    """A weight as a full matrix, or a bound as two vectors. Any of those may be a `Schedule`."""
    size = state_size if name in _OF_STATES else control_size
    if name == "control_bounds" and levels:
        return within_levels(checked_bounds(name, value, size), levels)
    if name in BOUNDS:
        return checked_bounds(name, value, size)
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype.char == "d":
        entries = value.tolist()  # a diagonal may come at every control step
        if min(entries) >= 0 and math.isfinite(sum(entries)):
            return square_matrix(name, value, size)
    return weight_matrix(name, checked_weight(name, value), size)
