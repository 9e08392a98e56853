"""A plan's values against the limits of one argument of its problem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fhdp_mpc.problem.validation import Array


class Limit(NamedTuple):
    """Arrays are by stage and row. A side is infinite wherever it does not hold."""

    low: Array
    values: Array
    high: Array
    low_multipliers: Array
    high_multipliers: Array
    is_soft: Sequence[bool]  # by row
    is_equality: bool

    def excess(self) -> Array:
        return excess(self.low, self.values, self.high)

    def multipliers(self) -> Array:
        """An equality's has the sign for raising its value from 0."""
        net = np.where(np.isfinite(self.high), self.high_multipliers, 0)
        net -= np.where(np.isfinite(self.low), self.low_multipliers, 0)
        return net if self.is_equality else np.abs(net)


def excess(low: Array, values: Array, high: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.fmax(np.fmax(low - values, values - high), 0)
