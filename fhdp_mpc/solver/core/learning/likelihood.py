"""An extended Kalman filter over whole logs, and Bryson and Frazier's smoother.

Unlike the agent's filter it decides nothing as it goes, unless it is asked to mark outliers. So its
innovations are smooth in the parameters. Readings are taken one at a time, and any may be missing.
"""

import math

from fhdp_mpc.solver.core.algebra import (
    add_combination,
    add_scaled,
    blocks_in,
    copy,
    dot,
    fill,
    multiply,
    symmetric_sum,
)
from fhdp_mpc.solver.core.learning.layouts import SMOOTH, Log
from fhdp_mpc.solver.core.native import call_kernel, in_lane, lanes, stride
from fhdp_mpc.solver.core.state import wrapped
from fhdp_mpc.solver.records import Matrix, Vector

_STEP = 0.01  # of a difference, in deviations: the bias is negligible, and so is the rounding
_LONGEST_RUN = 2  # of outliers. After more, it is the filter that has lost track,
_ABSURD, _LONGEST_ABSURD_RUN = 1e4, 50  # unless they miss a hundred times as far as an outlier


def _linearise(log: Log, kernel: int, k: int, periods: Vector, size: int, columns: Matrix) -> None:
    """Fill `expected` with a function's value at the mean, and `columns` with its slopes."""
    n, points, images = log.state_size, log.points, log.images
    lanes(points)[: blocks_in(n + 1), :n] = log.mean[:n]
    first, end = log.first_control, log.first_control + log.control_size
    lanes(points)[: blocks_in(n + 1), first:end] = log.controls[k, :]
    for i in range(n):
        deviation = math.sqrt(abs(log.covariance[i, i]))
        log.steps[i] = _STEP * deviation + log.least_step * abs(log.mean[i]) + 1e-100
        in_lane(points, i + 1)[i] += log.steps[i]
    parameters = log.parameters[min(log.times[k], log.last_row)]
    call_kernel(kernel, (parameters, points, stride(points), images, stride(images), n + 1))
    log.expected[:size] = in_lane(images, 0)[:size]
    for j in range(n):
        image = in_lane(images, j + 1)
        columns[j, :size] = wrapped(image[:] - log.expected[:], periods[:]) / log.steps[j]


def _mark(log: Log, k: int, i: int) -> None:
    excess = log.innovations[k, i] * log.innovations[k, i] / (log.gate * log.variances[k, i])
    log.runs[i] = log.runs[i] + 1 if excess > 1 else 0
    longest = _LONGEST_ABSURD_RUN if excess > _ABSURD else _LONGEST_RUN
    log.outliers[k, i] = 1.0 if 0 < log.runs[i] <= longest else 0.0


def _absorb(log: Log, k: int, i: int, slope: Vector, gain: Vector) -> None:
    """One reading. Joseph's form keeps the covariance positive when a sensor is nearly exact."""
    n, covariance, noise = log.state_size, log.covariance, log.noise[i, i]
    slope[:n] = log.columns[:n, i]
    fill(gain, 0.0, n)
    add_combination(gain, slope, covariance, n, n)
    variance = max(dot(gain, slope, n), 0.0) + noise
    error = log.readings[k, i] - log.expected[i] - dot(slope, log.shift, n)
    error = wrapped(error, log.reading_periods[i])
    log.innovations[k, i], log.variances[k, i] = error, variance
    if log.gate:
        _mark(log, k, i)
    if log.outliers[k, i]:
        return
    inverse = 1 / variance
    add_scaled(log.shift, error * inverse, gain, n)
    for j in range(n):
        share = gain[j] * inverse
        add_scaled(covariance[j], -share, gain, n)
        add_scaled(covariance[j], (noise * share - dot(covariance[j], slope, n)) * inverse, gain, n)


def _decorrelate(log: Log, k: int, i: int) -> None:
    """Take from each later reading the part of its noise that reading i has shown."""
    error, noise = wrapped(log.readings[k, i] - log.expected[i], log.reading_periods[i]), log.noise
    for later in range(i + 1, log.reading_size):
        share = noise[later, i] / noise[i, i]
        log.expected[later] += share * error
        add_scaled(noise[later], -share, noise[i], log.reading_size)
        log.columns[: log.state_size, later] -= share * log.columns[:, i]


def _correct(log: Log, k: int, kept: int) -> None:
    n = log.state_size
    if log.measurement:
        _linearise(log, log.measurement, k, log.reading_periods, log.reading_size, log.columns)
    else:
        copy(log.expected, log.mean, n)
        for j in range(n):
            fill(log.columns[j], 0.0, n)
            log.columns[j, j] = 1.0
    copy(log.noise[0], log.reading_covariance[0], log.reading_size * stride(log.noise))
    fill(log.shift, 0.0, n)
    for i in range(log.reading_size):
        if not math.isnan(log.readings[k, i]):
            _absorb(log, k, i, log.slopes[kept, i], log.gains[kept, i])
            if log.is_correlated and not log.outliers[k, i]:
                _decorrelate(log, k, i)
    add_scaled(log.mean, 1.0, log.shift, n)


def _predict(log: Log, k: int, transition: Matrix) -> None:
    n = log.state_size
    _linearise(log, log.dynamics, k, log.state_periods, n, transition)
    log.mean[:n] = log.expected[:n]
    multiply(log.product, log.covariance, transition, n, n, n, False)
    copy(log.square[0], log.process_covariance[0], n * stride(log.square))
    multiply(log.square, transition, log.product, n, n, n, True)
    symmetric_sum(log.covariance, log.square, log.square, log.square, 0, n)


def _smooth(log: Log) -> None:
    """Each state moves by its covariance times r, the slope of the later readings' likelihood."""
    n, r = log.state_size, log.shift
    for k in range(log.length - 1, -1, -1):
        is_last = k == log.length - 1 or log.times[k + 1] == 0
        copy(log.mean, r, n)
        for j in range(n):
            r[j] = 0.0 if is_last else dot(log.transitions[k, j], log.mean, n)
        for i in range(log.reading_size - 1, -1, -1):
            if not (math.isnan(log.readings[k, i]) or log.outliers[k, i]):
                left = log.innovations[k, i] - dot(log.gains[k, i], r, n)
                add_scaled(r, left / log.variances[k, i], log.slopes[k, i], n)
        add_combination(log.states[k], r, log.covariances[k], n, n)


def filter_log(log: Log, command: int, argument: int) -> int:
    """Returns how many steps stayed finite."""
    n, number = log.state_size, 0
    for k in range(log.length):
        kept = k if command == SMOOTH else 0
        if log.times[k]:
            _predict(log, k - 1, log.transitions[max(kept - 1, 0)])
        else:
            copy(log.mean, log.starts[number], n)
            copy(log.covariance[0], log.start_covariance[0], n * stride(log.covariance))
            log.runs[: log.reading_size] = 0
            number += 1
        copy(log.states[k], log.mean, n)
        copy(log.covariances[kept, 0], log.covariance[0], n * stride(log.covariance))
        _correct(log, k, kept)
        if not math.isfinite(dot(log.mean, log.mean, n)):
            return k
    if command == SMOOTH:
        _smooth(log)
    return log.length
