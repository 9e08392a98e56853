"""Conditional updating (Åström and Wittenmark): a gain is learnt only while something excites it.

Where feedback holds a plant still, the controls only answer the sensors' noise, and so correlate
with the next innovation unless the noise is modelled exactly. Learning from them makes a gain drift
without end. An offset's effect does not depend on the controls, so it is always learnt.
"""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.records import Vector


def _own_variance(arena: Arena, rows: int, column: int) -> float:
    """Of a column of G, without what the parameters add: their axes come first."""
    factor = arena.filter_scratch.factor
    return sum(factor[row, column] ** 2 for row in range(arena.filter.size, rows))


def _shows_in(arena: Arena, i: int, column: int, noise: float) -> bool:
    """Whether a change of parameter i by its whole size stands out from the variance `noise`."""
    estimates, factor = arena.filter, arena.filter_scratch.factor
    covariance = sum(factor[axis, i] * factor[axis, column] for axis in range(i + 1))
    size = max(abs(estimates.mean[i]), math.sqrt(estimates.prior[i]))
    effect = abs(covariance) * (1.0 if estimates.is_positive[i] else size)
    return effect > tuning.SIGNIFICANT * math.sqrt(noise) * estimates.covariance[i, i]


def follow_correlation(
    means: Vector, i: int, a: float, b: float, floor: float, rate: float
) -> None:
    """A running mean of 2ab / (a² + b² + floor). It stays as it is where either is missing."""
    correlation = 2 * a * b / (a * a + b * b + floor)
    if abs(correlation) < 2:
        means[i] += rate * (correlation - means[i])


def note_errors(arena: Arena) -> None:
    """Of a transition between two states that are taken to be exact."""
    estimates, rate = arena.filter, 1 / (arena.filter.updates + 1)
    for i in range(arena.model.observed_size):
        error = arena.filter_scratch.errors[i]
        follow_correlation(estimates.echoes, i, error, estimates.last_errors[i], 1e-300, rate)
        estimates.last_errors[i] = error


def _has_sensor_noise(arena: Arena) -> bool:
    """With no observer, it shows in that each error is undone by the next. The plant's own noise
    is white, and excites. With as many parameters as states, wrong ones would look the same."""
    estimates, n = arena.filter, arena.model.observed_size
    # Sensor noise gives echoes of about −⅓, each with a variance of ½. It has to be ruled out.
    bar = max(tuning.OUTLIER / math.sqrt(2 * estimates.updates + 2), 1 / 6) - 1 / 3
    is_seen = any(estimates.echoes[i] < bar for i in range(n))
    return arena.sensors.is_observer != 0 or (is_seen and n > estimates.size)


def find_excited(arena: Arena, rows: int, column: int) -> None:
    """Set `is_excited`, from the prediction alone. The readings start at G's `column`."""
    estimates, work, first = arena.filter, arena.filter_scratch, arena.filter.size
    is_observer, is_moving = arena.sensors.is_observer, not _has_sensor_noise(arena)
    for i in range(arena.model.observed_size if first and rows else 0):
        motion = estimates.mean[first + i] - estimates.recent_state[i]
        wander = estimates.noise[i] / tuning.FAST_RATE  # what an exact state's noise adds up to
        noise = _own_variance(arena, rows, first + i) if is_observer else wander
        is_moving |= motion**2 > tuning.OUTLIER**2 * noise
        estimates.recent_state[i] += tuning.FAST_RATE * motion
    work.is_excited[:first] = is_moving or not estimates.widest_logarithm[:first]
    for j in range(arena.sensors.count if first and not is_moving else 0):
        noise = arena.sensors.noise[j] if is_observer else estimates.noise[j]
        noise = min(_own_variance(arena, rows, column + j), noise)
        for i in range(first):
            work.is_excited[i] = work.is_excited[i] or _shows_in(arena, i, column + j, noise)
