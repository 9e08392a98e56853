"""Conditional updating (Åström and Wittenmark): a gain is learnt only while something excites it.

Where feedback holds a plant still, the controls only answer the sensors' noise, and so correlate
with the next innovation unless the noise is modelled exactly. Learning from them makes a gain drift
without end. An offset's effect does not depend on the controls, so it is always learnt.
"""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.native import native


@native
def _own_variance(arena: Arena, rows: int, column: int) -> float:
    """Of a column of G, without what the parameters add: their axes come first."""
    total = 0.0
    for row in range(arena.filter.size, rows):
        total += arena.filter_scratch.factor[row, column] ** 2
    return total


@native
def _shows_in(arena: Arena, i: int, column: int, noise: float) -> bool:
    """Whether a change of parameter i by its whole size stands out from the variance `noise`."""
    estimates, factor, covariance = arena.filter, arena.filter_scratch.factor, 0.0
    for axis in range(i + 1):
        covariance += factor[axis, i] * factor[axis, column]
    size = max(abs(estimates.mean[i]), math.sqrt(estimates.prior[i]))
    effect = abs(covariance) * (1.0 if estimates.is_positive[i] else size)
    return effect > tuning.SIGNIFICANT * math.sqrt(noise) * estimates.covariance[i, i]


@native
def find_excited(arena: Arena, rows: int, column: int) -> None:
    """Set `is_excited`, from the prediction alone. The readings start at G's `column`."""
    estimates, work, first = arena.filter, arena.filter_scratch, arena.filter.size
    is_observer, is_moving = arena.sensors.is_observer, False
    for i in range(arena.model.observed_size if first and rows else 0):
        motion = estimates.mean[first + i] - estimates.recent_state[i]
        wander = (
            estimates.noise[i] / tuning.FAST_RATE
        )  # what an exact state's noise adds up to meanwhile
        noise = _own_variance(arena, rows, first + i) if is_observer else wander
        is_moving |= motion**2 > tuning.OUTLIER**2 * noise
        estimates.recent_state[i] += tuning.FAST_RATE * motion
    for i in range(first):
        work.is_excited[i] = is_moving or not estimates.widest_logarithm[i]
    for j in range(arena.sensors.count if first and not is_moving else 0):
        noise = arena.sensors.noise[j] if is_observer else estimates.noise[j]
        noise = min(_own_variance(arena, rows, column + j), noise)
        for i in range(first):
            if not work.is_excited[i]:
                work.is_excited[i] = _shows_in(arena, i, column + j, noise)
