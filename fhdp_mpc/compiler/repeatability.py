"""Refuses a black box whose result depends on the calls before it: plans call it in any order."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from fhdp_mpc.problem.validation import Array

_CALLS = 32
# As shares of how much the results differ between points. A solver that starts from its last
# answer varies by up to its tolerance, but it does not drift.
_LEAST_DRIFT, _LEAST_LAG = 1e-7, 1e-2
# Von Neumann's ratio of the mean square step to the variance is 2 ± 2/√calls for white noise.
_SMOOTH = 0.3


def check_keeps_no_state(
    name: str, function: Callable[[Array], Array], samples: Sequence[tuple[Array, Array]]
) -> None:
    """Results that are merely random pass. `samples` are points with their results."""
    samples = [each for each in samples if np.isfinite(each[1]).all()]
    if len(samples) < 2:
        return
    spread, keeps_state = np.ptp([result for _, result in samples], axis=0), False
    (other, _), (point, first) = samples[len(samples) // 2 - 1], samples[-1]

    def run(count: int) -> Array:
        function(other)
        return np.array([function(point) for _ in range(count)])

    with suppress(Exception), np.errstate(all="ignore"):  # the points are ours
        if (np.abs(run(2) - first) <= _LEAST_DRIFT * spread).all():
            return
        results = run(_CALLS)
        steps = np.abs(np.diff(results, axis=0))
        drifts = (steps**2).mean(axis=0) < _SMOOTH * results.var(axis=0)
        drifts &= np.median(steps, axis=0) > _LEAST_DRIFT * spread
        settles = steps[_CALLS // 2 :].max(axis=0) <= 1e-2 * steps[:4].max(axis=0)
        settles &= np.ptp(results, axis=0) > _LEAST_LAG * spread
        if settles.any():  # a rare random event would not come again at the same call
            settles &= np.ptp(run(4), axis=0) > _LEAST_LAG * spread
        keeps_state = (drifts | settles).any()
    if keeps_state:
        raise ValueError(
            f"{name} keeps state between calls: the same arguments give results that depend on the "
            "calls before. A plan calls it in any order, so put that state in x."
        )
