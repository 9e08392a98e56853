"""Where a black box ends its episodes, found by moving one state at a time.

An ending has no slope, so a local solver would not see it coming. Most are limits on single
states, such as a walker's height, and a smooth charge for nearing those does have one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem.validation import Array

_DISTANCES = 2.0 ** np.arange(-3, 4)  # as multiples of how far a state goes in the trials
_HALVINGS = 6
_WIDTHS_IN_A_MARGIN = 6.0


@dataclass(frozen=True)
class Cliff:
    """From a usual state, moving entry `index` by `margin`, to `edge`, ends the episode."""

    index: int
    edge: float
    margin: float
    loss: float  # of reward, in the step that ends it


def find_cliffs(outcome: Callable[[Array], Array], usual: Array, reach: Array) -> list[Cliff]:
    """`outcome` takes one step from a state, and ends with the reward and the termination."""

    def moved(index: int, distance: float) -> Array:
        return outcome(usual + distance * (np.arange(len(usual)) == index))

    if not outcome(usual)[-1] < 0.5:
        return []
    cliffs = []
    for index, sign in ((index, sign) for index in range(len(usual)) for sign in (-1, 1)):
        tried = sign * reach[index] * _DISTANCES
        beyond = next((each for each in tried if moved(index, each)[-1] > 0.5), None)
        if beyond is not None:
            within = 0.0
            for _ in range(_HALVINGS):
                middle = (within + beyond) / 2
                is_over = moved(index, middle)[-1] > 0.5
                within, beyond = (within, middle) if is_over else (middle, beyond)
            loss = moved(index, within)[-2] - moved(index, beyond)[-2]
            cliffs.append(Cliff(index, usual[index] + beyond, beyond, loss))
    return cliffs


def charge(cliffs: list[Cliff], future: float) -> Callable[[Array], Any]:
    """A convex cost of the state. `future` is the reward that an ending forgoes."""
    terms = [
        (each.index, each.edge, _WIDTHS_IN_A_MARGIN / each.margin, each.loss + future)
        for each in cliffs
        if each.loss + future > 0
    ]
    return lambda x: sum(
        stake * np.logaddexp(0, slope * (x[index] - edge)) for index, edge, slope, stake in terms
    )
