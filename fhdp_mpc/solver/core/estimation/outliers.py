"""What the filter makes of errors that are too large, or too one-sided, to be noise.

One large error is skipped: an observer takes it for an outlier, and where the state is measured
exactly it was a push. A run of them is a change, after which the filter inflates its covariance.
"""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.estimation.excitation import note_errors

# Noise is learnt long before a run has this length. So the prior itself was too narrow.
_LONGEST_RUN = 4 * tuning.CHANGE_STEPS
_LEAST_NOISE = 3e-7  # in scales: the rounding of observations in float32


def follow_drift(arena: Arena, i: int, variance: float) -> None:
    """After parameter i has had its `change`, of which chance alone would give this variance."""
    estimates = arena.filter
    if variance > 0:
        correction = arena.filter_scratch.change[i] / math.sqrt(variance)
        correction = min(max(correction, -tuning.OUTLIER), tuning.OUTLIER)
        estimates.trends[i] += tuning.FAST_RATE * (correction - estimates.trends[i])
    evidence = estimates.trends[i] ** 2 * (2 / tuning.FAST_RATE - 1)  # 1 on average, with no drift
    share = min(tuning.FORGETTING * max(0.5 * evidence, 1.0) ** 2, tuning.MOST_FORGETTING)
    estimates.covariance[i, i] += share * max(estimates.prior[i] - estimates.covariance[i, i], 0.0)


def reopen_parameters(arena: Arena) -> None:
    estimates = arena.filter
    for i in range(estimates.size):
        estimates.covariance[i, i] = max(estimates.covariance[i, i], estimates.prior[i])


def judge_reading(arena: Arena, i: int, error: float, variance: float) -> bool:
    """Count reading i's outliers. True if they make a change; `inflation` then grows by it.

    `variance` is that of the reading without its noise, and `gains` its covariance with w.
    """
    estimates, work = arena.filter, arena.filter_scratch
    innovation = error * error / (variance + arena.sensors.noise_root[i, i] ** 2)
    if innovation <= tuning.OUTLIER**2:
        if innovation < tuning.SIGNIFICANT**2 or estimates.outlier_runs[i] < tuning.CHANGE_STEPS:
            estimates.outlier_runs[i] = 0
        return False
    # A first reading has no track record to contradict: it is the initial state that is in doubt.
    estimates.outlier_runs[i] += 1 if estimates.updates else tuning.CHANGE_STEPS
    if estimates.outlier_runs[i] < tuning.CHANGE_STEPS or not estimates.updates or variance <= 0:
        return False
    for j in range(estimates.size, estimates.size + arena.model.observed_size):
        deviation = tuning.SIGNIFICANT * error * (work.gains[j] / variance)
        work.inflation[j] += min(deviation**2, 1e100)
    return True


def _is_push(arena: Arena) -> bool:
    """`errors` become what the parameters' `change` would leave of them."""
    size, work, worst = arena.filter.size, arena.filter_scratch, 0.0
    steps = work.gains  # along the axes
    for axis in range(size):
        left = work.change[axis] - sum(work.root[axis, j] * steps[j] for j in range(axis))
        steps[axis] = left / work.root[axis, axis] if work.root[axis, axis] else 0.0
        if arena.filter.outliers < _LONGEST_RUN:
            worst = max(worst, steps[axis] ** 2)
    for i in range(arena.model.observed_size):
        row = work.root[size + i]
        work.errors[i] -= sum(row[axis] * steps[axis] for axis in range(size))
        unexplained = sum(row[axis] ** 2 for axis in range(size, size + i + 1))
        worst = max(worst, work.errors[i] ** 2 / max(unexplained, arena.filter.noise[i]))
    return not worst <= tuning.PUSH**2


def _learn_noise(arena: Arena, ceiling: float) -> None:
    """No error counts for more than `ceiling` times the variance."""
    estimates = arena.filter
    rate = max(tuning.SLOW_RATE, 1 / (estimates.updates + 4))
    for i in range(arena.model.observed_size):
        noise = estimates.noise[i]
        noise += rate * (min(arena.filter_scratch.errors[i] ** 2, ceiling * noise) - noise)
        estimates.noise[i] = max(noise, (_LEAST_NOISE * arena.scales.slots[i]) ** 2)


def judge_transition(arena: Arena) -> bool:
    """Whether to learn from a state that is measured exactly.

    A run of pushes means new parameters, or else more noise.
    """
    estimates = arena.filter
    if not _is_push(arena):
        change = arena.filter_scratch.change
        for i in range(estimates.size if estimates.outliers >= _LONGEST_RUN else 0):
            if estimates.is_positive[i]:  # the slope by a logarithm holds no farther
                change[i] = min(max(change[i], -1.0), 1.0)
        was_noise = tuning.CHANGE_STEPS < estimates.outliers < _LONGEST_RUN  # still too small
        estimates.outliers = 0
        _learn_noise(arena, math.inf)
        note_errors(arena)
        return not was_noise
    estimates.outliers += 1
    if estimates.outliers >= tuning.CHANGE_STEPS:
        reopen_parameters(arena)
    if estimates.outliers <= tuning.CHANGE_STEPS:
        _learn_noise(arena, tuning.PUSH**2)
    else:
        noise, errors = estimates.noise, arena.filter_scratch.errors
        noise[: arena.model.observed_size] = max(noise[:], min(errors[:] ** 2, 100 * noise[:]))
    return False
