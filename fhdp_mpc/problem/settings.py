"""A problem's weights and bounds, which like its parameters can change with no recompiling."""

from typing import Any

from fhdp_mpc.problem.constraints import checked_bounds
from fhdp_mpc.problem.costs import checked_weight
from fhdp_mpc.problem.levels import Levels, within_levels
from fhdp_mpc.problem.parameters import by_row
from fhdp_mpc.problem.validation import square_matrix

WEIGHTS = ("state_weight", "control_weight", "terminal_weight")
BOUNDS = ("control_bounds", "state_bounds", "rate_bounds")
_OF_STATES = ("state_weight", "terminal_weight", "state_bounds")


def checked_setting(
    name: str, value: Any, state_size: int, control_size: int, levels: Levels
) -> Any:
    """A weight as a full matrix, or a bound as two vectors. Any of those may be a `Schedule`."""
    size = state_size if name in _OF_STATES else control_size
    if name in BOUNDS:
        bounds = checked_bounds(name, value, size)
        return within_levels(bounds, levels) if name == "control_bounds" and levels else bounds
    if isinstance(weight := checked_weight(name, value), str | None):
        return weight
    return by_row(weight, lambda row: square_matrix(name, row, size))
