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
def note_errors(arena: Arena) -> None:
    """Of a transition between two states that are taken to be exact."""
    estimates = arena.filter
    for i in range(arena.model.observed_size):
        error, last = arena.filter_scratch.errors[i], estimates.last_errors[i]
        echo = 2 * error * last / (error**2 + last**2) if error * last else 0.0
        estimates.echoes[i] += (echo - estimates.echoes[i]) / (estimates.updates + 1)
        estimates.last_errors[i] = error


@native
def _has_sensor_noise(arena: Arena) -> bool:
    """With no observer, it shows in that each error is undone by the next. The plant's own noise
    is white, and excites. With as many parameters as states, wrong ones would look the same."""
    estimates, n = arena.filter, arena.model.observed_size
    # Sensor noise gives echoes of about −⅓, each with a variance of ½. It has to be ruled out.
    bar, is_seen = max(tuning.OUTLIER / math.sqrt(2 * estimates.updates + 2), 1 / 6) - 1 / 3, False
    for i in range(n):
        is_seen |= estimates.echoes[i] < bar
    return arena.sensors.is_observer != 0 or (is_seen and n > estimates.size)


@native
def find_excited(arena: Arena, rows: int, column: int) -> None:
    """Set `is_excited`, from the prediction alone. The readings start at G's `column`."""
    estimates, work, first = arena.filter, arena.filter_scratch, arena.filter.size
    is_observer, is_moving = arena.sensors.is_observer, not _has_sensor_noise(arena)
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
