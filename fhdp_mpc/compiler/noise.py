"""Tells from a function's values whether it rounds far more coarsely than float64 does.

The dtype of a result cannot: x + net(x) is a float64 even if the network computes in float32.
"""

from collections.abc import Callable

import numpy as np

from fhdp_mpc.problem.validation import Array

_POINTS, _ORDER = 33, 6
_LONGEST_REACH = 1e-3
# Between the rounding of float64 and that of a small float32 term, relative to a result's size.
_LEAST_NOISE = 1e-11
# A result that passes through zero has about this size, relative to its change along the line.
_SIZE_PER_CHANGE = 1e4


def is_noisy(evaluate: Callable[[Array], Array], centre: Array, reach: Array) -> bool:
    """Along a short line, high differences leave the rounding alone. Their median skips kinks."""
    reach = np.minimum(reach, _LONGEST_REACH * np.clip(np.abs(centre), 1, 10))
    direction = reach * np.random.default_rng(0).uniform(0.5, 1, len(centre))
    values = evaluate(centre + np.outer(np.linspace(-1, 1, _POINTS), direction))
    noise = np.median(np.abs(np.diff(values, _ORDER, axis=0)), axis=0) / 2 ** (_ORDER - 2)
    change = np.ptp(values, axis=0)
    size = np.abs(values).max(axis=0) + _SIZE_PER_CHANGE * change
    # Far from the origin, the points themselves are rounded.
    unevenness = np.max(np.spacing(np.abs(centre))[reach > 0] / direction[reach > 0], initial=0)
    return bool((noise > _LEAST_NOISE * size + 10 * unevenness * change).any())
